"""Cyclic convolution over a k-grid with a kernel whose Fourier transform is real.

Grids are short, so along each axis the transform is one real matrix of cosines (rows j ≤ n/2) and
sines (rows n - j). Rows j and n - j are combined into the frequencies ±j only while they sit in the
cache.
"""

import functools
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled

# Complex numbers after each row: rows a power of two apart would fight over the same cache sets.
PADDING = 8


@functools.cache
def _matrix(size: int, dtype: np.dtype[Any]) -> Array:
    j = np.arange(size)[:, None]
    angle = 2 * np.pi * np.minimum(j, size - j) * np.arange(size) / size
    return np.where(j > size // 2, np.sin(angle), np.cos(angle)).astype(dtype)


def convolve(pair_kx: Array, spare_kx: Array, kernel_xyzmn: Array, repeats: int) -> None:
    """Replace pair[k] by Σ_R exp(-ik·R) kernel[R] Σ_k' exp(ik'·R) pair[k'].

    The axis x runs over (μ, s, ν) and the padding. The kernel depends on μ and ν, and is the same
    for the `repeats` values of s. `spare_kx` is scratch space of the same shape.
    """
    size = kernel_xyzmn.shape[:3]
    real = kernel_xyzmn.dtype
    source, target = (array.view(real).reshape(*size, -1) for array in (pair_kx, spare_kx))
    for back in (False, True):
        for axis, n in enumerate(size):
            matrix = np.ascontiguousarray(_matrix(n, real).T if back else _matrix(n, real))
            np.matmul(matrix, np.moveaxis(source, axis, 2), out=np.moveaxis(target, axis, 2))
            source, target = target, source
        if not back:
            _modulate(source, kernel_xyzmn, repeats)


@compiled
def _butterflies(wave_xyzr: Array, rows_2i: Array, back: bool) -> None:
    """Convert rows from (cosine, sine) to the frequencies (+j, -j) in place, or `back`.

    It is done along each axis, for the eight rows (±x, ±y, ±z) whose indices `rows_2i` has.
    """
    for axis in range(3):
        for corner in range(8):
            paired = rows_2i[0, axis] != rows_2i[1, axis]
            if not paired or corner >> axis & 1 or not _distinct(rows_2i, corner):
                continue
            plus = _row(wave_xyzr, rows_2i, corner)
            minus = _row(wave_xyzr, rows_2i, corner | 1 << axis)
            for r in range(len(plus) // 2):
                a = plus[2 * r]
                b = plus[2 * r + 1]
                c = minus[2 * r]
                d = minus[2 * r + 1]
                if back:
                    plus[2 * r] = a + c
                    plus[2 * r + 1] = b + d
                    minus[2 * r] = b - d
                    minus[2 * r + 1] = c - a
                else:
                    plus[2 * r] = a - d
                    plus[2 * r + 1] = b + c
                    minus[2 * r] = a + d
                    minus[2 * r + 1] = b - c


@compiled
def _distinct(rows_2i: Array, corner: int) -> bool:
    """Whether a corner (±x, ±y, ±z) is a row of its own. At j = 0 and j = n/2 it repeats one."""
    for axis in range(3):
        if corner >> axis & 1 and rows_2i[0, axis] == rows_2i[1, axis]:
            return False
    return True


@compiled
def _row(array: Array, rows_2i: Array, corner: int) -> Array:
    return array[rows_2i[corner & 1, 0], rows_2i[corner >> 1 & 1, 1], rows_2i[corner >> 2, 2]]


@compiled
def _modulate(parts_xyzr: Array, kernel_xyzmn: Array, repeats: int) -> None:
    """Multiply the cosine and sine transform by the kernel, in place."""
    nx, ny, nz, points, width = kernel_xyzmn.shape
    rows_2i = np.empty((2, 3), np.int64)
    used = 2 * points * repeats * width
    doubled = np.empty(2 * width, kernel_xyzmn.dtype)
    for x in range(nx // 2 + 1):
        for y in range(ny // 2 + 1):
            for z in range(nz // 2 + 1):
                rows_2i[0, 0] = x
                rows_2i[0, 1] = y
                rows_2i[0, 2] = z
                rows_2i[1, 0] = -x % nx
                rows_2i[1, 1] = -y % ny
                rows_2i[1, 2] = -z % nz
                _butterflies(parts_xyzr, rows_2i, False)
                for corner in range(8):
                    if _distinct(rows_2i, corner):
                        row = _row(parts_xyzr, rows_2i, corner)[:used].reshape(
                            points, repeats, 2 * width
                        )
                        factor_mn = _row(kernel_xyzmn, rows_2i, corner)
                        for m in range(points):
                            for n in range(width):
                                doubled[2 * n] = doubled[2 * n + 1] = factor_mn[m, n]
                            for s in range(repeats):
                                for n in range(2 * width):
                                    row[m, s, n] *= doubled[n]
                _butterflies(parts_xyzr, rows_2i, True)
