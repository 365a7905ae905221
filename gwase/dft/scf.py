"""The self-consistent field."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.crystal.states import States
from gwase.dft.eigensolver import solve
from gwase.dft.ewald import ewald
from gwase.dft.forces import local_forces, nonlocal_forces, symmetrize_forces
from gwase.dft.hamiltonian import LocalPotential, product_box
from gwase.dft.mixing import Mixer
from gwase.dft.smearing import Filling
from gwase.dft.system import System
from gwase.errors import ConvergenceError, GwaseError
from gwase.parallel.team import Team
from gwase.storage.checkpoint import NOWHERE, Checkpoint

# The Hartree energy of the density residual, per electron. It leaves levels good to a few μeV.
TOLERANCE = 1e-14
_TAIL = 4.2  # smearing widths beyond which a level is empty


@dataclass(frozen=True)
class GroundState:
    density_G: Array
    fermi: float
    free_energy: float
    entropy_term: float
    energy_pn: Array
    force_ac: Array


def self_consistent(
    system: System,
    stars: Stars,
    filling: Filling,
    iterations: int,
    team: Team,
    checkpoint: Checkpoint = NOWHERE,
    frozen_G: Array | None = None,
) -> GroundState:
    """Iterate from atomic densities, or from the last input density that the checkpoint holds.

    A `frozen_G` density is taken as converged, and only its bands, energy and forces are computed.
    """
    space, volume = system.space, system.crystal.volume
    saved = team.once(lambda: checkpoint.load("iteration"))
    if frozen_G is not None:
        saved = {"density_G": space.symmetrize(frozen_G), "residual": np.array(1e-10)}
    density_G = saved["density_G"] if saved else space.symmetrize(np.sum(system.atomic("valence"), axis=0))
    mixer, bands = Mixer(space.square_G, bool(filling.width)), _Bands(system, stars, filling, team)
    residual = float(saved["residual"]) if saved else 1.0
    best = _digits_left(residual)
    with team.log.progress("ground state", best) as advance:
        for step in range(1, iterations + 1):
            local, double_counting = system.effective(density_G)
            # States need be no better than the density, and should be a little better.
            accuracy = float(np.clip(0.05 * np.sqrt(residual), 1e-8, 2e-3))
            filling = bands.update(local, accuracy)
            output_G = bands.density()
            residual = 0.5 * volume * float(system.hartree_G @ abs(output_G - density_G) ** 2) / filling.electrons
            residual = team.comm.broadcast(residual)
            advance(max(0.0, best - _digits_left(residual)))
            best = min(best, _digits_left(residual))
            if frozen_G is not None or (residual < TOLERANCE and accuracy < 1e-6):
                break
            if step == iterations:
                cure = "more smearing or k-points" if filling.width else "smearing=0.1 if this is a metal"
                raise ConvergenceError(
                    f"The density did not converge in {iterations} iterations (residual {residual:.0e} Ha). "
                    f"Check the structure, raise maxiter, or use {cure}."
                )
            density_G = mixer(density_G, output_G)
            team.once(partial(checkpoint.save, "iteration", {"density_G": density_G, "residual": np.array(residual)}))
    team.log.info(f"  {step} iteration{'s' * (step > 1)}, density residual {residual:.0e} Ha per electron")
    ionic, force_ac = ewald(system.crystal, system.charge_a)
    entropy = filling.entropy_term(bands.energy_pn, stars.weight_p)
    free_energy = float((bands.weight_pn * bands.energy_pn).sum()) + double_counting + ionic + entropy
    force_ac = symmetrize_forces(system, force_ac + local_forces(system, output_G) + bands.forces())
    return GroundState(density_G, filling.fermi, free_energy, entropy, bands.energy_pn, force_ac)


def _digits_left(residual: float) -> float:
    """Each iteration gains about as many as the last, so they measure the work to come."""
    return float(np.log10(max(residual / TOLERANCE, 1)))


class _Bands:
    """The occupied states, each k-point on its own rank."""

    def __init__(self, system: System, stars: Stars, filling: Filling, team: Team) -> None:
        self.system, self.stars, self.filling, self.team = system, stars, filling, team
        self.mine = team.mine(range(len(stars)))
        self.count = filling.bands + system.spinors * (max(3, filling.bands // 10) if filling.width else 1)
        self.states: dict[int, States] = {}

    def update(self, local: LocalPotential, accuracy: float) -> Filling:
        while True:
            found = self.team.run(partial(self._solve, local, accuracy), self.mine)
            self.states = dict(zip(self.mine, found))
            self.energy_pn = np.zeros((len(self.stars), self.count))
            for p, states in self.states.items():
                self.energy_pn[p] = states.energy_n[: self.count]
            self.energy_pn = self.team.comm.sum(self.energy_pn)
            self.filling = filling = self.filling.fitted(self.energy_pn, self.stars.weight_p)
            occupation_pn = np.array([filling.occupation(energy_n) for energy_n in self.energy_pn])
            if not occupation_pn[:, -1].any():
                self.weight_pn = filling.capacity * self.stars.weight_p[:, None] * occupation_pn
                return filling
            self.count += 2 * self.system.spinors

    def _solve(self, local: LocalPotential, accuracy: float, p: int) -> States:
        hamiltonian, last = self.system.hamiltonian(self.stars.irreducible_pi[p], local), self.states.get(p)
        if hamiltonian.order < self.count:
            raise GwaseError("The basis holds too few plane waves for the occupied bands. Raise ecut, which is in eV.")
        tolerance_n = np.full(self.count, accuracy)
        if last is not None and len(last) >= self.count:
            # Empty states matter only through their energies, whose error is the square of the residual.
            energy_n, filling = last.energy_n[: self.count], self.filling
            top = filling.fermi + _TAIL * filling.width if filling.width else energy_n[filling.bands - 1]
            tolerance_n[energy_n > top + 1e-3] = max(accuracy, 1e-4)
        found = solve(hamiltonian, tolerance_n, None if last is None else last.columns)
        self.team.log.count(hamiltonian.flops)
        coeff_Gsn = found.columns.reshape(-1, self.system.spinors, len(found.value_n))
        return States(hamiltonian.k, hamiltonian.miller_Gi, coeff_Gsn, found.value_n, np.arange(len(found.value_n)))

    def _weighted(self, p: int) -> States:
        """The occupied states, each times the root of its weight."""
        occupied = np.arange(int(np.count_nonzero(self.weight_pn[p])) or 1)  # a metal may have none at some k
        states = self.states[p][occupied]
        states.coeff_Gsn[...] *= np.sqrt(self.weight_pn[p, occupied])
        return states

    def density(self) -> Array:
        system = self.system
        box = product_box(system.crystal, system.cutoff)
        quantum = 2.0 ** np.ceil(np.log2(self.filling.electrons) - 42)

        def one(p: int) -> Array:
            states, density_r = self._weighted(p), np.zeros(box.points)
            flat_Gn = states.coeff_Gsn.reshape(len(states.miller_Gi), -1)
            for start in range(0, flat_Gn.shape[1], 8):
                wave = box.values(flat_Gn[:, start : start + 8], states.miller_Gi)
                parts_rn = wave.view(wave.real.dtype).reshape(len(density_r), -1)
                density_r += np.einsum("rn,rn->r", parts_rn, parts_rn)
            # On a common binary grid sums are exact, so the order of the ranks leaves no trace.
            return np.rint(density_r / quantum) * quantum

        total_r = self.team.comm.sum(sum(self.team.run(one, self.mine), np.zeros(box.points)))
        density_G = system.space.symmetrize(box.coefficients(total_r.reshape(box.shape), system.space.miller_Gi))
        return density_G * (self.filling.electrons / system.crystal.volume / density_G[0].real)

    def forces(self) -> Array:
        parts = self.team.run(lambda p: nonlocal_forces(self.system, self._weighted(p)), self.mine)
        return self.team.comm.sum(sum(parts, np.zeros((len(self.system.charge_a), 3))))
