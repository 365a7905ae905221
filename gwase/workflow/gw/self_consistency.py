"""The self-consistent quasiparticles, as a mean field for all later stages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.electrons.mean_fields.kohn_sham import KohnSham
from gwase.sigma.correlation.scheme import Scheme
from gwase.sigma.dyson import STEP
from gwase.sigma.self_consistency.basis import FixedBasis
from gwase.sigma.self_consistency.filling import Refilling
from gwase.sigma.self_consistency.fixed_point import ConvergedPoint, StoppingRule
from gwase.sigma.self_consistency.iteration import CorrectedPoint, Iteration
from gwase.sigma.self_consistency.updates import Consistency
from gwase.sigma.self_energy import SelfEnergy
from gwase.storage.keys import NotInKey, Rounded
from gwase.workflow.dft.mean_field import CorrectedStage, MeanFieldStage
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.gw.self_energy import SigmaSettings
from gwase.workflow.stage import Holder, Kind, Origin, Runner, Specification

_OPENING = 4 / Hartree  # by which the real grid of a fixed W allows the levels to spread


@dataclass(frozen=True, eq=False)
class SelfConsistency(Specification):
    """The recipe of a self-consistent scheme, which updates the bands below `stop`.

    Its pieces are the steps of the iteration, which serve any tolerance.
    """

    holder = Holder.GW
    folder_name = "self-consistency"
    one_shot: SigmaSettings
    consistency: Consistency
    stop: int

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Iterate]

    def sigma(self, dft: MeanFieldStage) -> SigmaSettings:
        """Return the settings of Σ with G, and W unless that is fixed, from another mean field."""
        first = self.one_shot
        if dft.origin is Origin.MEAN_FIELD:
            return first
        bands = first.bands.on(dft)
        if self.consistency is Consistency.EVGW0:
            return replace(first, own_bands=bands)
        return replace(first, screening=replace(first.screening, bands=bands))

    def iteration(self, run: Runner) -> Iteration:
        """Return the iteration, set up with the states of the starting mean field."""
        run = run.within(self)
        start = self.one_shot.dft
        bands = self.one_shot.bands
        mean_field = run.get(start).mean_field
        assert isinstance(mean_field, KohnSham)
        held_p = bands.window_states(run, bands, bands.sampling.closed_stars, self.stop)
        basis = FixedBasis(mean_field, bands.sampling, [x.get() for x in held_p], self.stop)
        survey = run.get(Metallicity(start))
        ground = bands.occupations(run).filling if survey.metal else mean_field.filling
        refill = Refilling(basis, self.consistency, survey, ground)

        def self_energy(
            point: CorrectedPoint | None, steps: int, energy_x: Array
        ) -> tuple[SelfEnergy, bool]:
            dft = start if point is None else Iterate(start.setup, start, self, steps, point)
            sigma = self.sigma(dft)
            margin = STEP
            if self.consistency is Consistency.EVGW0:  # whose W keeps its real frequencies
                first_x = np.concatenate([states.energy_n for states in basis.states_p])
                reach = self.one_shot.distance_from_poles(run, first_x) + _OPENING
                margin = max(STEP, reach - sigma.distance_from_poles(run, energy_x))
            return sigma.solver(run, energy_x, margin).sigma, run.get(Metallicity(dft)).metal

        return Iteration(basis, self.consistency, refill, self_energy, run.team, run.folder(self))


@dataclass(frozen=True, eq=False)
class Iterate(CorrectedStage):
    """The quasiparticles after so many `steps`, as the mean field of the next step."""

    recipe: SelfConsistency
    steps: int
    found: Annotated[CorrectedPoint, NotInKey("The other fields decide it.")]

    @property
    def origin(self) -> Origin:
        return Origin.ITERATE

    @property
    def inputs(self) -> Sequence[Specification]:
        return []

    def compute(self, run: Runner) -> CorrectedPoint:
        return self.found


@dataclass(frozen=True, eq=False)
class FixedPoint(CorrectedStage):
    """The self-consistent quasiparticles, iterated to a `tolerance`, as a mean field."""

    recipe: SelfConsistency
    tolerance: Annotated[float, Rounded(12)]
    iterations: Annotated[int, NotInKey("A run that needs more gives no output.")]

    @property
    def origin(self) -> Origin:
        return Origin.SELF_CONSISTENT

    @property
    def inputs(self) -> Sequence[Specification]:
        return [self.recipe]

    @property
    def sigma(self) -> SigmaSettings:
        """The settings of the Σ that is built on the self-consistent states."""
        return self.recipe.sigma(self)

    def warnings(self, run: Runner) -> list[str]:
        return []

    def point(self, run: Runner) -> ConvergedPoint:
        found = run.get(self)
        assert isinstance(found, ConvergedPoint)
        return found

    def window_warnings(self, run: Runner, band_n: Array, others: str) -> list[str]:
        """Return warnings if some of these bands were not updated, or have not converged.

        `others` says in words what becomes of the bands outside the updated window.
        """
        return self.point(run).window_warnings(band_n, self.tolerance, others)

    def compute(self, run: Runner) -> ConvergedPoint:
        has_a_pole = self.recipe.one_shot.scheme in (Scheme.HYBERTSEN_LOUIE, Scheme.GODBY_NEEDS)
        converge = StoppingRule(
            self.recipe.consistency, self.tolerance, self.iterations, has_a_pole
        )
        try:
            return converge(self.recipe.iteration(run), run.team.log)
        finally:
            run.drop_iterates()
