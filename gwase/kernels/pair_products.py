"""The product of two sets of states in real space, fused with its pruned transform."""

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled
from gwase.kernels.lines import LINE_BYTES, aligned, lanes, load, store, times_i
from gwase.kernels.transform import (
    START,
    InBox,
    Shape,
    Tables,
    along_an_axis,
    to_waves,
    wave_box,
    work_space,
)

_BRAS = 4  # that meet a line of kets at a time: their planes then stay in the second-level cache
_PIECE = 256  # points, whose lines stay in the first-level cache


def pair_sums(bras: InBox, kets: InBox, miller_jGi: Array) -> Array:
    """Return Σ_r Σ_s conj(bra_n) ket_m exp(iG·r) as [G, n, m].

    The kets fall into equal groups j, each of which has G-vectors of its own.
    """
    dtype = kets.value_bxyzsl.dtype
    shape = kets.value_bxyzsl.shape[1:4]
    widths, place_x = wave_box(np.ascontiguousarray(miller_jGi).reshape(-1, 3), shape)
    place_jG = place_x.reshape(miller_jGi.shape[:2])
    sum_Gnm = np.empty((place_jG.shape[1], len(bras), len(kets)), dtype)
    _pair_sums(
        bras.value_bxyzsl,
        bras.columns.start,
        kets.value_bxyzsl.reshape(-1),
        kets.columns.start,
        place_jG,
        widths,
        to_waves(shape, widths, 1, dtype),
        work_space(shape, widths, _BRAS, dtype),
        sum_Gnm,
    )
    return sum_Gnm


def chosen_products(wave_xsr: Array, pair_l2: Array, shape: Shape) -> InBox:
    """Σ_s conj(wave[x]) wave[x'] for the pairs (x, x') of one line."""
    value_rl = aligned((wave_xsr.shape[2], lanes(wave_xsr.dtype)), wave_xsr.dtype)
    _chosen_products(
        wave_xsr, np.ascontiguousarray(np.resize(pair_l2, (value_rl.shape[1], 2))), value_rl
    )
    return InBox(value_rl.reshape(1, *shape, 1, -1), range(len(pair_l2)))


@compiled
def _chosen_products(wave_xsr: Array, pair_l2: Array, value_rl: Array) -> None:
    piece_r = np.empty(_PIECE, value_rl.dtype)
    for start in range(0, len(value_rl), _PIECE):
        length = min(_PIECE, len(value_rl) - start)
        for lane in range(len(pair_l2)):
            piece_r[:] = 0
            for s in range(wave_xsr.shape[1]):
                bra_r, ket_r = (
                    wave_xsr[pair_l2[lane, 0], s, start:],
                    wave_xsr[pair_l2[lane, 1], s, start:],
                )
                for r in range(length):
                    piece_r[r] += bra_r[r].conjugate() * ket_r[r]
            for r in range(length):
                value_rl[np.uint64(start + r), lane] = piece_r[r]


def add_squares(functions: InBox, sum_r: Array) -> None:
    """Add Σ |f(r)|² of all the functions, with the zeros that fill their last line."""
    for value_xyzsl in functions.value_bxyzsl:
        _add_squares(value_xyzsl.reshape(len(sum_r), -1).view(value_xyzsl.real.dtype), sum_r)


@compiled
def _add_squares(part_rx: Array, sum_r: Array) -> None:
    for r in range(len(sum_r)):
        total = 0.0
        for x in range(part_rx.shape[1]):
            total += part_rx[r, x] * part_rx[r, x]
        sum_r[r] += total


@compiled
def _pair_sums(
    bra_bxyzsl: Array,
    first_bra: int,
    kets: Array,
    first_ket: int,
    place_jG: Array,
    widths: Shape,
    tables: Tables,
    space: tuple[Array, ...],
    sum_Gnm: Array,
) -> None:
    waves, planes, plane, row = space
    along_x, along_y, along_z = tables
    u, v, w = widths
    _, nx, ny, nz, spinors, width = bra_bxyzsl.shape
    _, bra_count, ket_count = sum_Gnm.shape
    bras = bra_bxyzsl.reshape(-1)
    block = nx * ny * nz * spinors  # lines
    for ket_block in range(first_ket // width, (first_ket + ket_count - 1) // width + 1):
        n = 0
        while n < bra_count:
            bra_block, lane = divmod(first_bra + n, width)
            count = min(_BRAS, width - lane, bra_count - n)
            for x in range(nx):
                for y in range(ny):
                    line = (x * ny + y) * nz * spinors
                    bra = (bra_block * block + line) * width + lane
                    _products(bras, bra, count, kets, ket_block * block + line, spinors, row, nz)
                    along_an_axis(along_z, count, row, START, nz, plane, y * w * count, w)
                along_an_axis(along_y, w * count, plane, START, ny, planes, x * v * w * count, v)
            along_an_axis(along_x, v * w * count, planes, START, nx, waves, START, u)
            _gather(waves, place_jG, n, count, ket_block * width - first_ket, sum_Gnm)
            n += count


@compiled
def _products(
    bras: Array, bra: int, count: int, kets: Array, ket: int, spinors: int, row: Array, length: int
) -> None:
    """Form Σ_s conj(bra) ket along one row, for `count` bras and a line of kets."""
    width = LINE_BYTES // bras.itemsize
    for z in range(length):
        up = load(kets, ket + z * spinors)
        turned_up = times_i(up)
        first = bra + z * spinors * width
        if spinors == 1:
            for n in range(count):
                a = bras[np.uint64(first + n)]
                store(row, z * count + n, a.real * up - a.imag * turned_up)
        else:
            down = load(kets, ket + 2 * z + 1)
            turned_down = times_i(down)
            for n in range(count):
                a, b = bras[np.uint64(first + n)], bras[np.uint64(first + width + n)]
                product = a.real * up - a.imag * turned_up + b.real * down - b.imag * turned_down
                store(row, z * count + n, product)


@compiled
def _gather(waves: Array, place_jG: Array, n: int, count: int, m: int, sum_Gnm: Array) -> None:
    """Copy the sums of the bras from n on out of the wave box, whose first lane is the ket m."""
    width = LINE_BYTES // waves.itemsize
    group = sum_Gnm.shape[2] // len(place_jG)
    start, end = max(m, 0), min(m + width, sum_Gnm.shape[2])
    while start < end:
        j = start // group
        stop = min((j + 1) * group, end)
        for G in range(place_jG.shape[1]):
            for bra in range(count):
                lane = np.uint64((place_jG[j, G] * count + bra) * width + start - m)
                for ket in range(np.uint64(stop - start)):
                    sum_Gnm[G, np.uint64(n + bra), np.uint64(start) + ket] = waves[lane + ket]
        start = stop
