"""The self-consistent field."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.dft.crossing import CrossingWatch
from gwase.dft.filling import Filling, Gaussian
from gwase.dft.forces import symmetrize_forces
from gwase.dft.mixing import Mixer
from gwase.dft.occupied import OccupiedStates
from gwase.dft.system import System
from gwase.errors import ConvergenceError
from gwase.parallel.team import Team
from gwase.storage.checkpoint import NOWHERE, Checkpoint
from gwase.storage.codec import Codec

# The Hartree energy of the density residual, per electron. It leaves levels good to a few μeV.
TOLERANCE = 1e-14


@dataclass(frozen=True)
class GroundState:
    density_G: Array
    fermi: float
    free_energy: float
    entropy_term: float
    energy_pn: Array
    force_ac: Array

    @property
    def energy_without_smearing(self) -> float:
        """The mean of the energy and the free energy, whose errors in the width cancel."""
        return self.free_energy - self.entropy_term / 2


GROUND_STATE = Codec(
    GroundState,
    density_G="density_G",
    fermi="fermi",
    free_energy="free_energy",
    entropy_term="entropy_term",
    energy_pn="energy_pn",
    force_ac="force_ac",
)


def self_consistent(
    system: System,
    stars: Stars,
    filling: Filling,
    iterations: int,
    team: Team,
    checkpoint: Checkpoint = NOWHERE,
) -> GroundState:
    """Iterate from atomic densities, or from the last input density that the checkpoint holds."""
    saved = team.once(lambda: checkpoint.load("iteration"))
    density_G = saved["density_G"] if saved else system.space.symmetrize(system.atomic_density())
    residual = float(saved["residual"]) if saved else 1.0
    smeared = isinstance(filling, Gaussian)
    mixer = Mixer.of_densities(system.space.square_G, smeared)
    occupied = OccupiedStates(system, stars, filling, team)
    crossings = CrossingWatch(stars.irreducible_pi, filling.bands)
    fewest_left = _digits_left(residual)
    with team.log.progress("ground state", fewest_left) as advance:
        for step in range(1, iterations + 1):
            accuracy = _state_accuracy(residual)
            output_G, correction = _iterate(occupied, density_G, accuracy)
            residual = system.hartree.energy(output_G - density_G) / filling.electrons
            residual = team.comm.broadcast(residual)
            advance(max(0.0, fewest_left - _digits_left(residual)))
            fewest_left = min(fewest_left, _digits_left(residual))
            if residual < TOLERANCE and accuracy < 1e-6:
                break
            crossings.check(occupied.swapped_p, residual)
            if step == iterations:
                cure = "more smearing or k-points" if smeared else "smearing=0.1 if this is a metal"
                raise ConvergenceError(
                    f"The density did not converge in {iterations} iterations (residual "
                    f"{residual:.0e} Ha). Check the structure, raise maxiter, or use {cure}."
                )
            density_G = mixer(density_G, output_G)
            piece = {"density_G": density_G, "residual": np.array(residual)}
            team.once(partial(checkpoint.save, "iteration", piece))
    team.log.info(
        f"  {step} iteration{'s' * (step > 1)}, density residual {residual:.0e} Ha per electron"
    )
    return _ground_state(occupied, density_G, output_G, correction)


def at_given_density(
    system: System, stars: Stars, filling: Filling, density_G: Array, team: Team
) -> GroundState:
    """The bands, energy and forces of a density that another code has converged."""
    density_G = system.space.symmetrize(density_G)
    occupied = OccupiedStates(system, stars, filling, team)
    output_G, correction = _iterate(occupied, density_G, _state_accuracy(1e-10))
    residual = system.hartree.energy(output_G - density_G) / filling.electrons
    team.log.info(f"  the imported density has a residual of {residual:.0e} Ha per electron")
    return _ground_state(occupied, density_G, output_G, correction)


def _state_accuracy(residual: float) -> float:
    """States need be no better than the density, and should be a little better."""
    return float(np.clip(0.05 * np.sqrt(residual), 1e-8, 2e-3))


def _digits_left(residual: float) -> float:
    """Each iteration gains about as many as the last, so they measure the work to come."""
    return float(np.log10(max(residual / TOLERANCE, 1)))


def _iterate(occupied: OccupiedStates, density_G: Array, accuracy: float) -> tuple[Array, float]:
    """The output density, and what the band energies miss of the total energy."""
    local, correction = occupied.system.effective(density_G)
    occupied.update(local, accuracy)
    return occupied.density(), correction


def _ground_state(
    occupied: OccupiedStates, density_G: Array, output_G: Array, correction: float
) -> GroundState:
    system = occupied.system
    energy_pn = occupied.energy_pn
    entropy_term = occupied.filling.entropy_term(energy_pn, occupied.stars.weight_p)
    free_energy = float((occupied.weight_pn * energy_pn).sum()) + correction + entropy_term
    force_ac = occupied.forces() + sum(term.forces(output_G) for term in system.terms)
    force_ac = symmetrize_forces(system.crystal, system.symmetry, force_ac)
    fermi = occupied.filling.fermi
    return GroundState(density_G, fermi, free_energy, entropy_term, energy_pn, force_ac)
