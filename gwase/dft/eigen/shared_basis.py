"""The states at many k-points near one centre, from a small basis that they share.

The periodic parts of a few bands change smoothly with k, so a few hundred functions span them all
(Shirley, Phys. Rev. B 54, 16464 (1996)). Here every state is checked by its residual, and the basis
grows where that is too large. All points keep the plane waves of the centre. A set that followed k
would move the levels in steps of a meV, which is the binding energy of some excitons.
"""

from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.dft.eigen.algebra import adjoint_product
from gwase.dft.local_potential import LocalPotential
from gwase.dft.terms.projectors import Projectors, project
from gwase.errors import ConvergenceError
from gwase.kernels.lapack import lowest_eigenpairs

TOLERANCE = 3e-7  # the error of a level, to second order in its residual: 0.01 meV
_LEARNING_TOLERANCE = TOLERANCE / 30  # that of the states by which the basis grows
_NEW = 5e-5  # the least amplitude of such a state outside the basis that is worth a new function
_STIFFNESS = 0.5  # added to the kinetic energy, to stand for H - ε
_ITERATIONS = 80


@dataclass(frozen=True, eq=False)
class SharedBasis:
    """An orthonormal basis over (G, s) for the periodic parts of the states near one k-point.

    It holds the matrices of all terms of the Hamiltonian that are polynomials in k:

        H(centre + δ) = V + |K|²/2 + δ·K + δ²/2 + |β⟩ D ⟨β|,  with K = centre + G.
    """

    local: LocalPotential
    projectors: Projectors
    centre: Array
    miller_Gi: Array
    columns: Array
    potential_columns: Array  # V times the columns
    local_bb: Array  # V + |K|²/2
    momentum_cbb: Array

    @classmethod
    def of(cls, lowest: States, local: LocalPotential, projectors: Projectors) -> "SharedBasis":
        """Start a basis from all bands at the centre, up to the highest that will be asked for."""
        none = np.zeros((len(lowest.columns), 0), complex)
        matrices = np.zeros((4, 0, 0), complex)
        empty = cls(
            local, projectors, lowest.k, lowest.miller_Gi, none, none, matrices[0], matrices[1:]
        )
        return empty.extended(lowest.columns.astype(complex), _NEW)

    def states(self, k: Array, bands: range) -> tuple[States, States | None]:
        """Return these bands at a point near the centre, and what the basis should grow by.

        The second value is the same states if they needed more than this basis, and else None.
        """
        beta_Gp = self.projectors.at(self.miller_Gi, k)
        basis = self
        tolerance = TOLERANCE
        overlap_Pb = self.projected(beta_Gp, 0)
        for _ in range(_ITERATIONS):
            states, corrections, error_n = basis._lowest(k, beta_Gp, overlap_Pb, bands)
            if error_n.max() < tolerance:
                return states, None if basis is self else states
            tolerance = _LEARNING_TOLERANCE
            wanted = corrections[:, error_n > tolerance / 2]
            basis = basis.extended(wanted / np.linalg.norm(wanted, axis=0), 1e-3)
            overlap_Pb = np.hstack([overlap_Pb, basis.projected(beta_Gp, overlap_Pb.shape[1])])
        raise ConvergenceError(
            f"The states at k = {k.round(4).tolist()} did not converge. Check the potentials and "
            "ecut."
        )

    def with_states(self, states: States) -> "SharedBasis":
        """Return the basis grown to hold the second value that `states` returned."""
        return self.extended(states.columns, _NEW)

    def extended(self, columns: Array, least: float) -> "SharedBasis":
        """Return the basis grown by each new direction in which the columns exceed `least`."""
        for threshold in (least, 0.5):  # the second pass mends the rounding of the first
            columns = columns - self.columns @ adjoint_product(self.columns, columns)
            weight_x, axes = np.linalg.eigh(adjoint_product(columns, columns))
            kept_x = weight_x > threshold**2
            columns = columns @ (axes[:, kept_x] / np.sqrt(weight_x[kept_x]))
            if not columns.size:
                return self
        flat_Gx = columns.reshape(len(self.miller_Gi), -1)
        potential_columns = self.local(flat_Gx, self.miller_Gi).reshape(columns.shape)
        grown = np.hstack([self.columns, columns])

        def bordered(old_bb: Array, images: Array) -> Array:
            border_bx = adjoint_product(grown, images)
            return np.block([[old_bb, border_bx[: len(old_bb)]], [border_bx.conj().T]])

        vector_cG = self._vectors(self.centre).T[..., None]
        kinetic_G = np.square(vector_cG).sum(axis=0) / 2
        momenta = [bordered(x_bb, K_G * columns) for x_bb, K_G in zip(self.momentum_cbb, vector_cG)]
        return replace(
            self,
            columns=grown,
            potential_columns=np.hstack([self.potential_columns, potential_columns]),
            local_bb=bordered(self.local_bb, potential_columns + kinetic_G * columns),
            momentum_cbb=np.array(momenta),
        )

    def projected(self, beta_Gp: Array, start: int) -> Array:
        """⟨β|b⟩ for the functions of the basis from the number `start` on."""
        columns = self.columns[:, start:]
        shape = (len(self.miller_Gi), self.projectors.spinors, columns.shape[1])
        return project(beta_Gp, columns.reshape(shape))

    def _lowest(
        self, k: Array, beta_Gp: Array, overlap_Pb: Array, bands: range
    ) -> tuple[States, Array, Array]:
        """The best states within the basis, their corrections, and the errors of their levels."""
        waves = len(self.miller_Gi)
        spinors = self.projectors.spinors
        delta_c = (k - self.centre) @ self.projectors.crystal.reciprocal
        coupled_Pb = self.projectors.coupling @ overlap_Pb
        matrix_bb = self.local_bb + np.tensordot(delta_c, self.momentum_cbb, 1)
        matrix_bb += overlap_Pb.conj().T @ coupled_Pb
        energy_n, mix_bn = lowest_eigenpairs(matrix_bb, bands.stop)
        energy_n = energy_n[bands.start :] + delta_c @ delta_c / 2
        mix_bn = np.ascontiguousarray(mix_bn[:, bands.start :])

        columns = self.columns @ mix_bn
        kinetic_G = np.square(self._vectors(k)).sum(axis=1, keepdims=True) / 2
        weight_px = (coupled_Pb @ mix_bn).reshape(beta_Gp.shape[1], spinors * len(bands))
        residuals = self.potential_columns @ mix_bn + (kinetic_G - energy_n) * columns
        residuals += (beta_Gp @ weight_px).reshape(columns.shape)
        corrections = residuals / (kinetic_G + _STIFFNESS)
        error_n = (residuals.conj() * corrections).real.sum(axis=0)
        coeff_Gsn = columns.reshape(waves, spinors, -1)
        return States(k, self.miller_Gi, coeff_Gsn, energy_n, np.array(bands)), corrections, error_n

    def _vectors(self, k: Array) -> Array:
        """Cartesian k + G for each row of the columns."""
        vector_Gc = (self.miller_Gi + k) @ self.projectors.crystal.reciprocal
        return np.repeat(vector_Gc, self.projectors.spinors, axis=0)
