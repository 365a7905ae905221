"""The low bands between the points of the grid, which a coarse grid needs in χ and in Σ."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from ase.units import Bohr

from gwase.crystal.interleaving import Interleaving, interleaved
from gwase.crystal.kpoints import KPointSet
from gwase.crystal.sampling import Sampling
from gwase.crystal.thinning import grid_range
from gwase.electrons.bands import Bands
from gwase.electrons.windows import Windows
from gwase.workflow.stage import Kind, Runner
from gwase.workflow.stages.bands import GridBands, GridOccupations, SummedBands
from gwase.workflow.stages.mean_field import MeanFieldStage

# A grid with such a range and so many points needs none between its own. The gaps of GaAs and
# CsPbI3 are then within about 20 meV of their limits.
_FINE_ENOUGH = ((30 / Bohr, 400), (45 / Bohr, 1))


def interleaving_of(sampling: Sampling) -> Interleaving | None:
    reach = grid_range(sampling)
    if any(reach >= length and len(sampling) >= points for length, points in _FINE_ENOUGH):
        return None
    return interleaved(sampling)


@dataclass(frozen=True, eq=False)
class LowestWindow(SummedBands):
    """Its bands on the copies of the grid through Γ."""

    folder_name = "states-between"

    like: GridBands

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [GridOccupations]

    @property
    def slot(self) -> Hashable:
        return type(self), self.like.spinors, self.like.within is None

    def on(self, dft: MeanFieldStage) -> "LowestWindow":
        return LowestWindow(self.like.on(dft))

    def compute(self, run: Runner) -> Bands:
        like = self.like
        if like.within is not None:
            return run.get(LowestWindow(like.largest)).truncated(like.nbands)
        copies = interleaved(like.sampling)
        stars = copies.transfers
        windows = Windows.lowest(like.bottom(run), len(stars), 1 - copies.own_share)
        orbitals = like.solve(run, self, stars, windows)
        bands = Bands.filled_like(orbitals, stars.weight_p, run.get(GridOccupations(like)))
        return like.checked(run, replace(bands, windows=windows))


@dataclass(frozen=True, eq=False)
class FilledBetween(SummedBands):
    """The filled bands at other points."""

    folder_name = "states-between"

    like: GridBands
    points: KPointSet

    @classmethod
    def at(cls, like: GridBands, points: KPointSet) -> "FilledBetween":
        """They do not depend on how many bands the sums have."""
        count = like.dft.setup.filling.bands * like.spinors // like.dft.setup.spinors + 1
        return cls(replace(like, nbands=count, within=None), points)

    def on(self, dft: MeanFieldStage) -> "FilledBetween":
        return replace(self, like=self.like.on(dft))

    def compute(self, run: Runner) -> Bands:
        like = self.like
        stars = like.dft.setup.orbits(self.points.point_ki)
        orbitals = like.solve(run, self, stars, None)
        return Bands.filled(orbitals, like.known_edges(run))
