"""Quasiparticle levels as users ask for them, with the doubts about them."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gwase.arrays import Array
from gwase.crystal.tetrahedra import Tetrahedra
from gwase.electrons.occupations import Edges, Occupations, closing_warnings
from gwase.results.base import point_text
from gwase.sigma.dyson import SMALLEST_Z, is_strange
from gwase.sigma.levels import Levels
from gwase.storage.keys import Rounded
from gwase.workflow.stage import Holder, Runner, Stage
from gwase.workflow.stages.bands import GridOccupations
from gwase.workflow.stages.levels import LevelTable
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.self_energy import SigmaSettings


@dataclass(frozen=True, eq=False)
class QuasiparticleLevels(Stage[list[Levels]]):
    """Exactly these bands at each point."""

    holder = Holder.GW
    table: LevelTable
    point_ki: Annotated[Array, Rounded(12)]
    band_n: Array

    def compute(self, run: Runner) -> list[Levels]:
        start = int(self.band_n[0])
        stop = int(self.band_n[-1]) + 1
        found = [
            x.of_bands(self.band_n) for x in self.table.diagonal(run, self.point_ki, start, stop)
        ]
        occupations = run.get(Survey(self.table.sigma.dft))
        if start < occupations.filling.bands < stop and len(self.band_n) == stop - start:
            for k, levels in zip(self.point_ki, found):
                if occupations.is_reordered(levels.mean_field_n, levels.energy_n, start):
                    run.team.log.info(
                        f"  GW changes the order of the bands at the gap at k = {point_text(k)}; "
                        "the gap follows the new order"
                    )
        return found

    def warnings(self, run: Runner) -> list[str]:
        found = run.get(self)
        mean_field_kn = np.array([levels.mean_field_n for levels in found])
        assumed = assumed_occupations(run, self.table.sigma)
        return [
            *overlap_warnings(mean_field_kn, self.band_n, assumed, "at these k-points"),
            *weight_warnings(self.point_ki, found, self.band_n),
            *run.get(self.table.sigma.dft).unbound_warnings(mean_field_kn, self.band_n),
        ]


def assumed_occupations(run: Runner, sigma: SigmaSettings) -> Occupations:
    """The verdict on the mean field's own bands, of which Σ has warned already."""
    if sigma.bands.spinors == sigma.setup.spinors:
        return run.get(GridOccupations(sigma.bands))
    return run.get(Survey(sigma.dft))


def overlap_warnings(
    energy_kn: Array, band_n: Array, assumed: Occupations, where: str
) -> list[str]:
    """For mean-field levels at further points, if they include the bands at the gap."""
    filled = assumed.filling.bands
    if filled - 1 not in band_n or filled not in band_n:
        return []
    edges = Edges.of(energy_kn, int(np.searchsorted(band_n, filled))).joined(assumed.edges)
    return closing_warnings(edges, assumed.filling, assumed.verdict, where)


def weight_warnings(point_ki: Array, levels_k: list[Levels], band_n: Array) -> list[str]:
    """Of quasiparticle weights Z that no quasiparticle has, among these bands."""
    z_kn = np.array([levels.of_bands(band_n).z_n for levels in levels_k])
    strange = np.argwhere(is_strange(z_kn))
    if not len(strange):
        return []
    k, n = strange[0]
    return [
        f"Z is outside {SMALLEST_Z} to 1 for {len(strange)} states, first band {band_n[n]} at "
        f"k = {point_text(point_ki[k])} with {z_kn[k, n]:.2f}: they lie among the poles of Σ, and "
        "their linearised energies are unreliable."
    ]


@dataclass(frozen=True, eq=False)
class FilledLevels:
    energy_pn: Array  # in rising order
    fermi: float
    mean_field_fermi: float


@dataclass(frozen=True, eq=False)
class GridLevels(Stage[FilledLevels]):
    """The lowest bands at the irreducible points of the grid, and their Fermi level."""

    holder = Holder.GW
    levels: QuasiparticleLevels

    @classmethod
    def of(cls, sigma: SigmaSettings, count: int) -> "GridLevels":
        point_pi = sigma.bands.sampling.stars.irreducible_pi
        return cls(QuasiparticleLevels(LevelTable(sigma), point_pi, np.arange(count)))

    def compute(self, run: Runner) -> FilledLevels:
        found = run.get(self.levels)
        after_pn = np.sort([levels.energy_n for levels in found], axis=1)
        before_pn = np.sort([levels.mean_field_n for levels in found], axis=1)
        tamed_pn = np.sort([_tamed(levels) for levels in found], axis=1)
        return filled_levels(run, self.levels.table.sigma, before_pn, after_pn, tamed_pn)


def mid_gap_levels(before_pn: Array, after_pn: Array, filled: int) -> FilledLevels:
    return FilledLevels(after_pn, *(Edges.of(x, filled).middle for x in (after_pn, before_pn)))


def filled_levels(
    run: Runner, sigma: SigmaSettings, before_pn: Array, after_pn: Array, tamed_pn: Array
) -> FilledLevels:
    """From the levels of the mean field and of GW. The `tamed` ones hold a metal's electrons."""
    occupations = run.get(Survey(sigma.dft))
    if not occupations.metal:
        return mid_gap_levels(before_pn, after_pn, occupations.filling.bands)
    # Tetrahedra on this grid misplace the Fermi level by tenths of an eV, but by the same
    # before and after GW. So they give its shift, and the finest grid gives the level itself.
    sampling = sigma.bands.sampling
    bands = occupations.filling.electrons / occupations.filling.capacity
    shifted, plain = (
        Tetrahedra(sampling.crystal, sampling.grid, x[sampling.stars.star_k]).fermi_level(bands)
        for x in (tamed_pn, before_pn)
    )
    if len(sampling) > len(sigma.setup.grid):
        occupations = run.get(GridOccupations(sigma.bands))
    fermi = occupations.filling.fermi
    return FilledLevels(after_pn, fermi + shifted - plain, fermi)


def _tamed(levels: Levels) -> Array:
    """The energies with Z kept between its limits.

    A level among the poles of Σ can have any Z, which would throw it from far above to below the
    Fermi level, where it would take electrons from the others.
    """
    shift_n = (levels.energy_n - levels.mean_field_n) / levels.z_n
    return levels.mean_field_n + np.clip(levels.z_n, SMALLEST_Z, 1) * shift_n
