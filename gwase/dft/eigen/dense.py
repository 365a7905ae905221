"""Dense diagonalisation in single precision, on the smallest matrix that will do.

With an inversion centre the scalar Hamiltonian is real. Spinor states come from the scalar
spectrum: spin-orbit coupling has low rank, so it mixes the high scalar states in only as (E_high -
λ)⁻¹|β⟩, and a few values of λ span that for all wanted levels. A magnetic field has full rank, and
needs the whole spinor matrix.
"""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.symmetry.operations import PAULI
from gwase.dft.eigen.algebra import adjoint_product, orthonormal, product
from gwase.dft.hamiltonian import Hamiltonian
from gwase.kernels.lapack import all_eigenpairs, lowest_eigenpairs

_NODES = (0.0, 0.55, 0.85, 0.98)  # of λ, as shares of the range of wanted levels
_KEPT = 1.4  # scalar states kept as they are, for each one wanted
_SAFETY = 0.1  # of the tolerance, for the second order in the coupling


def dense_states(hamiltonian: Hamiltonian, count: int, tolerance: float) -> Array:
    """The lowest states among all plane waves, as columns."""
    matrix = hamiltonian.scalar_matrix()
    if hamiltonian.spinors == 1:
        return scalar_states(hamiltonian, matrix, count).astype(np.complex64)
    matrices = [matrix, *hamiltonian.field_matrices()]
    mix_Gx = spinor_states(hamiltonian, matrices, hamiltonian.beta_Gp, count, tolerance)
    return mix_Gx.reshape(-1, count)


def scalar_states(hamiltonian: Hamiltonian, scalar_bb: Array, count: int) -> Array:
    """Return the lowest eigenvectors [b, n] of a scalar Hamiltonian, which is overwritten."""
    size = len(scalar_bb)
    hamiltonian.count((0.25 if hamiltonian.is_real else 1) * size**2 * (16 / 3 * size + 8 * count))
    return lowest_eigenpairs(scalar_bb, count)[1]


def spinor_states(
    hamiltonian: Hamiltonian, matrices: list[Array], beta_bp: Array, count: int, tolerance: float
) -> Array:
    """Return the lowest spinor states [b, (s, n)] in a basis b, given the projectors in it.

    The first of the `matrices` is the scalar part of H, and is overwritten. The others are the
    components of any magnetic field.
    """
    if hamiltonian.fields:
        return _in_a_field(hamiltonian, matrices, beta_bp, count)
    (scalar_bb,) = matrices
    hamiltonian.count((4.0 if hamiltonian.is_real else 16.0) * len(scalar_bb) ** 3)
    energy_j, scalar_bj = all_eigenpairs(scalar_bb)
    beta_jp = adjoint_product(scalar_bj, beta_bp)
    coupling = hamiltonian.spin_coupling.astype(np.complex64)
    top = (count + 1) // 2 - 1
    kept = max(int(_KEPT * top) + 8, int(np.searchsorted(energy_j, energy_j[top] + 0.5)))
    high_jb = _high_combinations(energy_j, beta_jp, coupling, top, kept, tolerance)

    # diag(energy) + β coupling β†, between the kept states and those combinations.
    beta_Bp = np.vstack([beta_jp[:kept], adjoint_product(high_jb, beta_jp[kept:])])
    size = len(beta_Bp)
    low = size - high_jb.shape[1]
    high_bb = adjoint_product(high_jb, energy_j[kept:, None] * high_jb)
    matrix_BsBt = _projected(beta_Bp, coupling)
    for s in range(2):
        matrix_BsBt[range(low), s, range(low), s] += energy_j[:low]
        matrix_BsBt[low:, s, low:, s] += high_bb
    hamiltonian.count((2 * size) ** 2 * (32 / 3 * size + 8 * count))
    mix_Bx = lowest_eigenpairs(matrix_BsBt.reshape(2 * size, -1), count)[1].reshape(size, -1)
    del matrix_BsBt
    return product(np.hstack([scalar_bj[:, :kept], scalar_bj[:, kept:] @ high_jb]), mix_Bx)


def _in_a_field(
    hamiltonian: Hamiltonian, matrices: list[Array], beta_bp: Array, count: int
) -> Array:
    """Diagonalise the whole spinor matrix, with B·σ."""
    size = len(beta_bp)
    matrix_bsbt = _projected(beta_bp, hamiltonian.spin_coupling.astype(np.complex64))
    for part_bb, spin_st in zip(matrices, (np.eye(2), *PAULI)):
        for s, t in zip(*np.nonzero(spin_st)):
            matrix_bsbt[:, s, :, t] += np.complex64(spin_st[s, t]) * part_bb
    hamiltonian.count((2 * size) ** 2 * (32 / 3 * size + 8 * count))
    return lowest_eigenpairs(matrix_bsbt.reshape(2 * size, -1), count)[1].reshape(size, -1)


def _projected(beta_bp: Array, coupling: Array) -> Array:
    """β D β† as [b, s, b', s']."""
    matrix_bsbt = np.empty((len(beta_bp), 2) * 2, np.complex64)
    for s, t in np.ndindex(2, 2):
        coupled_pb = product(beta_bp.conj(), coupling[s::2, t::2].T).T
        matrix_bsbt[:, s, :, t] = product(beta_bp, coupled_pb)
    return matrix_bsbt


def _high_combinations(
    energy_j: Array, beta_jp: Array, coupling: Array, top: int, kept: int, tolerance: float
) -> Array:
    """Orthonormal columns that span (E_high - λ)⁻¹ β D ⟨β|ψ⟩ for the kept ψ, to a tolerance."""
    double = np.promote_types(beta_jp.dtype, float)
    high_jp = beta_jp[kept:].astype(double)
    if not high_jp.size:
        return np.zeros((len(high_jp), 0), beta_jp.dtype)

    # The coefficients D ⟨β|ψ⟩ of all the kept states have these axes and lengths.
    source_pp = beta_jp[:kept].conj().T @ beta_jp[:kept].astype(double)
    spins = [coupling[s::2, t::2].astype(complex) for s, t in np.ndindex(2, 2)]
    gram_pp = sum(matrix @ source_pp @ matrix.conj().T for matrix in spins) / 2
    square_x, axes_px = np.linalg.eigh(gram_pp if np.iscomplexobj(high_jp) else np.real(gram_pp))
    source_jx = high_jp @ (axes_px * np.sqrt(np.maximum(square_x, 0)))

    node_x = energy_j[0] + np.array(_NODES) * float(energy_j[top] - energy_j[0])
    least = _SAFETY * tolerance
    basis_jb = np.zeros((len(high_jp), 0), double)
    for node in node_x[::-1]:
        fresh_jx = source_jx / (energy_j[kept:, None] - node)
        fresh_jx -= basis_jb @ adjoint_product(basis_jb, fresh_jx)
        square_x, axes_xx = np.linalg.eigh(adjoint_product(fresh_jx, fresh_jx))
        used_x = square_x > max(least**2, 1e-12 * square_x[-1])
        fresh_jx = fresh_jx @ (axes_xx[:, used_x] / np.sqrt(square_x[used_x]))
        basis_jb = np.hstack([basis_jb, fresh_jx - basis_jb @ adjoint_product(basis_jb, fresh_jx)])
    return (orthonormal(basis_jb) if basis_jb.size else basis_jb).astype(beta_jp.dtype)
