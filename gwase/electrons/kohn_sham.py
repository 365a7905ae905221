"""The built-in mean field: a density, and the Hamiltonian that gives its states at any k."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import whole_multiplets
from gwase.crystal.states import States
from gwase.dft.eigensolver import SINGLE_RESIDUAL, Spectrum, solve_many
from gwase.dft.filling import Filling
from gwase.dft.hamiltonian import LocalPotential
from gwase.dft.shared_basis import SharedBasis
from gwase.dft.system import System
from gwase.dft.terms.projectors import Projectors
from gwase.errors import ConvergenceError, GwaseError
from gwase.parallel.team import Team
from gwase.xc.functionals import exchange_correlation

# Errors of states near the gap enter results directly; those of high ones are diluted in the band
# sums.
_NEAR_GAP = 12
_NEAR_GAP_RESIDUAL = 2e-6


class KohnSham:
    """Implements MeanField."""

    has_density = True

    def __init__(self, system: System, density_G: Array, filling: Filling) -> None:
        self.system = system
        self.filling = filling
        self.crystal = system.crystal
        self.symmetry = system.symmetry
        self.spinors = system.spinors
        self.cutoff = system.cutoff
        self.density = system.space.field(density_G)
        self._local = system.effective(density_G)[0]

    def with_spinors(self, spinors: int) -> "KohnSham":
        """The same density with spin-orbit coupling switched on (2) or off (1)."""
        filling = replace(self.filling, capacity=2 // spinors)
        return KohnSham(replace(self.system, spinors=spinors), self.density.value_G, filling)

    def states(self, k: Array, count: int, team: Team | None = None) -> States:
        found = self.solve(k, count, count, team or Team())
        return States.joined(list(found.blocks(whole_multiplets(found.energy_n, 0, count)[1])))

    def solve(self, k: Array, count: int, precise: int, team: Team) -> Spectrum:
        hamiltonian = self.system.hamiltonian(k, self._local)
        if count > hamiltonian.order:
            raise GwaseError(
                f"{count} bands are asked for, but the basis holds only {hamiltonian.order} at "
                f"k = {np.round(k, 4).tolist()}. Lower nbands or raise ecut."
            )
        spare = 2 * self.spinors + 1
        while True:  # until the last multiplet is seen to end
            wanted = min(count + spare, hamiltonian.order)
            near_n = np.arange(min(precise + spare, wanted)) < min(
                count, self.filling.bands + _NEAR_GAP
            )
            tolerance_n = np.where(near_n, _NEAR_GAP_RESIDUAL, SINGLE_RESIDUAL)
            found = solve_many(hamiltonian, tolerance_n, wanted, team.room())
            if not found.near.converged:
                raise ConvergenceError(
                    f"The states at k = {k} did not converge. Check the potentials and ecut."
                )
            stop = whole_multiplets(found.energy_n[:wanted], 0, count)[1]
            if stop < wanted or wanted == hamiltonian.order:
                team.log.count(hamiltonian.algebra.flops)
                return found
            spare *= 3

    def around(self, centre: Array, count: int, reach: float, team: Team) -> SharedBasis:
        """For the lowest `count` bands at points within that distance."""
        cutoff = (np.sqrt(2 * self.cutoff) + reach) ** 2 / 2
        projectors = Projectors(self.crystal, self.system.potentials, cutoff, self.spinors)
        return SharedBasis.of(self.states(centre, count, team), self._local, projectors)

    def velocity(self, bra: States, ket: States) -> Array:
        """∂H/∂k = k + G + Σ (|∂β/∂k⟩ D ⟨β| + |β⟩ D ⟨∂β/∂k|)."""
        projectors = self.system.projectors
        left_Pn = projectors.coupling @ projectors.overlaps(bra)
        left_cPn = projectors.slopes(bra)
        right_Pm = left_Pn if ket is bra else projectors.coupling @ projectors.overlaps(ket)
        right_cPm = left_cPn if ket is bra else projectors.slopes(ket)
        nonlocal_cnm = left_cPn.conj().swapaxes(1, 2) @ right_Pm + left_Pn.conj().T @ right_cPm
        return bra.momentum(ket, self.crystal.reciprocal) + nonlocal_cnm

    def unshifted(self, states: States) -> tuple[States, "KohnSham"]:
        return states, self

    def hamiltonian(self, states: States) -> Array:
        """⟨n|H|m⟩ between any states of one k-point."""
        projectors = self.system.projectors
        overlap_Pn = projectors.overlaps(states.astype(complex))
        kinetic_G = self.system.kinetic.diagonal(states.miller_Gi + states.k)
        columns = states.columns.astype(complex)
        kinetic_nn = (columns.conj().T * np.repeat(kinetic_G, states.spinors)) @ columns
        local_nn = self._local.expectation(states.miller_Gi, states.coeff_Gsn)
        return kinetic_nn + local_nn + overlap_Pn.conj().T @ projectors.coupling @ overlap_Pn

    def exchange_correlation(self, states: States) -> Array:
        return self._valence_xc.expectation(states.miller_Gi, states.coeff_Gsn)

    def diagonal_exchange_correlation(self, states: States) -> Array:
        return self.exchange_correlation(states).diagonal()

    def spin_orbit(self, states: States) -> Array:
        """The spin-orbit operator between spinor states."""
        projectors = self.system.projectors
        overlap_Pn = projectors.overlaps(states)
        return overlap_Pn.conj().T @ projectors.spin_orbit @ overlap_Pn

    @cached_property
    def _valence_xc(self) -> LocalPotential:
        system = self.system
        return system.operator(
            exchange_correlation(system.functional, system.space, self.density.value_G)[1]
        )
