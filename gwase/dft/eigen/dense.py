"""Dense diagonalisation in single precision, on the smallest matrix that will do.

With an inversion centre the scalar Hamiltonian is real. Spinor states come from the scalar
spectrum: spin-orbit coupling has low rank, so it mixes the high scalar states in only as (E_high -
λ)⁻¹|β⟩, and a few values of λ span that for all wanted levels. A magnetic field has full rank, and
needs the whole spinor matrix.

Each rank of a group has its rows of the matrices and of the states, and all rows of the projectors.
"""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.symmetry.operations import PAULI
from gwase.dft.eigen.algebra import Algebra, adjoint_product, product
from gwase.dft.eigen.hermitian import eigenpairs
from gwase.dft.hamiltonian import Hamiltonian
from gwase.kernels.lapack import all_eigenpairs
from gwase.parallel.rows import Rows

_NODES = (0.0, 0.55, 0.85, 0.98)  # of λ, as shares of the range of wanted levels
_KEPT = 1.4  # scalar states kept as they are, for each one wanted
_SAFETY = 0.1  # of the tolerance, for the second order in the coupling
_COLUMNS = 1024  # of the spinors, whose rows a rank holds all together


def dense_states(hamiltonian: Hamiltonian, count: int, tolerance: float) -> Array:
    """The lowest states among all plane waves, as columns."""
    matrix = hamiltonian.scalar_matrix()
    if hamiltonian.spinors == 1:
        return scalar_states(hamiltonian, matrix, count).astype(np.complex64)
    matrices = [matrix, *hamiltonian.field_matrices()]
    mix_Gx = spinor_states(
        hamiltonian, matrices, hamiltonian.rows.whole(hamiltonian.beta_Gp), count, tolerance
    )
    return mix_Gx.reshape(-1, count)


def scalar_states(hamiltonian: Hamiltonian, scalar_bb: Array, count: int) -> Array:
    """Return the lowest eigenvectors [b, n] of a scalar Hamiltonian, which is overwritten."""
    size = scalar_bb.shape[1]
    hamiltonian.count(
        (0.25 if hamiltonian.is_real else 1) * scalar_bb.size * (16 / 3 * size + 8 * count)
    )
    return eigenpairs(scalar_bb, hamiltonian.rows, count)[1]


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
    rows = hamiltonian.rows
    hamiltonian.count((4.0 if hamiltonian.is_real else 16.0) * scalar_bb.size * scalar_bb.shape[1])
    energy_j, scalar_bj = eigenpairs(scalar_bb, rows)
    beta_jp = rows.total(adjoint_product(scalar_bj, rows.mine(beta_bp)))
    coupling = hamiltonian.spin_coupling.astype(np.complex64)
    top = (count + 1) // 2 - 1
    kept = max(int(_KEPT * top) + 8, int(np.searchsorted(energy_j, energy_j[top] + 0.5)))
    own_jb = _high_combinations(energy_j, beta_jp, coupling, top, kept, tolerance, rows)

    # diag(energy) + β coupling β†, between the kept states and those combinations.
    low = min(kept, len(energy_j))
    high_bp = rows.total(adjoint_product(own_jb, rows.mine(beta_jp[kept:])))
    high_bb = rows.total(adjoint_product(own_jb, rows.mine(energy_j[kept:, None]) * own_jb))
    matrix_BsBt = _projected(np.vstack([beta_jp[:kept], high_bp]), coupling, rows)
    low_B = rows.mine(np.arange(low))
    for s in range(2):
        matrix_BsBt[np.arange(len(low_B)), s, low_B, s] += energy_j[low_B]
        matrix_BsBt[len(low_B) :, s, low:, s] += rows.mine(high_bb, low)
    mix_Bx = _lowest_spinors(hamiltonian, matrix_BsBt, count)
    del matrix_BsBt
    basis_bB = np.hstack([scalar_bj[:, :kept], scalar_bj[:, kept:] @ rows.whole(own_jb)])
    parts = range(0, mix_Bx.shape[1], _COLUMNS)
    return np.hstack([product(basis_bB, rows.whole(mix_Bx[:, x : x + _COLUMNS])) for x in parts])


def _in_a_field(
    hamiltonian: Hamiltonian, matrices: list[Array], beta_bp: Array, count: int
) -> Array:
    """Diagonalise the whole spinor matrix, with B·σ."""
    coupling = hamiltonian.spin_coupling.astype(np.complex64)
    matrix_bsbt = _projected(beta_bp, coupling, hamiltonian.rows)
    for part_bb, spin_st in zip(matrices, (np.eye(2), *PAULI)):
        for s, t in zip(*np.nonzero(spin_st)):
            matrix_bsbt[:, s, :, t] += np.complex64(spin_st[s, t]) * part_bb
    return _lowest_spinors(hamiltonian, matrix_bsbt, count)


def _lowest_spinors(hamiltonian: Hamiltonian, matrix_bsbt: Array, count: int) -> Array:
    """The lowest eigenvectors [b, (s, n)] of a matrix, which is overwritten."""
    size = 2 * matrix_bsbt.shape[2]
    hamiltonian.count(matrix_bsbt.size * (16 / 3 * size + 8 * count))
    matrix_bsx = matrix_bsbt.reshape(len(matrix_bsbt), 2, size)
    return eigenpairs(matrix_bsx, hamiltonian.rows, count)[1].reshape(len(matrix_bsx), 2 * count)


def _projected(beta_bp: Array, coupling: Array, rows: Rows) -> Array:
    """This rank's rows of β D β†, as [b, s, b', s']."""
    own_bp = rows.mine(beta_bp)
    adjoint_pb = beta_bp.conj().T.astype(np.complex64)
    matrix_bsbt = np.empty((len(own_bp), 2, len(beta_bp), 2), np.complex64)
    for s, t in np.ndindex(2, 2):
        coupled_bp = product(own_bp, coupling[s::2, t::2])
        matrix_bsbt[:, s, :, t] = coupled_bp @ adjoint_pb
    return matrix_bsbt


def _high_combinations(
    energy_j: Array,
    beta_jp: Array,
    coupling: Array,
    top: int,
    kept: int,
    tolerance: float,
    rows: Rows,
) -> Array:
    """Orthonormal columns that span (E_high - λ)⁻¹ β D ⟨β|ψ⟩ for the kept ψ, to a tolerance."""
    double = np.promote_types(beta_jp.dtype, float)
    high_jp = rows.mine(beta_jp[kept:]).astype(double)
    if not beta_jp[kept:].size:
        return np.zeros((len(high_jp), 0), beta_jp.dtype)

    def inner(left: Array, right: Array) -> Array:
        return rows.total(adjoint_product(left, right))

    def axes(gram_xx: Array) -> tuple[Array, Array]:
        return rows.agreed(lambda: all_eigenpairs(gram_xx))

    # The coefficients D ⟨β|ψ⟩ of all the kept states have these axes and lengths.
    low_jp = rows.mine(beta_jp[:kept])
    spins = (coupling[s::2, t::2] for s, t in np.ndindex(2, 2))
    source_xp = np.vstack([product(low_jp, matrix.conj().T) for matrix in spins]).astype(complex)
    gram_pp = inner(source_xp, source_xp) / 2
    square_x, axes_px = axes(gram_pp if np.iscomplexobj(high_jp) else gram_pp.real)
    source_jx = high_jp @ (axes_px * np.sqrt(np.maximum(square_x, 0)))

    node_x = energy_j[0] + np.array(_NODES) * float(energy_j[top] - energy_j[0])
    least = _SAFETY * tolerance
    basis_jb = np.zeros((len(high_jp), 0), double)
    for node in node_x[::-1]:
        fresh_jx = source_jx / (rows.mine(energy_j[kept:, None]) - node)
        fresh_jx -= basis_jb @ inner(basis_jb, fresh_jx)
        square_x, axes_xx = axes(inner(fresh_jx, fresh_jx))
        used_x = square_x > max(least**2, 1e-12 * square_x[-1])
        fresh_jx = fresh_jx @ (axes_xx[:, used_x] / np.sqrt(square_x[used_x]))
        basis_jb = np.hstack([basis_jb, fresh_jx - basis_jb @ inner(basis_jb, fresh_jx)])
    if basis_jb.shape[1]:
        basis_jb = basis_jb @ Algebra(rows).orthonormalizer(inner(basis_jb, basis_jb), double)
    return basis_jb.astype(beta_jp.dtype)
