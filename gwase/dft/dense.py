"""Dense diagonalisation in single precision, on the smallest matrix that will do.

With an inversion centre the scalar Hamiltonian is real. Spinor states come from the scalar
spectrum: spin-orbit coupling has low rank, so it mixes the high scalar states in only as (E_high -
λ)⁻¹|β⟩, and a few values of λ span that for all wanted levels.
"""

import numpy as np

from gwase.arrays import Array
from gwase.dft.hamiltonian import Hamiltonian
from gwase.dft.lobpcg import orthonormal
from gwase.parallel.lapack import all_eigenpairs, lowest_eigenpairs

_NODES = (0.0, 0.55, 0.85, 0.98)  # of λ, as shares of the range of wanted levels
_KEPT = 1.6  # scalar states kept as they are, for each one wanted


def dense_states(hamiltonian: Hamiltonian, count: int) -> Array:
    """The lowest states among all plane waves, as columns."""
    value_Gx = diagonalize(
        hamiltonian, hamiltonian.scalar_matrix(), hamiltonian.gauged_projectors(), count
    )
    return (value_Gx * hamiltonian.gauge()[:, None]).reshape(-1, count)


def diagonalize(hamiltonian: Hamiltonian, scalar_bb: Array, beta_bp: Array, count: int) -> Array:
    """The lowest states [b, (s, n)] in a basis, from its projectors and its scalar matrix.

    That matrix is lost.
    """
    size = len(scalar_bb)
    cost = 1 if np.iscomplexobj(scalar_bb) else 0.25
    coupling = hamiltonian.spin_orbit
    if hamiltonian.spinors == 1:
        hamiltonian.flops += cost * size**2 * (16 / 3 * size + 8 * count)
        return lowest_eigenpairs(scalar_bb, count)[1].astype(np.complex64)
    hamiltonian.flops += cost * 16 * size**3
    energy_j, scalar_bj = all_eigenpairs(scalar_bb)
    used_p = np.flatnonzero(coupling.any(axis=1).reshape(-1, 2).any(axis=1))
    used_P = (2 * used_p[:, None] + [0, 1]).ravel()
    beta_jp = product(scalar_bj.conj().T, beta_bp[:, used_p])
    return product(
        scalar_bj, _with_spin_orbit(energy_j, beta_jp, coupling[np.ix_(used_P, used_P)], count)
    )


def product(matrix: Array, columns: Array) -> Array:
    """A matrix product that does not widen a real matrix to a complex one."""
    return (matrix @ np.ascontiguousarray(columns).view(matrix.dtype)).view(columns.dtype)


def _with_spin_orbit(energy_j: Array, beta_jp: Array, coupling: Array, count: int) -> Array:
    """The lowest eigenvectors [j, (s, n)] of diag(energy) + β coupling β†."""
    top = (count + 1) // 2 - 1
    kept = max(int(_KEPT * top) + 8, int(np.searchsorted(energy_j, energy_j[top] + 0.5)))
    if kept + len(_NODES) * beta_jp.shape[1] > 0.8 * len(energy_j):
        kept = len(energy_j)
    node_x = energy_j[0] + np.array(_NODES) * float(energy_j[top] - energy_j[0])
    high_jb = (beta_jp[kept:, :, None] / (energy_j[kept:, None, None] - node_x)).reshape(
        len(energy_j) - kept, len(node_x) * beta_jp.shape[1]
    )
    if high_jb.size:
        high_jb = orthonormal(orthonormal(high_jb.astype(complex)))
    high_jb = high_jb[:, : len(high_jb)]
    beta_BP = np.kron(np.vstack([beta_jp[:kept], high_jb.conj().T @ beta_jp[kept:]]), np.eye(2))
    matrix = (beta_BP @ coupling).astype(np.complex64) @ beta_BP.conj().T.astype(np.complex64)
    matrix[np.diag_indices(2 * kept)] += np.repeat(energy_j[:kept], 2)
    matrix[2 * kept :, 2 * kept :] += np.kron(
        (high_jb.conj().T * energy_j[kept:]) @ high_jb, np.eye(2)
    )
    mix_bn = lowest_eigenpairs(matrix, count)[1].reshape(-1, 2 * count)
    return np.vstack([mix_bn[:kept], high_jb.astype(np.complex64) @ mix_bn[kept:]])
