"""The dispersion of excitons along a path of momenta."""

from dataclasses import dataclass
from typing import Any

from gwase.arrays import Array
from gwase.results.on_path import OnPath
from gwase.results.plots import bands as band_plot
from gwase.results.plots import plotting
from gwase.tabulation import Block, Table, point_text

_MOST_COLUMNS = 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExcitonBands(OnPath):
    """`energies[point, exciton]` in eV, in rising order at each of the momenta `kpts`.

    `gaps` has the lowest energy of a free pair of each momentum. At zero momentum the excitons are
    transverse, so a longitudinal branch of a bulk crystal jumps there.
    """

    energies: Array
    gaps: Array
    singlet_weights: Array
    resolved: Array | None = None  # whether the sampling resolves each binding energy
    errors: Array | None = None  # with an accuracy
    _may_be_unknown = ("errors",)

    @property
    def binding_energies(self) -> Array:
        """Against `gaps`, in eV."""
        return self.gaps[:, None] - self.energies

    def plot(
        self,
        ax: Any = None,
        emin: float | None = None,
        emax: float | None = None,
        filename: Any = None,
        show: bool = False,
        label: str | None = None,
        **line: Any,
    ) -> Any:
        """The excitons below the shaded continuum of free pairs. Returns the axes.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            emin: the lower end of the axis in eV
            emax: the upper end of the axis in eV
            filename: where to save the figure as well
            show: open a window
            label: for the legend
        """
        ax = plotting.axes(ax, (4.6, 4.0))
        axis = self._axis()
        lowest = self.energies.min()
        highest = max(self.energies.max(), self.gaps.min())
        margin = 0.08 * (highest - lowest) + 1e-3
        limits = (
            lowest - margin if emin is None else emin,
            highest + margin if emax is None else emax,
        )
        top = max(limits[1], self.gaps.max())
        ax.fill_between(axis.x_k, self.gaps, top, color="0.9", lw=0, label="free pairs")
        style = {"ylabel": "Exciton energy (eV)", "marker": ".", **line}
        band_plot.draw(ax, axis, self.energies[None], limits, label or "excitons", **style)
        ax.set_xlabel("Momentum")
        return plotting.finish(ax, filename, show)

    def _blocks(self) -> list[Block]:
        columns: dict[str, Any] = {"momentum": list(map(point_text, self.kpts)), "gap": self.gaps}
        columns |= {str(s): x_k for s, x_k in enumerate(self.energies.T[:_MOST_COLUMNS])}
        if self.resolved is not None:
            columns["resolved"] = self.resolved.sum(axis=1)
        return [f"The lowest excitons along {self.route}, in eV", Table(columns)]
