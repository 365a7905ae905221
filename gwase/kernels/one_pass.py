"""Products of a large matrix with vectors, each in one pass over the memory."""

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled
from gwase.kernels.lines import LINE_BYTES, load, prefetch, store, times_i, zero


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


def hermitian_product(lower_rx: Array, row_r: Array, start: int, vector_x: Array) -> Array:
    """What some rows of the lower triangle add to a Hermitian matrix times a vector.

    `row_r` are their numbers. The vector and the result begin with the row and column `start`.
    """
    real = lower_rx.real.dtype
    conjugate_x = np.conjugate(vector_x, dtype=lower_rx.dtype)
    own_x, mirrored_x = np.zeros((2, len(vector_x)), lower_rx.dtype)
    parts = (x.view(real) for x in (conjugate_x, own_x, mirrored_x))
    _hermitian_product(lower_rx.view(real), row_r, start, 1 + np.iscomplexobj(lower_rx), *parts)
    return own_x + mirrored_x.conj()


@compiled
def _hermitian_product(
    lower_rx: Array,
    row_r: Array,
    start: int,
    parts: int,
    conjugate_x: Array,
    own_x: Array,
    mirrored_x: Array,
) -> None:
    """The numbers come as their real parts, or with two `parts` as real and imaginary ones."""
    width = LINE_BYTES // own_x.itemsize
    ahead = lower_rx.shape[1] // width  # the next row
    sum_2x = np.empty(2 * width, own_x.dtype)
    for r in range(len(row_r)):
        end = parts * (row_r[r] - start)
        if end < 0:
            continue
        row = lower_rx[r, parts * start :]
        real, imaginary = conjugate_x[end], (parts - 1) * conjugate_x[end + parts - 1]
        straight = crossed = zero(own_x)
        for line in range(end // width):
            prefetch(row, line + ahead)
            value, factor = load(row, line), load(conjugate_x, line)
            straight += value * factor
            crossed += times_i(value) * factor
            store(
                mirrored_x, line, load(mirrored_x, line) + real * value + imaginary * times_i(value)
            )
        store(sum_2x, 0, straight)
        store(sum_2x, 1, crossed)
        sum_real = row[end] * real + sum_2x[:width].sum()
        sum_imaginary = -row[end] * imaginary - sum_2x[width:].sum()
        for x in range(end - end % width, end):
            turned = (row[x - 1] if x % 2 else -row[x + 1]) * (parts - 1)
            sum_real += row[x] * conjugate_x[x]
            sum_imaginary -= turned * conjugate_x[x]
            mirrored_x[x] += real * row[x] + imaginary * turned
        own_x[end + parts - 1] = sum_imaginary
        own_x[end] = sum_real
