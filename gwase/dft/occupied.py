"""The occupied states during the self-consistent field, and the density that they give."""

from functools import partial

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.crystal.states import States
from gwase.dft.eigensolver import solve
from gwase.dft.filling import Filling, Gaussian
from gwase.dft.hamiltonian import LocalPotential, product_box
from gwase.dft.system import System
from gwase.errors import GwaseError
from gwase.parallel.team import Team

# Empty states matter only through their energies, whose error is the square of this residual.
_EMPTY_RESIDUAL = 1e-4


def starting_count(filling: Filling, spinors: int) -> int:
    """The filled bands, and enough others to see where they end."""
    spare = max(3, filling.bands // 10) if isinstance(filling, Gaussian) else 1
    return filling.bands + spinors * spare


class OccupiedStates:
    """The occupied states, each k-point on its own rank."""

    def __init__(self, system: System, stars: Stars, filling: Filling, team: Team) -> None:
        self.system = system
        self.stars = stars
        self.filling = filling
        self.team = team
        self.mine = team.mine(range(len(stars)))
        self.count = starting_count(filling, system.spinors)
        self.states: dict[int, States] = {}

    def update(self, local: LocalPotential, accuracy: float) -> Filling:
        """Solve in this potential and fill, with more bands until the highest one is empty."""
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
        hamiltonian = self.system.hamiltonian(self.stars.irreducible_pi[p], local)
        last = self.states.get(p)
        if hamiltonian.order < self.count:
            raise GwaseError(
                "The basis holds too few plane waves for the occupied bands. Raise ecut, which is "
                "in eV."
            )
        tolerance_n = np.full(self.count, accuracy)
        if last is not None and len(last) >= self.count:
            energy_n = last.energy_n[: self.count]
            tolerance_n[energy_n > self._top(energy_n) + 1e-3] = max(accuracy, _EMPTY_RESIDUAL)
        found = solve(hamiltonian, tolerance_n, None if last is None else last.columns)
        self.team.log.count(hamiltonian.flops)
        coeff_Gsn = found.columns.reshape(-1, self.system.spinors, len(found.value_n))
        return States(
            hamiltonian.k,
            hamiltonian.miller_Gi,
            coeff_Gsn,
            found.value_n,
            np.arange(len(found.value_n)),
        )

    def _top(self, energy_n: Array) -> float:
        """The energy above which the levels of a k-point are empty."""
        if isinstance(self.filling, Gaussian):
            return self.filling.fermi + self.filling.tail
        return energy_n[self.filling.bands - 1]

    def _weighted(self, p: int) -> States:
        """The occupied states, each times the root of its weight."""
        occupied = np.arange(
            int(np.count_nonzero(self.weight_pn[p])) or 1
        )  # a metal may have none at some k
        states = self.states[p][occupied]
        states.coeff_Gsn[...] *= np.sqrt(self.weight_pn[p, occupied])
        return states

    def density(self) -> Array:
        """ρ(r) = Σ_kn weight |ψ_kn(r)|², completed by symmetry."""
        system = self.system
        box = product_box(system.crystal, system.cutoff)
        quantum = 2.0 ** np.ceil(np.log2(self.filling.electrons) - 42)

        def one(p: int) -> Array:
            states = self._weighted(p)
            density_r = np.zeros(box.points)
            flat_Gn = states.coeff_Gsn.reshape(len(states.miller_Gi), -1)
            for start in range(0, flat_Gn.shape[1], 8):
                wave = box.values(flat_Gn[:, start : start + 8], states.miller_Gi)
                parts_rn = wave.view(wave.real.dtype).reshape(len(density_r), -1)
                density_r += np.einsum("rn,rn->r", parts_rn, parts_rn)
            # On a common binary grid sums are exact, so the order of the ranks leaves no trace.
            return np.rint(density_r / quantum) * quantum

        total_r = self.team.comm.sum(sum(self.team.run(one, self.mine), np.zeros(box.points)))
        density_G = system.space.symmetrize(
            box.coefficients(total_r.reshape(box.shape), system.space.miller_Gi)
        )
        return density_G * (self.filling.electrons / system.crystal.volume / density_G[0].real)

    def forces(self) -> Array:
        """Of the terms that act on orbitals, from the irreducible points alone."""
        zero_ac = np.zeros((len(self.system.charge_a), 3))

        def one(p: int) -> Array:
            weighted = self._weighted(p)
            return zero_ac + sum(term.orbital_forces(weighted) for term in self.system.terms)

        return self.team.comm.sum(sum(self.team.run(one, self.mine), zero_ac))
