"""The built-in mean field: a density, and the Hamiltonian that gives its states at any k."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import whole_multiplets
from gwase.crystal.states import States
from gwase.dft.eigensolver import SINGLE_RESIDUAL, solve
from gwase.dft.filling import Filling
from gwase.dft.hamiltonian import LocalPotential
from gwase.dft.system import System
from gwase.dft.terms.projectors import project
from gwase.errors import ConvergenceError, GwaseError
from gwase.parallel.journal import Journal
from gwase.xc.functionals import exchange_correlation

# Errors of states near the gap enter results directly; those of high ones are diluted in the band
# sums.
_NEAR_GAP = 12
_NEAR_GAP_RESIDUAL = 2e-6


class KohnSham:
    """Implements MeanField."""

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

    def states(self, k: Array, count: int, log: Journal | None = None) -> States:
        hamiltonian = self.system.hamiltonian(k, self._local)
        if count > hamiltonian.order:
            raise GwaseError(
                f"{count} bands are asked for, but the basis holds only {hamiltonian.order} at "
                f"k = {np.round(k, 4).tolist()}. Lower nbands or raise ecut."
            )
        spare = 2 * self.spinors + 1
        while True:  # until the last multiplet is seen to end
            wanted = min(count + spare, hamiltonian.order)
            near_n = np.arange(wanted) < min(count, self.filling.bands + _NEAR_GAP)
            found = solve(hamiltonian, np.where(near_n, _NEAR_GAP_RESIDUAL, SINGLE_RESIDUAL))
            if not found.converged:
                raise ConvergenceError(
                    f"The states at k = {k} did not converge. Check the potentials and ecut."
                )
            stop = whole_multiplets(found.value_n[:wanted], 0, count)[1]
            if stop < wanted or wanted == hamiltonian.order:
                break
            spare *= 3
        if log is not None:
            log.count(hamiltonian.flops)
        coeff_Gsn = np.ascontiguousarray(found.columns[:, :stop]).reshape(-1, self.spinors, stop)
        return States(k, hamiltonian.miller_Gi, coeff_Gsn, found.value_n[:stop], np.arange(stop))

    def velocity(self, bra: States, ket: States) -> Array:
        """∂H/∂k = k + G + Σ (|∂β/∂k⟩ D ⟨β| + |β⟩ D ⟨∂β/∂k|)."""
        vector_Gi = bra.miller_Gi + bra.k
        velocity_cnm = bra.momentum(ket, self.crystal.reciprocal)
        projectors = self.system.projectors
        beta_Gp = projectors.at(vector_Gi)
        left_Pn = projectors.coupling @ project(beta_Gp, bra.coeff_Gsn)
        right_Pm = projectors.coupling @ project(beta_Gp, ket.coeff_Gsn)
        for c, slope_Gp in enumerate(projectors.at(vector_Gi, gradient=True)):
            velocity_cnm[c] += project(slope_Gp, bra.coeff_Gsn).conj().T @ right_Pm
            velocity_cnm[c] += left_Pn.conj().T @ project(slope_Gp, ket.coeff_Gsn)
        return velocity_cnm

    def exchange_correlation(self, states: States) -> Array:
        return self._valence_xc.expectation(states.miller_Gi, states.coeff_Gsn)

    def diagonal_exchange_correlation(self, states: States) -> Array:
        return self.exchange_correlation(states).diagonal()

    def spin_orbit(self, states: States) -> Array:
        """The spin-orbit operator between spinor states."""
        projectors = self.system.projectors
        overlap_Pn = project(projectors.at(states.miller_Gi + states.k), states.coeff_Gsn)
        return overlap_Pn.conj().T @ projectors.spin_orbit @ overlap_Pn

    @cached_property
    def _valence_xc(self) -> LocalPotential:
        system = self.system
        return system.operator(
            exchange_correlation(system.functional, system.space, self.density.value_G)[1]
        )
