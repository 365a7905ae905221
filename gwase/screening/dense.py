"""The inverse and the eigenvectors of a dielectric matrix, on one rank or with its helpers."""

import numpy as np

from gwase.arrays import Array
from gwase.dft.eigen.hermitian import eigenpairs
from gwase.kernels.lapack import inverse, subtract_product
from gwase.parallel.helpers import Helpers
from gwase.parallel.rows import Rows, joined_rows

_PIVOTS = 64  # rows that are eliminated together


def inverted(epsilon_GG: Array, helpers: Helpers) -> Array:
    if not helpers.rows.are_shared:
        return inverse(epsilon_GG)
    return joined_rows(helpers.apply(_gauss_jordan, epsilon_GG))


def diagonalized(response_GG: Array, helpers: Helpers) -> tuple[Array, Array]:
    """The rising eigenvalues of a Hermitian matrix, and their vectors as columns."""
    values, vectors = zip(*helpers.apply(eigenpairs, response_GG))
    return values[0], joined_rows(list(vectors))


def _gauss_jordan(own_rG: Array, rows: Rows) -> Array:
    """Overwrite this rank's rows of a matrix with those of its inverse.

    No pivots need be sought between blocks. ε is positive definite on the imaginary axis, and its
    absorptive part is definite beside the real axis, so every leading block has an inverse.
    """
    size = own_rG.shape[1]
    for start in range(0, size, _PIVOTS):
        block = slice(start, min(start + _PIVOTS, size))
        among_them = slice(rows.count(block.start), rows.count(block.stop))
        pivot_bG = rows.whole(own_rG[among_them], start)
        inverse_bb = inverse(pivot_bG[:, block])
        factor_rb = own_rG[:, block] @ inverse_bb
        factor_rb[among_them] = -rows.mine(inverse_bb, start)
        own_rG[among_them] = 0
        subtract_product(own_rG, np.ascontiguousarray(factor_rb.T), pivot_bG)
        own_rG[:, block] = -factor_rb
    return own_rG
