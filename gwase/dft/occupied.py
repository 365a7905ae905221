"""The occupied states during the self-consistent field, and the density that they give."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.crystal.box import Box
from gwase.crystal.kpoints import Stars
from gwase.crystal.states import States
from gwase.dft.crossing import swapped
from gwase.dft.eigensolver import solve
from gwase.dft.filling import Filling, Gaussian
from gwase.dft.gauge import PlaneWaves
from gwase.dft.hamiltonian import LocalPotential, product_box
from gwase.dft.system import System
from gwase.errors import GwaseError
from gwase.parallel.columns import Columns, Room
from gwase.parallel.team import Team

# Empty states matter only through their energies, whose error is the square of this residual.
_EMPTY_RESIDUAL = 1e-4
_DENSITY_COLUMNS = 8  # in real space at a time


def starting_count(filling: Filling, spinors: int) -> int:
    """The filled bands, and enough others to see where they end."""
    spare = max(3, filling.bands // 10) if isinstance(filling, Gaussian) else 1
    return filling.bands + spinors * spare


def summed_squares(box: Box, blocks: Iterable[States]) -> Array:
    """Σ_n |u_n(r)|² on the points of a box."""
    density_r = np.zeros(box.points)
    for states in blocks:
        flat_Gn = states.coeff_Gsn.reshape(len(states.miller_Gi), -1)
        for start in range(0, flat_Gn.shape[1], _DENSITY_COLUMNS):
            wave = box.values(flat_Gn[:, start : start + _DENSITY_COLUMNS], states.miller_Gi)
            parts_rn = wave.view(wave.real.dtype).reshape(len(density_r), -1)
            density_r += np.einsum("rn,rn->r", parts_rn, parts_rn)
    return density_r


class _Solved(NamedTuple):
    energy_n: Array
    columns: Columns
    copies: int  # states for each column
    waves: PlaneWaves


class OccupiedStates:
    """The occupied states, each k-point on its own rank."""

    def __init__(self, system: System, stars: Stars, filling: Filling, team: Team) -> None:
        self.system = system
        self.stars = stars
        self.filling = filling
        self.team = team
        self.mine = team.mine(range(len(stars)))
        self.count = starting_count(filling, system.spinors)
        self._solved: dict[int, _Solved] = {}
        self.swapped_p = np.zeros(len(stars))  # 1 where the last update changed the filled states

    def update(self, local: LocalPotential, accuracy: float) -> Filling:
        """Solve in this potential and fill, with more bands until the highest one is empty."""
        self.swapped_p = np.zeros(len(self.stars))
        while True:
            self.team.run(partial(self._solve, local, accuracy), self.mine)
            self.energy_pn = np.zeros((len(self.stars), self.count))
            for p, solved in self._solved.items():
                self.energy_pn[p] = solved.energy_n[: self.count]
            self.energy_pn = self.team.comm.sum(self.energy_pn)
            self.filling = filling = self.filling.fitted(self.energy_pn, self.stars.weight_p)
            occupation_pn = np.array([filling.occupation(energy_n) for energy_n in self.energy_pn])
            if not occupation_pn[:, -1].any():
                self.weight_pn = filling.capacity * self.stars.weight_p[:, None] * occupation_pn
                self.swapped_p = self.team.comm.sum(self.swapped_p)
                return filling
            self.count += 2 * self.system.spinors

    def _solve(self, local: LocalPotential, accuracy: float, p: int) -> None:
        hamiltonian = self.system.hamiltonian(self.stars.irreducible_pi[p], local)
        last = self._solved.get(p)
        if hamiltonian.order < self.count:
            raise GwaseError(
                "The basis holds too few plane waves for the occupied bands. Raise ecut, which is "
                "in eV."
            )
        tolerance_n = np.full(self.count, accuracy)
        if last is not None and len(last.energy_n) >= self.count:
            energy_n = last.energy_n[: self.count]
            tolerance_n[energy_n > self._top(energy_n) + 1e-3] = max(accuracy, _EMPTY_RESIDUAL)
        room = self.team.room()
        guess = None if last is None else replace(last.columns, room=room)
        found = solve(hamiltonian, tolerance_n, room, guess)
        if last is not None and not isinstance(self.filling, Gaussian):
            before_n, after_n = map(self.filling.occupation, (last.energy_n, found.value_n))
            overlap_nm = hamiltonian.algebra.inner(
                last.columns.astype(found.columns.dtype), found.columns
            )
            self.swapped_p[p] = swapped(before_n, after_n, overlap_nm)
        self.team.log.count(hamiltonian.algebra.flops)
        kept = Columns(
            Room(self.team.kept, room.block_bytes), hamiltonian.order, found.columns.dtype
        )
        self._solved[p] = _Solved(
            found.value_n,
            kept.extended(block for _, block in found.columns),
            hamiltonian.algebra.copies,
            hamiltonian.waves,
        )

    def _top(self, energy_n: Array) -> float:
        """The energy above which the levels of a k-point are empty."""
        if isinstance(self.filling, Gaussian):
            return self.filling.fermi + self.filling.tail
        return energy_n[self.filling.bands - 1]

    def _weighted(self, p: int) -> Iterator[States]:
        """The occupied states in blocks, each times the root of its weight.

        One of a Kramers pair has the weight of both, since symmetry supplies the other.
        """
        solved = self._solved[p]
        weight_n = solved.copies * self.weight_pn[p, :: solved.copies]
        for part in solved.columns.slices(int(np.count_nonzero(weight_n))):
            block = solved.columns.take(part)
            block = block * np.sqrt(weight_n[part]).astype(block.real.dtype)
            band_n = solved.copies * np.arange(part.start, part.stop)
            yield solved.waves.states(block, solved.energy_n[band_n], band_n)

    def density(self) -> Array:
        """ρ(r) = Σ_kn weight |ψ_kn(r)|², completed by symmetry."""
        system = self.system
        box = product_box(system.crystal, system.cutoff)
        quantum = 2.0 ** np.ceil(np.log2(self.filling.electrons) - 42)

        def one(p: int) -> Array:
            density_r = summed_squares(box, self._weighted(p))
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
            terms = self.system.terms
            return zero_ac + sum(
                term.orbital_forces(x) for x in self._weighted(p) for term in terms
            )

        return self.team.comm.sum(sum(self.team.run(one, self.mine), zero_ac))
