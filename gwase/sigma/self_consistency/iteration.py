"""The iteration of a self-consistent scheme, from the mean field to its fixed point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.electrons.mean_fields.corrected import CorrectedField, Mixing
from gwase.electrons.mean_fields.starting_point import StartingPoint
from gwase.electrons.occupations import Verdict
from gwase.mixer import Mixer
from gwase.parallel.team import Team
from gwase.sigma.levels import MINUS_VXC, Levels
from gwase.sigma.self_consistency.basis import FixedBasis
from gwase.sigma.self_consistency.filling import Refilling
from gwase.sigma.self_consistency.hartree import HartreeResponse
from gwase.sigma.self_consistency.potential import StaticPotential
from gwase.sigma.self_consistency.record import StepRecord, from_the_gap
from gwase.sigma.self_consistency.updates import Consistency, EnergyUpdate, OrbitalUpdate
from gwase.sigma.self_energy import SelfEnergy
from gwase.storage.checkpoint import Checkpoint
from gwase.storage.codec import decode, encode
from gwase.storage.keys import point_name

_HISTORY = 4  # steps that are mixed. Older ones are too far from the fixed point to help.
_FITTED = 6 / Hartree  # from the gap. With a third of that, Si and InAs need one more step.


@dataclass(frozen=True, eq=False)
class CorrectedPoint(StartingPoint):
    """The quasiparticles of one step, as the starting point of further many-body stages."""

    mean_field: CorrectedField
    levels_p: list[Levels]  # of the window, at the irreducible points of the grid


# A function of the quasiparticles (None for the mean field), the number of steps taken, and the
# energies at which Σ is needed. It returns their Σ, and whether they are a metal.
SelfEnergyOf = Callable[[CorrectedPoint | None, int, Array], tuple[SelfEnergy, bool]]


class Iteration:
    """The steps of evGW0, evGW or QSGW, each of which is stored in the checkpoint.

    The quantity that is mixed between steps is Σ - V_xc in the basis of the mean field. `steps` has
    the records of those taken so far.
    """

    def __init__(
        self,
        basis: FixedBasis,
        consistency: Consistency,
        refill: Refilling,
        self_energy: SelfEnergyOf,
        team: Team,
        checkpoint: Checkpoint,
    ) -> None:
        self.steps: list[StepRecord] = []
        self.basis = basis
        self._consistency = consistency
        self._refill = refill
        self._self_energy = self_energy
        self._team = team
        self._checkpoint = checkpoint
        mixes = consistency is Consistency.QSGW
        self._update = (OrbitalUpdate if mixes else EnergyUpdate)(basis, consistency, team)
        self._hartree = HartreeResponse(basis, refill.filling, team) if mixes else None

    def advance(self) -> StepRecord:
        """Take one step, or read it if it is stored."""
        name = f"{self._digest}-step{len(self.steps) + 1}"
        piece = self._checkpoint.shared(name, lambda: encode(self._step()), self._team)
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
        basis = self.basis
        team = self._team
        potential = self._potential()
        energy_x = np.concatenate([energy_n for energy_n, _ in potential.on_the_grid])
        point = self._point(potential) if self.steps else None
        sigma, metal = self._self_energy(point, len(self.steps), energy_x)
        with team.stage("self-energy"):
            found = self._update(sigma, potential, self._fixed())

        with team.stage("self-consistency"):
            output_x = team.comm.broadcast(basis.flat(found.shift_pnn))
            output = self._with_hartree(output_x)
            next_x = team.comm.broadcast(self._mixed(output_x))
            following = output if np.array_equal(next_x, output_x) else self._with_hartree(next_x)
        fixed_x = np.zeros(0, complex)
        if found.fixed_pnn is not None and not self.steps:
            fixed_x = basis.flat(found.fixed_pnn)
        return StepRecord.of(
            output_x=output_x,
            fixed_x=fixed_x,
            next_x=next_x,
            change_G=following[1],
            rule=None if metal else sigma.correlation.interaction.long_range_rule(),
            levels_p=found.levels_p,
            before_pn=potential.energy_pn,
            output_pn=output[0].energy_pn,
            after_pn=following[0].energy_pn,
            occupations=self._refill(following[0].energy_pn),
        )

    def _fixed(self) -> list[Array] | None:
        """The part of Σ that the first step has fixed for all later ones, if there is one."""
        if not (self.steps and self.steps[0].fixed_x.size):
            return None
        return self.basis.matrices(self.steps[0].fixed_x)

    def _mixed(self, output_x: Array) -> Array:
        """The input of the next step, mixed from this output and the earlier steps.

        evGW0 needs no mixing, since with a fixed W the update is Newton's already.
        """
        if self._consistency is Consistency.EVGW0:
            return output_x
        inputs = [np.zeros_like(output_x), *(step.next_x for step in self.steps)]
        outputs = [*(step.output_x for step in self.steps), output_x]
        mixer = self._new_mixer()
        return [mixer(*pair) for pair in zip(inputs, outputs)][-1]

    def _new_mixer(self) -> Mixer:
        """A mixer whose fit follows the levels near the gap. Far ones lie among the poles of Σ."""
        basis = self.basis
        occupations = self._refill.start
        metric_pnn = []
        for weight, states in zip(basis.stars.weight_p, basis.states_p):
            near_n = 1 / np.sqrt(1 + (from_the_gap(states.energy_n, occupations) / _FITTED) ** 4)
            metric_pnn.append(np.sqrt(weight) * np.outer(near_n, near_n))
        metric_x = basis.flat(metric_pnn).real
        return Mixer(np.ones_like(metric_x), metric_x, _HISTORY)

    def _potential(self) -> StaticPotential:
        """The correction that goes into the next step, which is zero before the first."""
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
        """The potential of a flat Σ - V_xc, and the change of the density that it causes.

        Only QSGW changes the density, and adds the Hartree potential of that change.
        """
        shift_pnn = self.basis.matrices(shift_x)
        change_G = np.zeros_like(self.basis.mean_field.density.value_G)
        if self._hartree is not None:
            shift_pnn, change_G = self._hartree(shift_pnn)
        return StaticPotential(self.basis, shift_pnn, None), change_G

    @cached_property
    def _digest(self) -> str:
        """A hash of the basis, since stored matrices belong to these very states and phases."""
        names = "".join(point_name(states.coeff_Gsn) for states in self.basis.states_p)
        return point_name(np.frombuffer(names.encode(), np.uint8))


def _at_rest(levels: Levels, energy_n: Array) -> Levels:
    """The levels as GW gives them when it starts from its own fixed point.

    The mean-field energies are then the quasiparticle energies, and V_xc cancels all of Re Σ.
    """
    sigma_n = levels.static_n - levels.term(MINUS_VXC) + levels.correlation_n.real
    return replace(levels.with_term(MINUS_VXC, -sigma_n), mean_field_n=energy_n, energy_n=energy_n)
