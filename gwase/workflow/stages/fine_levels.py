"""The states of the BSE's grid, and their levels."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array, Precision
from gwase.bse.levels import corrected_levels, scissored_levels
from gwase.bse.sources import GridSource, SortedLevels
from gwase.crystal.kpoints import Grid, Stars
from gwase.crystal.sampling import Sampling
from gwase.electrons.bands import Bands
from gwase.electrons.occupations import closing_warnings, require_same_filling
from gwase.electrons.orbitals import Holding, Orbitals
from gwase.inputs.setup import Setup
from gwase.sigma.edge_shift import EdgeShift
from gwase.sigma.geometry import Elements
from gwase.storage.keys import NotInKey
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage
from gwase.workflow.stages.bands import ChosenBy, EarlyCheck, GridBands
from gwase.workflow.stages.corrections import Computed, Corrections, GridCorrections, is_covered
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.self_energy import SigmaSettings


def spare_bands(setup: Setup, metal: bool, scissor: bool) -> int:
    """Beyond each edge of the window: for the Fermi level to move, or GW to change the order."""
    return setup.spinors * (2 if metal else 0 if scissor else 1)


class Role(Enum):
    HOLES = auto()  # and the electrons too, if k + Q lies on the same grid
    ELECTRONS = auto()


@dataclass(frozen=True, eq=False)
class GridStates:
    bands: Bands
    stars: Stars  # of the points of the grid, whose irreducible ones begin those of the bands


@dataclass(frozen=True, eq=False)
class FineStates(Stage[GridStates]):
    """The lowest bands on the grid of the BSE."""

    holder = Holder.BSE
    folder_name = "fine-states"
    dft: MeanFieldStage
    grid: Grid
    nbands: int
    precision: Precision
    chosen_by: ChosenBy = None
    reusable: Annotated[
        GridBands | None, NotInKey("They differ in phases, whose digest is in later keys.")
    ] = None
    check_later_stages: EarlyCheck = None
    role: Annotated[Role, NotInKey("It lets a calculator hold two grids.")] = Role.HOLES

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Survey]

    @property
    def slot(self) -> Hashable:
        return type(self), self.role

    @property
    def inputs(self) -> Sequence[Specification]:
        return [Survey(self.dft), *super().inputs]

    @property
    def sampling(self) -> Sampling:
        return self.dft.setup.sampling(self.grid)

    def compute(self, run: Runner) -> GridStates:
        if self.check_later_stages is not None:
            self.check_later_stages(run.team)
        if self.reusable is not None:
            bands = run.get(self.reusable)
            if all(bands.orbitals.covers(k, self.nbands) for k in bands.stars.irreducible_pi):
                return GridStates(bands, self.sampling.stars)
        survey = run.get(Survey(self.dft))
        mean_field = run.get(self.dft).mean_field
        stars = self.dft.setup.orbits(self.grid.points)
        run.team.log.info(f"Fine grid: {self.nbands} bands at {len(stars)} k-points of {self.grid}")
        with run.team.stage("fine states"):
            orbitals = Orbitals(
                mean_field,
                stars,
                self.nbands,
                self.precision.dtype,
                run.team,
                run.folder(self),
                Holding.ALL,
            )
        bands = Bands.filled(orbitals, survey.edges)
        require_same_filling(bands.occupations, survey, f"on the {self.grid} grid")
        return GridStates(bands, stars)

    def warnings(self, run: Runner) -> list[str]:
        found = run.get(self).bands.occupations
        assumed = run.get(Survey(self.dft)).verdict
        return closing_warnings(found.edges, found.filling, assumed, f"on the {self.grid} grid")


@dataclass(frozen=True, eq=False)
class FineLevels(Stage[tuple[GridSource, list[str]]]):
    """The `levels` are those of GW, or of the mean field with a scissor of so many eV."""

    holder = Holder.BSE
    states: FineStates
    levels: SigmaSettings | float
    valence: int
    conduction: int
    shift: EdgeShift

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [GridCorrections]

    @property
    def slot(self) -> Hashable:
        return type(self), self.states.role

    def compute(self, run: Runner) -> tuple[GridSource, list[str]]:
        states = run.get(self.states)
        if isinstance(self.levels, SigmaSettings):
            levels_p, warnings = self._quasiparticles(run, self.levels, states)
        else:
            points = range(len(states.stars))
            span = range(self._first_band(states.bands), self.states.nbands)
            levels_p = [
                scissored_levels(states.bands, span, self.levels / Hartree, p) for p in points
            ]
            warnings = []
        levels_p = [replace(x, energy_n=self.shift(x.energy_n)) for x in levels_p]
        return GridSource(states.bands, states.stars, levels_p), warnings

    def warnings(self, run: Runner) -> list[str]:
        return run.get(self)[1]

    def _first_band(self, bands: Bands) -> int:
        scissor = not isinstance(self.levels, SigmaSettings)
        spare = spare_bands(self.states.dft.setup, bands.occupations.metal, scissor)
        return max(0, bands.occupations.filling.bands - self.valence - spare)

    def _quasiparticles(
        self, run: Runner, sigma: SigmaSettings, states: GridStates
    ) -> tuple[list[SortedLevels], list[str]]:
        """An insulator is filled in the order of its new levels. A metal keeps its occupations."""
        bands = states.bands
        occupations = states.bands.occupations
        start = self._first_band(bands)
        stop = self.states.nbands
        attempts: Iterable[Corrections]
        if self.states.grid == sigma.bands.grid:
            point_pi = states.stars.irreducible_pi
            attempts = [Computed.at(run, sigma, point_pi, start, stop, Elements.DIAGONAL)]
        else:
            attempts = map(run.get, GridCorrections.covering(sigma, start, stop).widening())
        filled = occupations.filling.bands
        used_n = np.arange(filled - self.valence, filled + self.conduction)

        def one(corrections: Corrections, p: int) -> tuple[SortedLevels, Array]:
            corrected, lost_n = corrections(bands.orbitals.low(p).window(start, stop))
            band_n = corrected.states.band_n
            levels = corrected_levels(bands, band_n, corrected.energy_n, p)
            return levels, lost_n[used_n - band_n[0]]

        for corrections in attempts:
            with run.team.stage("fine states"):
                found_p = run.team.map(partial(one, corrections), range(len(states.stars)))
            levels_p, lost_pn = zip(*found_p)
            lost_kn = np.array(lost_pn)[states.stars.star_k]
            if is_covered(lost_kn):
                break
        return list(levels_p), corrections.warnings(used_n, lost_kn, run.team.log)
