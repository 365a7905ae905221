"""The iteration of a self-consistent scheme, from the mean field to its fixed point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.electrons.corrected import CorrectedField, Mixing
from gwase.electrons.kohn_sham import KohnSham
from gwase.electrons.occupations import Verdict
from gwase.mixer import Mixer
from gwase.sigma.dyson import STEP
from gwase.sigma.iterated.basis import Basis
from gwase.sigma.iterated.hartree import HartreeResponse
from gwase.sigma.iterated.potential import StaticPotential
from gwase.sigma.iterated.updates import Consistency, EnergyUpdate, OrbitalUpdate
from gwase.sigma.levels import MINUS_VXC, Levels
from gwase.storage.checkpoint import Checkpoint
from gwase.storage.codec import decode, encode
from gwase.storage.keys import NotInKey, point_name
from gwase.workflow.iteration_filling import Refilling
from gwase.workflow.iteration_record import StepRecord, from_the_gap
from gwase.workflow.stage import Holder, Kind, Origin, Runner, Specification, Stage
from gwase.workflow.stages.bands import GridOccupations
from gwase.workflow.stages.corrected import CorrectedPoint, CorrectedStage
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.self_energy import SigmaSettings

_HISTORY = 4  # steps that are mixed. Older ones are too far from the fixed point to help.
_FITTED = 6 / Hartree  # from the gap. With a third of that, Si and InAs need one more step.
_OPENING = 4 / Hartree  # by which the real grid of a fixed W allows the levels to spread


@dataclass(frozen=True, eq=False)
class Recipe(Stage[Checkpoint]):
    """For the bands below `stop`. Its pieces are the steps, which serve any tolerance."""

    holder = Holder.GW
    folder_name = "self-consistency"
    one_shot: SigmaSettings
    consistency: Consistency
    stop: int

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Iterate]

    def compute(self, run: Runner) -> Checkpoint:
        return run.folder(self)

    def sigma(self, dft: MeanFieldStage) -> SigmaSettings:
        """With G, and W unless that is fixed, from the states of another mean field."""
        first = self.one_shot
        if dft.origin is Origin.MEAN_FIELD:
            return first
        bands = first.bands.on(dft)
        if self.consistency is Consistency.EVGW0:
            return replace(first, own_bands=bands)
        return replace(first, screening=replace(first.screening, bands=bands))


@dataclass(frozen=True, eq=False)
class Iterate(CorrectedStage):
    """The quasiparticles after so many steps."""

    recipe: Recipe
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


class Iteration:
    """What is mixed is Σ - V_xc in the basis of the mean field. `steps` are those taken so far."""

    def __init__(self, run: Runner, recipe: Recipe) -> None:
        self.steps: list[StepRecord] = []
        self._run = run = run.within(recipe)
        self._recipe = recipe
        self._start = recipe.one_shot.dft
        bands = recipe.one_shot.bands
        mean_field = run.get(self._start).mean_field
        assert isinstance(mean_field, KohnSham)
        held_p = run.get(bands.window_states(bands, bands.sampling.closed_stars, recipe.stop))
        self.basis = Basis(mean_field, bands.sampling, [x.get() for x in held_p], recipe.stop)

        survey = run.get(Survey(self._start))
        ground = run.get(GridOccupations(bands)).filling if survey.metal else mean_field.filling
        self._refill = Refilling(self.basis, recipe.consistency, survey, ground)

        update = OrbitalUpdate if recipe.consistency is Consistency.QSGW else EnergyUpdate
        self._update = update(self.basis, recipe.consistency, run.team)
        self._hartree = None
        if recipe.consistency is Consistency.QSGW:
            self._hartree = HartreeResponse(self.basis, self._refill.filling, run.team)

    def advance(self) -> StepRecord:
        """By one step, which is read if it is stored."""
        run = self._run
        name = f"{self._digest}-step{len(self.steps) + 1}"
        piece = run.get(self._recipe).shared(name, lambda: encode(self._step()), run.team)
        self.steps.append(decode(StepRecord, piece))
        return self.steps[-1]

    def point(self) -> CorrectedPoint:
        """The quasiparticles after the last step."""
        return self._point(self._potential())

    def _point(self, potential: StaticPotential) -> CorrectedPoint:
        last = self.steps[-1]
        occupations = self._refill(potential.energy_pn)
        filling = replace(self._refill.ground, fermi=occupations.filling.fermi)
        field = CorrectedField(self.basis.mean_field, potential, last.change_G, filling)
        levels_p = [
            _at_rest(levels, energy_n)
            for levels, (energy_n, _) in zip(last.levels(self.basis), potential.on_the_grid)
        ]
        return CorrectedPoint(field, occupations, None, levels_p)

    def _step(self) -> StepRecord:
        run = self._run
        basis = self.basis
        team = run.team
        potential = self._potential()
        dft = self._start
        if self.steps:
            dft = Iterate(dft.setup, dft, self._recipe, len(self.steps), self._point(potential))
        sigma = self._recipe.sigma(dft)
        energy_x = np.concatenate([energy_n for energy_n, _ in potential.on_the_grid])
        solver = sigma.solver(run, energy_x, self._margin(sigma, energy_x))
        with team.stage("self-energy"):
            found = self._update(solver.sigma, potential, self._fixed())

        with team.stage("self-consistency"):
            output_x = team.comm.broadcast(basis.flat(found.shift_pnn))
            output = self._with_hartree(output_x)
            next_x = team.comm.broadcast(self._mixed(output_x))
            following = output if np.array_equal(next_x, output_x) else self._with_hartree(next_x)
        metal = run.get(Survey(dft)).metal
        fixed_x = np.zeros(0, complex)
        if found.fixed_pnn is not None and not self.steps:
            fixed_x = basis.flat(found.fixed_pnn)
        return StepRecord.of(
            output_x=output_x,
            fixed_x=fixed_x,
            next_x=next_x,
            change_G=following[1],
            rule=None if metal else sigma.interaction(run).long_range_rule(),
            levels_p=found.levels_p,
            before_pn=potential.energy_pn,
            output_pn=output[0].energy_pn,
            after_pn=following[0].energy_pn,
            occupations=self._refill(following[0].energy_pn),
        )

    def _fixed(self) -> list[Array] | None:
        if not (self.steps and self.steps[0].fixed_x.size):
            return None
        return self.basis.matrices(self.steps[0].fixed_x)

    def _mixed(self, output_x: Array) -> Array:
        """With a fixed W the update is Newton's already."""
        if self._recipe.consistency is Consistency.EVGW0:
            return output_x
        inputs = [np.zeros_like(output_x), *(step.next_x for step in self.steps)]
        outputs = [*(step.output_x for step in self.steps), output_x]
        mixer = self._new_mixer()
        return [mixer(*pair) for pair in zip(inputs, outputs)][-1]

    def _new_mixer(self) -> Mixer:
        """The fit follows the levels near the gap. Those far from it lie among the poles of Σ."""
        basis = self.basis
        occupations = self._refill.start
        metric_pnn = []
        for weight, states in zip(basis.stars.weight_p, basis.states_p):
            near_n = 1 / np.sqrt(1 + (from_the_gap(states.energy_n, occupations) / _FITTED) ** 4)
            metric_pnn.append(np.sqrt(weight) * np.outer(near_n, near_n))
        metric_x = basis.flat(metric_pnn).real
        return Mixer(np.ones_like(metric_x), metric_x, _HISTORY)

    def _potential(self) -> StaticPotential:
        basis = self.basis
        potential = StaticPotential(basis, [np.zeros((len(x),) * 2) for x in basis.states_p], None)
        if self.steps:
            last = self.steps[-1]
            potential = StaticPotential(basis, basis.matrices(last.next_x), last.rule)
            if self._hartree is not None:
                shift_pnn = self._hartree.with_potential(potential.shift_pnn, last.change_G)
                return replace(potential, shift_pnn=shift_pnn)
        # Around a point where bands trade places the orbitals cannot be kept, in any scheme.
        kept = self._refill.start.verdict is Verdict.GAPPED and potential.keeps_the_filling
        return replace(potential, mixing=Mixing.NONE) if kept else potential

    def _with_hartree(self, shift_x: Array) -> tuple[StaticPotential, Array]:
        """With the change of the density."""
        shift_pnn = self.basis.matrices(shift_x)
        change_G = np.zeros_like(self.basis.mean_field.density.value_G)
        if self._hartree is not None:
            shift_pnn, change_G = self._hartree(shift_pnn)
        return StaticPotential(self.basis, shift_pnn, None), change_G

    def _margin(self, sigma: SigmaSettings, energy_x: Array) -> float:
        """Beyond these energies, for the real frequencies. A fixed W keeps those that it has."""
        if self._recipe.consistency is not Consistency.EVGW0:
            return STEP
        first_x = np.concatenate([states.energy_n for states in self.basis.states_p])
        reach = self._recipe.one_shot.distance_from_poles(self._run, first_x) + _OPENING
        return max(STEP, reach - sigma.distance_from_poles(self._run, energy_x))

    @cached_property
    def _digest(self) -> str:
        """Matrices belong to these very states, phases included."""
        names = "".join(point_name(states.coeff_Gsn) for states in self.basis.states_p)
        return point_name(np.frombuffer(names.encode(), np.uint8))


def _at_rest(levels: Levels, energy_n: Array) -> Levels:
    """As GW gives them on its own fixed point, whose potential stands for all of Σ."""
    sigma_n = levels.static_n - levels.term(MINUS_VXC) + levels.correlation_n.real
    return replace(levels.with_term(MINUS_VXC, -sigma_n), mean_field_n=energy_n, energy_n=energy_n)
