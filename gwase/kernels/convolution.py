"""Cyclic convolution over a k-grid with a kernel whose Fourier transform is real."""

import math

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled
from gwase.kernels.lines import LINE_BYTES, aligned, lanes, load, store
from gwase.kernels.transform import START, Shape, along_an_axis, to_waves

# Complex numbers after each row: rows a power of two apart would fight over the same cache sets.
PADDING = 8


def convolve(pair_kx: Array, kernel_xyzmn: Array, repeats: int) -> None:
    """Replace pair[k] by Σ_R exp(-ik·R) kernel[R] Σ_k' exp(ik'·R) pair[k'].

    The axis x runs over (μ, s, ν) and the padding, and must fill whole lines. The kernel depends on
    μ and ν, and is the same for the `repeats` values of s.
    """
    size, dtype = kernel_xyzmn.shape[:3], pair_kx.dtype
    rows, columns = kernel_xyzmn.shape[3:]
    m, _, n = np.unravel_index(np.arange(rows * repeats * columns), (rows, repeats, columns))
    place_x = np.pad(m * columns + n, (0, -len(m) % lanes(dtype))).astype(np.uint64)
    tables = to_waves(size, size, 1, dtype) + to_waves(size, size, -1, dtype)
    first, second = aligned((2, math.prod(size) * lanes(dtype)), dtype)
    kernel_Rx = kernel_xyzmn.reshape(math.prod(size), -1)
    _convolve(pair_kx.reshape(-1), kernel_Rx, place_x, size, tables, first, second)


@compiled
def _convolve(
    pairs: Array,
    kernel_Rx: Array,
    place_x: Array,
    size: Shape,
    tables: tuple[Array, ...],
    first: Array,
    second: Array,
) -> None:
    """Take one line of all k-points at a time, which stays in the cache all the way."""
    width = LINE_BYTES // pairs.itemsize
    points = len(kernel_Rx)
    stride = len(pairs) // width // points
    parts = second.view(kernel_Rx.dtype)
    for line in range(len(place_x) // width):
        for k in range(points):
            store(first, k, load(pairs, k * stride + line))
        _transform(tables[0], tables[1], tables[2], size, first, second)
        for R in range(points):
            for lane in range(width):
                factor = kernel_Rx[R, place_x[np.uint64(line * width + lane)]]
                parts[np.uint64(2 * (R * width + lane))] *= factor
                parts[np.uint64(2 * (R * width + lane) + 1)] *= factor
        _transform(tables[3], tables[4], tables[5], size, second, first)
        for k in range(points):
            store(pairs, k * stride + line, load(first, k))


@compiled
def _transform(
    along_x: Array, along_y: Array, along_z: Array, size: Shape, source: Array, target: Array
) -> None:
    """Transform over the whole grid. The source is overwritten."""
    nx, ny, nz = size
    along_an_axis(along_x, ny * nz, source, START, nx, target, START, nx)
    for x in range(nx):
        along_an_axis(along_y, nz, target, x * ny * nz, ny, source, x * ny * nz, ny)
    for row in range(0, nx * ny * nz, nz):
        along_an_axis(along_z, START + 1, source, row, nz, target, row, nz)
