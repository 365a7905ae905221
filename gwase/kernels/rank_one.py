"""An update of rank one and the norms after it, in one pass over the memory."""

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled


def less_outer_product(matrix_rG: Array, left_r: Array, right_G: Array) -> Array:
    """Subtract left ⊗ right from a complex matrix in place, and return the squares of its rows."""
    real = matrix_rG.real.dtype
    right_2x = np.array([right_G, 1j * right_G], matrix_rG.dtype).view(real)
    return _less_outer_product(matrix_rG.view(real), left_r.astype(matrix_rG.dtype), right_2x)


@compiled
def _less_outer_product(part_rx: Array, left_r: Array, right_2x: Array) -> Array:
    square_r = np.zeros(len(part_rx), part_rx.dtype)
    for r in range(len(part_rx)):
        real, imaginary = left_r[r].real, left_r[r].imag
        square = square_r[r]
        for x in range(part_rx.shape[1]):
            part_rx[r, x] -= real * right_2x[0, x] + imaginary * right_2x[1, x]
            square += part_rx[r, x] * part_rx[r, x]
        square_r[r] = square
    return square_r
