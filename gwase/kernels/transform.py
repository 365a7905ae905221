"""Pruned Fourier transforms between a sphere of G-vectors and a box, many functions at a time.

The axes are short and only half filled with waves, so the plain sum along each is faster than an
FFT. The functions lie side by side in the lines of `kernels/lines.py`. A "wave box" has the
coefficients of all G up to a half-width h along each axis, with G at the index G mod (2h + 1).
"""

import functools
import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled
from gwase.kernels.lines import LINE_BYTES, aligned, lanes, load, store, times_i, zero

Shape = tuple[int, ...]
Tables = tuple[Array, Array, Array]  # one `phase_table` for each axis
START = np.int64(0)  # of an array. For a literal 0, numba would compile a function once more.


@functools.cache
def phase_table(outputs: int, inputs: int, period: int, sign: int, dtype: Any) -> Array:
    """The cosines and sines of 2π sign p g / period, in the order in which they are used.

    The axes are [p // 2, g - 1, cosine or sine, p % 2], for p and g up to half their counts.
    """
    p = np.arange(outputs // 4 + 1)[:, None, None] * 2 + np.arange(2)
    g = np.arange(1, inputs // 2 + 1)[:, None]
    angle = sign * 2 * np.pi * p * g / period
    share = np.where(2 * g == inputs, 0.5, 1)  # an input that is its own mirror image comes twice
    table = np.stack([share * np.cos(angle), np.sin(angle)], axis=2)
    return table.reshape(len(p), len(g), 4).astype(np.finfo(dtype).dtype)


@compiled
def along_an_axis(
    table: Array,
    count: int,
    source: Array,
    start: int,
    inputs: int,
    target: Array,
    begin: int,
    outputs: int,
) -> None:
    """Transform the lines source[start + g count + j] into target[begin + p count + j], j < count.

        f(±p) = c(0) + Σ_g>0 cos(pgθ) [c(g) + c(-g)] ± i sin(pgθ) [c(g) - c(-g)]

    takes a quarter of the products of a complex matrix. Two p at a time fill the registers.
    """
    for j in range(count):
        for t in range(len(table)):
            even = next_even = load(source, start + j)
            odd = next_odd = zero(source)
            for g in range(table.shape[1]):
                plus = load(source, start + j + (g + 1) * count)
                minus = load(source, start + j + (inputs - 1 - g) * count)
                even += table[t, g, 0] * (plus + minus)
                next_even += table[t, g, 1] * (plus + minus)
                odd += table[t, g, 2] * (plus - minus)
                next_odd += table[t, g, 3] * (plus - minus)
            p = 2 * t
            if p:
                store(target, begin + j + (outputs - p) * count, even - times_i(odd))
            store(target, begin + j + p * count, even + times_i(odd))
            if 2 * (p + 1) <= outputs:
                store(target, begin + j + (outputs - p - 1) * count, next_even - times_i(next_odd))
                store(target, begin + j + (p + 1) * count, next_even + times_i(next_odd))


@compiled
def wave_box(miller_Gi: Array, shape: Shape) -> tuple[tuple[int, int, int], Array]:
    """The shape of the wave box that holds these G-vectors, and the flat position of each.

    It is no wider than the box of points, on which waves that lie a period apart are the same.
    """
    x = y = z = 0
    for G in range(len(miller_Gi)):
        x = max(x, abs(miller_Gi[G, 0]))
        y = max(y, abs(miller_Gi[G, 1]))
        z = max(z, abs(miller_Gi[G, 2]))
    widths = (min(2 * x + 1, shape[0]), min(2 * y + 1, shape[1]), min(2 * z + 1, shape[2]))
    place_G = np.zeros(len(miller_Gi), np.int64)
    for axis in range(3):
        width = widths[axis]
        for G in range(len(miller_Gi)):
            g = miller_Gi[G, axis]
            g += width * (g < 0)
            place_G[G] = place_G[G] * width + (g if 0 <= g < width else g % width)
    return widths, place_G


@functools.cache
def to_points(shape: Shape, widths: Shape, dtype: Any) -> Tables:
    """The tables of f(r) = Σ_G c(G) exp(iG·r)."""
    x, y, z = (phase_table(n, width, n, 1, dtype) for n, width in zip(shape, widths))
    return x, y, z


@functools.cache
def to_waves(shape: Shape, widths: Shape, sign: int, dtype: Any) -> Tables:
    """The tables of c(G) = Σ_r f(r) exp(sign iG·r)."""
    x, y, z = (phase_table(width, n, n, sign, dtype) for n, width in zip(shape, widths))
    return x, y, z


def work_space(shape: Shape, widths: Shape, count: int, dtype: Any) -> tuple[Array, ...]:
    """Flat arrays for `count` lines at each point, on their way between a wave box and a box.

    They are the wave box, the planes [x, wave y, wave z], one plane [y, wave z], and one row [z].
    """
    sizes = (math.prod(widths), shape[0] * widths[1] * widths[2], shape[1] * widths[2], shape[2])
    end_j = list(accumulate((size * count * lanes(dtype) for size in sizes), initial=0))
    whole = aligned((end_j[-1],), dtype)
    return tuple(whole[start:stop] for start, stop in pairwise(end_j))


@dataclass(frozen=True, eq=False)
class InBox:
    """Functions on the points of a box, in blocks b of as many as a line has lanes l.

    `columns` says which of them count, along (b, l).
    """

    value_bxyzsl: Array
    columns: range

    @classmethod
    def of(cls, value_xyzsn: Array) -> "InBox":
        count, width = value_xyzsn.shape[4], lanes(value_xyzsn.dtype)
        value_bxyzsl = aligned(
            (-(-count // width), *value_xyzsn.shape[:4], width), value_xyzsn.dtype
        )
        value_bxyzsl[-1] = 0
        for value_xyzsl, start in zip(value_bxyzsl, range(0, count, width)):
            value_xyzsl[..., : count - start] = value_xyzsn[..., start : start + width]
        return cls(value_bxyzsl, range(count))

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, part: slice) -> "InBox":
        return replace(self, columns=self.columns[part])


def in_box(value_Gsn: Array, miller_Gi: Array, shape: Shape) -> InBox:
    """f(r) = Σ_G value[G] exp(iG·r), for each s and n."""
    dtype = value_Gsn.dtype
    _, spinors, count = value_Gsn.shape
    widths, place_G = wave_box(np.ascontiguousarray(miller_Gi), shape)
    out = aligned((-(-count // lanes(dtype)), *shape, spinors, lanes(dtype)), dtype)
    tables = to_points(shape, widths, dtype)
    space = work_space(shape, widths, spinors, dtype)
    _expand(np.ascontiguousarray(value_Gsn), place_G, widths, shape, tables, space, out.reshape(-1))
    return InBox(out, range(count))


def to_box(value_Gn: Array, miller_Gi: Array, shape: Shape) -> Array:
    """f[x, y, z, ...] = Σ_G value[G, ...] exp(iG·r)."""
    found = in_box(value_Gn.reshape(len(value_Gn), 1, -1), miller_Gi, shape)
    value_xyzn = np.moveaxis(found.value_bxyzsl, 0, 4).reshape(*shape, -1)[..., : len(found)]
    return np.ascontiguousarray(value_xyzn).reshape(*shape, *value_Gn.shape[1:])


def multiply(field_xyz: Array, value_Gn: Array, miller_Gi: Array) -> Array:
    """The coefficients, on the same sphere, of a real field times each column.

    A field with a last axis (V, Bx, By, Bz) is V + B·σ, and acts on columns over (s, n).
    """
    shape, dtype = field_xyz.shape[:3], value_Gn.dtype
    spinors = 1 if field_xyz.ndim == 3 else 2
    value_Gsn = np.ascontiguousarray(value_Gn).reshape(
        len(value_Gn), spinors, value_Gn[0].size // spinors
    )
    widths, place_G = wave_box(np.ascontiguousarray(miller_Gi), shape)
    tables = to_points(shape, widths, dtype) + to_waves(shape, widths, -1, dtype)
    field_xyzc = np.multiply(field_xyz, 1 / math.prod(shape), dtype=tables[0].dtype, order="C")
    image_Gsn = np.empty_like(value_Gsn)
    space = work_space(shape, widths, spinors, dtype)
    _multiply(value_Gsn, place_G, widths, field_xyzc.reshape(*shape, -1), tables, space, image_Gsn)
    return image_Gsn.reshape(value_Gn.shape)


def transform_flops(shape: Shape, miller_Gi: Array) -> float:
    """The operation count of one complex function's transform from the sphere, along x first."""
    x, y, z = shape
    u, v, w = wave_box(np.ascontiguousarray(miller_Gi), shape)[0]
    return 2.0 * float(x * u * v * w + x * y * v * w + x * y * z * w)


@compiled
def _scatter(value_Gsn: Array, first: int, place_G: Array, waves: Array) -> None:
    """Fill the wave box with one block of columns, from the column `first` on."""
    _, spinors, count = value_Gsn.shape
    width = LINE_BYTES // waves.itemsize
    for position in range(len(waves) // width):
        store(waves, position, zero(waves))
    for G in range(len(place_G)):
        for s in range(spinors):
            lane = np.uint64((place_G[G] * spinors + s) * width)
            for n in range(np.uint64(min(width, count - first))):
                waves[lane + n] += value_Gsn[G, s, np.uint64(first) + n]


@compiled
def _expand(
    value_Gsn: Array,
    place_G: Array,
    widths: Shape,
    shape: Shape,
    tables: Tables,
    space: tuple[Array, ...],
    out: Array,
) -> None:
    waves, planes, plane, _ = space
    along_x, along_y, along_z = tables
    (u, v, w), (nx, ny, nz) = widths, shape
    spinors = value_Gsn.shape[1]
    row = 0
    for first in range(0, value_Gsn.shape[2], LINE_BYTES // waves.itemsize):
        _scatter(value_Gsn, first, place_G, waves)
        along_an_axis(along_x, v * w * spinors, waves, START, u, planes, START, nx)
        for x in range(nx):
            along_an_axis(along_y, w * spinors, planes, x * v * w * spinors, v, plane, START, ny)
            for y in range(ny):
                along_an_axis(along_z, spinors, plane, y * w * spinors, w, out, row, nz)
                row += nz * spinors


@compiled
def _multiply(
    value_Gsn: Array,
    place_G: Array,
    widths: Shape,
    field_xyzc: Array,
    tables: tuple[Array, ...],
    space: tuple[Array, ...],
    image_Gsn: Array,
) -> None:
    """Take each row to real space, multiply it by the field, and take it back."""
    waves, planes, plane, row = space
    along_x, along_y, along_z, back_x, back_y, back_z = tables
    u, v, w = widths
    nx, ny, nz, _ = field_xyzc.shape
    _, spinors, count = value_Gsn.shape
    width = LINE_BYTES // waves.itemsize
    for first in range(0, count, width):
        _scatter(value_Gsn, first, place_G, waves)
        along_an_axis(along_x, v * w * spinors, waves, START, u, planes, START, nx)
        for x in range(nx):
            along_an_axis(along_y, w * spinors, planes, x * v * w * spinors, v, plane, START, ny)
            for y in range(ny):
                along_an_axis(along_z, spinors, plane, y * w * spinors, w, row, START, nz)
                if spinors == 1:
                    for z in range(nz):
                        store(row, z, field_xyzc[x, y, z, 0] * load(row, z))
                else:
                    _times_spin_field(field_xyzc[x, y], row)
                along_an_axis(back_z, spinors, row, START, nz, plane, y * w * spinors, w)
            along_an_axis(back_y, w * spinors, plane, START, ny, planes, x * v * w * spinors, v)
        along_an_axis(back_x, v * w * spinors, planes, START, nx, waves, START, u)
        for G in range(len(place_G)):
            for s in range(spinors):
                lane = np.uint64((place_G[G] * spinors + s) * width)
                for n in range(np.uint64(min(width, count - first))):
                    image_Gsn[G, s, np.uint64(first) + n] = waves[lane + n]


@compiled
def _times_spin_field(field_zc: Array, row: Array) -> None:
    """Multiply a row of spinors by V + B·σ."""
    for z in range(len(field_zc)):
        v, bx, by, bz = field_zc[z, 0], field_zc[z, 1], field_zc[z, 2], field_zc[z, 3]
        up, down = load(row, 2 * z), load(row, 2 * z + 1)
        store(row, 2 * z, (v + bz) * up + bx * down - by * times_i(down))
        store(row, 2 * z + 1, (v - bz) * down + bx * up + by * times_i(up))
