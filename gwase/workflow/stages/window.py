"""The states of the BSE's grid, and the transitions between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array, Precision
from gwase.bse.dipoles import Velocity, dipoles
from gwase.bse.window import SortedLevels, Window
from gwase.crystal.kpoints import Grid, Stars
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.crystal.sampling import Sampling
from gwase.electrons.bands import Bands
from gwase.electrons.occupations import closing_warnings, require_same_filling
from gwase.electrons.orbitals import Holding, Orbitals
from gwase.errors import GwaseError
from gwase.inputs.setup import Setup
from gwase.sigma.geometry import Elements
from gwase.storage.keys import Named, NotInKey
from gwase.workflow.stage import Holder, Runner, Specification, Stage
from gwase.workflow.stages.bands import ChosenBy, EarlyCheck, GridBands
from gwase.workflow.stages.corrections import Computed, Corrections, GridCorrections
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.self_energy import SelfEnergy


def spare_bands(setup: Setup, metal: bool, scissor: bool) -> int:
    """Beyond each edge of the window: for the Fermi level to move, or GW to change the order."""
    return setup.spinors * (2 if metal else 0 if scissor else 1)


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
    grid: Annotated[Grid, Named("kpts")]
    nbands: int
    precision: Precision
    chosen_by: ChosenBy = None
    reusable: Annotated[
        GridBands | None, NotInKey("They differ in phases, whose digest is in later keys.")
    ] = None
    check_later_stages: EarlyCheck = None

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
class Transitions:
    window: Window
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class WindowStage(Stage[Transitions]):
    """The `levels` are those of GW, or of the mean field with a scissor of so many eV."""

    holder = Holder.BSE
    states: FineStates
    levels: SelfEnergy | float
    valence: int
    conduction: int

    def compute(self, run: Runner) -> Transitions:
        states = run.get(self.states)
        bands = states.bands
        if isinstance(self.levels, SelfEnergy):
            levels_p, warnings = self._quasiparticles(run, self.levels, states)
        else:
            points = range(len(states.stars))
            levels_p = [self._scissored(bands, self.levels, p) for p in points]
            warnings = []
        window = Window(
            self.states.sampling, states.stars, bands, levels_p, self.valence, self.conduction
        )
        if window.widened:
            reason = " and hold the partly filled bands" * bands.occupations.metal
            run.team.log.info(
                f"  the band window is widened at {window.widened} of {len(window.grid)} k-points, "
                f"to cut no multiplet{reason}"
            )
        return Transitions(window, tuple(warnings))

    def warnings(self, run: Runner) -> tuple[str, ...]:
        return run.get(self).warnings

    def _first_band(self, bands: Bands) -> int:
        scissor = not isinstance(self.levels, SelfEnergy)
        spare = spare_bands(self.states.dft.setup, bands.occupations.metal, scissor)
        return max(0, bands.occupations.filling.bands - self.valence - spare)

    def _scissored(self, bands: Bands, scissor: float, p: int) -> SortedLevels:
        states = bands.orbitals.low(p).window(self._first_band(bands), self.states.nbands)
        f_n = bands.occupation_pn[p][states.band_n]
        if scissor and (bands.occupations.metal or ((f_n > 0) & (f_n < 1)).any()):
            raise GwaseError(
                "A scissor needs a gap, and this mean field has none. Leave it out to use GW "
                "energies, or set it to 0."
            )
        energy_n = states.energy_n + scissor / Hartree * (1 - f_n)
        if (np.diff(energy_n) < -SAME_LEVEL).any():
            raise GwaseError(f"The scissor of {scissor} eV closes the gap. Raise it.")
        return SortedLevels(states.band_n, energy_n, f_n)

    def _quasiparticles(
        self, run: Runner, sigma: SelfEnergy, states: GridStates
    ) -> tuple[list[SortedLevels], list[str]]:
        """An insulator is filled in the order of its new levels. A metal keeps its occupations."""
        bands = states.bands
        occupations = states.bands.occupations
        start = self._first_band(bands)
        stop = self.states.nbands
        corrections: Corrections
        if self.states.grid == sigma.bands.grid:
            point_pi = states.stars.irreducible_pi
            corrections = Computed.at(run, sigma, point_pi, start, stop, Elements.DIAGONAL)
        else:
            corrections = run.get(GridCorrections.covering(sigma, start, stop))
        filled = occupations.filling.bands
        used_n = np.arange(filled - self.valence, filled + self.conduction)

        def one(p: int) -> tuple[SortedLevels, Array]:
            corrected, lost_n = corrections(bands.orbitals.low(p).window(start, stop))
            band_n = corrected.states.band_n
            energy_n = corrected.energy_n
            f_n = bands.occupation_pn[p][band_n]
            if not occupations.metal:
                f_n = occupations.in_order(energy_n, band_n[0])
            order = np.lexsort((energy_n, -f_n.round(6)))
            return SortedLevels(band_n[order], energy_n[order], f_n[order]), lost_n[
                used_n - band_n[0]
            ]

        with run.team.stage("fine states"):
            levels_p, lost_pn = zip(*run.team.map(one, range(len(states.stars))))
        lost_kn = np.array(lost_pn)[states.stars.star_k]
        return list(levels_p), corrections.warnings(used_n, lost_kn, run.team.log)


@dataclass(frozen=True, eq=False)
class Dipoles(Stage[Array]):
    """⟨c|r|v⟩[t, Cartesian axis]."""

    holder = Holder.BSE
    window: WindowStage
    velocity: Velocity

    def compute(self, run: Runner) -> Array:
        if self.velocity is Velocity.COMMUTATOR:
            self.window.states.dft.setup.require_velocity(np.eye(3), 'Set dipoles="momentum"')
        window = run.get(self.window).window
        with run.team.stage("dipoles"):
            return dipoles(window, self.velocity, run.team)
