"""The bands of the sums at other points than those of the grid: between them, or around any k."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Self

from gwase.crystal.zone.interleaving import interleaved
from gwase.crystal.zone.kpoints import Grid, KPointSet, Stars
from gwase.crystal.zone.sampling import Sampling
from gwase.electrons.bands import Bands
from gwase.electrons.windows import Windows
from gwase.storage.keys import NotInKey
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.gw.bands import GridBands, GridOccupations, SummedBands
from gwase.workflow.stage import Kind, Runner


@dataclass(frozen=True, eq=False)
class _BesideTheGrid(SummedBands):
    """Bands at further points, with the settings of the bands `like` on the grid."""

    like: GridBands

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [GridOccupations]

    @property
    def slot(self) -> Hashable:
        return super().slot, self.like.spinors, self.like.within is None

    def on(self, dft: MeanFieldStage) -> Self:
        return replace(self, like=self.like.on(dft))


@dataclass(frozen=True, eq=False)
class LowestWindow(_BesideTheGrid):
    """The bands of the lowest window of energy, on half-shifted copies of the grid through Γ.

    They refine the sums over a coarse grid.
    """

    folder_name = "states-between"

    def compute(self, run: Runner) -> Bands:
        like = self.like
        if like.within is not None:
            return run.get(LowestWindow(like.largest)).truncated(like.nbands)
        copies = interleaved(like.sampling)
        stars = copies.transfers
        windows = Windows.lowest(like.bottom(run), len(stars), 1 - copies.own_share)
        windows = like.with_deep_shells(run, windows)
        orbitals = like.solve(run, self, stars, windows)
        bands = Bands.filled_like(orbitals, stars.weight_p, like.occupations(run))
        return like.checked(run, replace(bands, windows=windows))


@dataclass(frozen=True, eq=False)
class FilledBetween(_BesideTheGrid):
    """The filled bands at `points` between those of the grid, for the integration of Σ over q."""

    folder_name = "states-between"

    points: KPointSet

    @classmethod
    def at(cls, like: GridBands, points: KPointSet) -> "FilledBetween":
        """Return the stage for these points, with a key that does not depend on `nbands`."""
        count = like.dft.setup.filling.bands * like.spinors // like.dft.setup.spinors + 1
        return cls(replace(like, nbands=count, within=None), points)

    def on(self, dft: MeanFieldStage) -> "FilledBetween":
        return replace(self, like=self.like.on(dft))

    def compute(self, run: Runner) -> Bands:
        like = self.like
        stars = like.dft.setup.orbits(self.points.point_ki)
        orbitals = like.solve(run, self, stars, None)
        return Bands.filled(orbitals, like.known_edges(run))


@dataclass(frozen=True, eq=False)
class OffGridBands(_BesideTheGrid):
    """The bands at k - q that Σ sums over, for a k off the grid.

    In a metal they get a Fermi level of their own, at which they hold the electrons too.
    """

    folder_name = "states"
    points: KPointSet
    shift: Annotated[tuple[float, ...], NotInKey("Of the grid that the points are part of.")]

    def compute(self, run: Runner) -> Bands:
        if self.like.within is not None:
            return run.get(replace(self, like=self.like.largest)).truncated(self.like.nbands)
        stars = self.like.dft.setup.orbits(self.points.point_ki)
        weight_p = Stars(stars.point_ki, stars.symmetry, self.points.weight_k).weight_p
        on_grid = self.like.occupations(run)
        setup = self.like.dft.setup
        sampling = Sampling(setup.crystal, Grid(self.like.grid.size, self.shift), setup.symmetry)
        windows = self.like.windows(run, sampling, stars)
        orbitals = self.like.solve(run, self, stars, windows)
        bands = Bands.filled_like(orbitals, weight_p, on_grid)
        return self.like.checked(run, replace(bands, windows=windows))
