"""The bands that χ is summed over, on one or two sets of k-points."""

from dataclasses import dataclass, replace

from gwase.electrons.bands import Bands
from gwase.electrons.windows import Windows
from gwase.parallel.team import Team
from gwase.screening.chi0.integrated_head import IntegratedHead
from gwase.screening.chi0.transitions import Transitions
from gwase.screening.transfer import QPoint


@dataclass(frozen=True, eq=False)
class Sources:
    """The bands on the grid, with what refines their sum for χ.

    `between` are bands on the shifted copies of the grid. They take a share of the lowest window of
    energy, and the grid keeps the rest. At q → 0 the grid keeps all of it, and the integrated
    `head` mends that sum, unless the window is `shared_at_zero` too.
    """

    bands: Bands
    head: IntegratedHead | None = None
    between: Bands | None = None
    shared_at_zero: bool = False

    def truncated(self, count: int, below: int) -> "Sources":
        """The same sources, with only the bands from `below` up to `count` in the sums."""
        between = self.between and self.between.truncated(count, below)
        return replace(self, bands=self.bands.truncated(count, below), between=between)


class TransitionSets:
    """The transitions of all the sources."""

    def __init__(self, sources: Sources, cutoff: float, team: Team) -> None:
        bands = sources.bands
        self._optical = [Transitions(bands, cutoff, team, sources.head)]
        self._finite = self._optical
        if sources.between is not None:
            assert sources.between.windows is not None
            own_share = 1 - sources.between.windows.factor_lp[0, 0]
            bottom = sources.between.windows.bottom
            windows = bands.windows or Windows.everywhere(bottom, len(bands.stars))
            windows = replace(windows, deep_l=sources.between.windows.deep_l)
            on_grid = replace(bands, windows=windows.with_lowest(own_share))
            self._finite = [Transitions(x, cutoff, team) for x in (on_grid, sources.between)]
        if sources.shared_at_zero:
            self._optical = self._finite

    def at(self, transfer: QPoint) -> list[Transitions]:
        """The sets of transitions whose sums add up to χ at this q."""
        return self._optical if transfer.optical else self._finite

    @property
    def all(self) -> list[Transitions]:
        return list(dict.fromkeys([*self._optical, *self._finite]))
