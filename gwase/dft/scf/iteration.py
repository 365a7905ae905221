"""The iteration of the Kohn-Sham density to self-consistency."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.symmetry.operations import Magnetism
from gwase.crystal.zone.kpoints import Stars
from gwase.dft.filling import Filling, Gaussian
from gwase.dft.forces import symmetrize_forces
from gwase.dft.moments import MomentWatch, total_moment
from gwase.dft.scf.crossing import BandsOverlap, CrossingWatch
from gwase.dft.scf.density import Density, nothing
from gwase.dft.scf.mixing import DensityMixer, residual_energy, without_rotation
from gwase.dft.scf.occupied import OccupiedStates
from gwase.dft.system import System
from gwase.errors import ConvergenceError, GwaseError
from gwase.parallel.team import Team
from gwase.storage.checkpoint import NOWHERE, Checkpoint
from gwase.storage.codec import decode, encode

# The Hartree energy of the density residual, per electron. It leaves levels good to a few μeV.
TOLERANCE = 1e-14
_MAGNETIC_TOLERANCE = 1e-12  # for soft modes, which gain the last digits slowly
# A magnetic insulator is a metal in its first iterations. So it is smeared down to this residual.
_FIRST_SMEARING = 0.1 / Hartree
_SETTLED = 1e-7
_ROUGH = 3e-4  # below this residual, a gap is no longer a passing one
_TELLING = 1e-6  # the residual from which on the levels move by only a few meV
_GUESSED = 1e-6  # the residual that is expected of a guess
_LEAST_SMEARING = 0.01 / Hartree
_SAME_MOMENT = 0.3  # μB; another kind of smearing moves the total moment by less


@dataclass(frozen=True)
class GroundState:
    """The converged density, with its levels at the irreducible points, its energy and forces.

    `spin_cG` and `occupation_PP` are those of `Density`, and `entropy_term` is -TS.
    """

    density_G: Array
    fermi: float
    free_energy: float
    entropy_term: float
    energy_pn: Array
    force_ac: Array
    spin_cG: Array = field(default_factory=nothing)
    occupation_PP: Array = field(default_factory=nothing)

    @property
    def density(self) -> Density:
        return Density(self.density_G, self.spin_cG, self.occupation_PP)

    @property
    def energy_without_smearing(self) -> float:
        """The mean of the energy and the free energy, whose errors in the width cancel."""
        return self.free_energy - self.entropy_term / 2


def self_consistent(
    system: System,
    stars: Stars,
    filling: Filling,
    iterations: int,
    team: Team,
    checkpoint: Checkpoint = NOWHERE,
    tolerance: float | None = None,
    guess: Density | None = None,
    watch: Callable[[Density, Array], None] = lambda *_: None,
) -> GroundState:
    """Iterate from the last density that the checkpoint holds, from a `guess`, or from free atoms.

    `watch` sees each density and its levels once those are good to a few meV, and may raise.
    """
    saved = team.once(lambda: checkpoint.load("iteration"))
    density = (
        decode(Density, saved) if saved else system.symmetrize(guess or system.atomic_density())
    )
    residual = float(saved["residual"]) if saved else _GUESSED if guess else 1.0
    smeared = isinstance(filling, Gaussian)
    magnetic = system.magnetism is not Magnetism.NONE
    tolerance = tolerance or (_MAGNETIC_TOLERANCE if magnetic else TOLERANCE)
    settling = magnetic and not smeared
    first = filling.smeared(_FIRST_SMEARING) if settling else filling
    mixer = DensityMixer(system, density, smeared)
    occupied = OccupiedStates(system, stars, first, team)
    crossings = CrossingWatch(stars.irreducible_pi, filling.bands)
    moments = MomentWatch(system.space)
    fewest_left = _digits_left(residual, tolerance)
    with team.log.progress("ground state", fewest_left) as advance:
        for step in range(1, iterations + 1):
            accuracy = _state_accuracy(residual)
            output, correction = _iterate(occupied, density, accuracy)
            output = without_rotation(density, output)
            residual = residual_energy(system, output - density) / filling.electrons
            residual = team.comm.broadcast(residual)
            advance(max(0.0, fewest_left - _digits_left(residual, tolerance)))
            fewest_left = min(fewest_left, _digits_left(residual, tolerance))
            if residual < _TELLING:
                watch(density, occupied.energy_pn)
            if residual < tolerance and accuracy < max(1e-6, np.sqrt(tolerance)) and not settling:
                break
            crossings.check(occupied.swapped_p, residual)
            if not (smeared or magnetic):
                crossings.check_overlap(_overlap(occupied), filling.metallic_overlap)
            moments.add(output.spin_cG)
            if step == iterations:
                cure = "more smearing or k-points" if smeared else "smearing=0.1 if this is a metal"
                advice = moments.swing() or f"Check the structure, raise maxiter, or use {cure}."
                raise ConvergenceError(
                    f"The density did not converge in {iterations} iterations (residual "
                    f"{residual:.0e} Ha). {advice}"
                )
            density = mixer(density, output)
            if settling and residual < _ROUGH and _narrows(occupied):
                mixer = DensityMixer(system, density, smeared)
            elif settling and residual < _SETTLED:
                settling = False
                overlap = _overlap(occupied)
                if overlap > filling.metallic_overlap:
                    raise BandsOverlap.by(overlap)
                if -overlap < occupied.filling.tail:  # the occupations change, so start anew
                    mixer = DensityMixer(system, density, smeared)
                occupied.filling = filling
            piece = encode(density) | {"residual": np.array(residual)}
            team.once(partial(checkpoint.save, "iteration", piece))
    team.log.info(
        f"  {step} iteration{'s' * (step > 1)}, density residual {residual:.0e} Ha per electron"
    )
    return _ground_state(occupied, density, output, correction)


def at_given_density(
    system: System, stars: Stars, filling: Filling, density: Density, team: Team
) -> GroundState:
    """The bands, energy and forces of a density that another code has converged."""
    density = system.symmetrize(density)
    occupied = OccupiedStates(system, stars, filling, team)
    output, correction = _iterate(occupied, density, _state_accuracy(1e-10))
    if len(density.spin_cG):
        miss = np.linalg.norm(total_moment(system.crystal, (output - density).spin_cG))
        if miss > _SAME_MOMENT:
            raise GwaseError(
                f"With one Fermi level, the bands of the imported density have a moment that is "
                f"{miss:.2f} μB from its own. Run pw.x again without fixing the moment."
            )
    residual = residual_energy(system, output - density) / filling.electrons
    team.log.info(f"  the imported density has a residual of {residual:.0e} Ha per electron")
    return _ground_state(occupied, density, output, correction)


def _overlap(occupied: OccupiedStates) -> float:
    """Return the top of the filled bands less the bottom of the empty ones; negative for a gap."""
    filled = occupied.filling.bands
    return float(occupied.energy_pn[:, filled - 1].max() - occupied.energy_pn[:, filled].min())


def _narrows(occupied: OccupiedStates) -> bool:
    """Lower the first smearing of a magnet to fit a gap that has opened; return whether it did.

    Electrons that it lifted across a small gap would lower the moment, which may close the gap.
    """
    filling = occupied.filling
    assert isinstance(filling, Gaussian)
    width = max(-_overlap(occupied) / 4, _LEAST_SMEARING)
    narrows = _overlap(occupied) < 0 and width < 0.7 * filling.width
    if narrows:
        occupied.filling = replace(filling, width=width)
    return narrows


def _state_accuracy(residual: float) -> float:
    """Return the residual to solve the states to, which is a little better than the density."""
    return float(np.clip(0.05 * np.sqrt(residual), 1e-8, 2e-3))


def _digits_left(residual: float, tolerance: float) -> float:
    """Return the digits that the residual has yet to gain, which measure the work to come.

    Each iteration gains about as many as the last.
    """
    return float(np.log10(max(residual / tolerance, 1)))


def _iterate(occupied: OccupiedStates, density: Density, accuracy: float) -> tuple[Density, float]:
    """The output density, and what the band energies miss of the total energy."""
    effective, correction = occupied.system.effective(density)
    occupied.update(effective, accuracy)
    return occupied.density(), correction


def _ground_state(
    occupied: OccupiedStates, density: Density, output: Density, correction: float
) -> GroundState:
    system = occupied.system
    energy_pn = occupied.energy_pn
    entropy_term = occupied.filling.entropy_term(energy_pn, occupied.stars.weight_p)
    force_ac = occupied.forces() + sum(term.forces(output) for term in system.terms)
    return GroundState(
        density_G=density.charge_G,
        fermi=occupied.filling.fermi,
        free_energy=float((occupied.weight_pn * energy_pn).sum()) + correction + entropy_term,
        entropy_term=entropy_term,
        energy_pn=energy_pn,
        force_ac=symmetrize_forces(system.crystal, system.symmetry, force_ac),
        spin_cG=density.spin_cG,
        occupation_PP=density.occupation_PP,
    )
