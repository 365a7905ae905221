"""Pruned Fourier transforms between a sphere of G-vectors and a box, as real matrix products.

Along each axis exp(igθ) = cos(|g|θ) + i sign(g) sin(|g|θ). In that basis the transform matrix is
real, which halves the work, and many functions go at once along the last, contiguous axis. A "wave
box" holds the coefficient of cos(gθ) at index h + g and that of sin(gθ) at h - g, for the
half-width h.
"""

import functools
import math
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled

_COLUMNS = 32  # that a field multiplies at a time


@functools.cache
def wave_matrix(points: int, half: int, dtype: np.dtype[Any]) -> Array:
    """The transform along one axis, as cosines and sines [wave, point] up to |g| = `half`."""
    g = np.arange(-half, half + 1)[:, None]
    angle = 2 * np.pi * abs(g) * np.arange(points) / points
    return np.where(g < 0, np.sin(angle), np.cos(angle)).astype(dtype)


def wave_matrices(shape: tuple[int, ...], miller_Gi: Array, dtype: Any) -> list[Array]:
    """The `wave_matrix` of each axis of a box, wide enough for these G-vectors."""
    real = np.finfo(dtype).dtype
    return [
        wave_matrix(n, half, real)
        for n, half in zip(shape, _halves(np.ascontiguousarray(miller_Gi)))
    ]


@compiled
def _halves(miller_Gi: Array) -> tuple[int, int, int]:
    """The half-widths of the wave box: the largest |g| along each axis."""
    x = y = z = 0
    for g in miller_Gi:
        x = max(x, abs(g[0]))
        y = max(y, abs(g[1]))
        z = max(z, abs(g[2]))
    return x, y, z


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """An empty array that starts on a cache line, as the small matrix products need."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


@compiled
def corner(g: Array, number: int, shape: tuple[int, ...]) -> tuple[int, complex]:
    """The flat position in a wave box and the factor of one of the eight terms of exp(iG·r)."""
    position = 0
    factor = 1.0 + 0.0j
    for axis in range(3):
        step = abs(g[axis])
        if number >> axis & 1:
            step = -step
            factor = factor * 1j * np.sign(g[axis])
        position = position * shape[axis] + shape[axis] // 2 + step
    return position, factor


@compiled
def _scatter(value_Gn: Array, miller_Gi: Array, waves_Wn: Array, shape: tuple[int, ...]) -> None:
    factor = np.empty(1, waves_Wn.dtype)
    for G in range(len(miller_Gi)):
        for number in range(8):
            W, factor[0] = corner(miller_Gi[G], number, shape)
            weight = factor[0]
            if weight != 0:
                for n in range(value_Gn.shape[1]):
                    waves_Wn[W, n] += weight * value_Gn[G, n]


@compiled
def _gather(waves_Wn: Array, miller_Gi: Array, value_Gn: Array, shape: tuple[int, ...]) -> None:
    factor = np.empty(1, waves_Wn.dtype)
    for G in range(len(miller_Gi)):
        for number in range(8):
            W, factor[0] = corner(miller_Gi[G], number, shape)
            weight = factor[0]
            if weight != 0:
                for n in range(value_Gn.shape[1]):
                    value_Gn[G, n] += weight * waves_Wn[W, n]


def from_waves(waves_xyzn: Array, miller_Gi: Array) -> Array:
    """Σ_r f(r) exp(+iG·r), from the sums of f with cosines and sines."""
    count = waves_xyzn.shape[3]
    value_Gn = np.zeros((len(miller_Gi), count), waves_xyzn.dtype)
    _gather(
        waves_xyzn.reshape(-1, count),
        np.ascontiguousarray(miller_Gi),
        value_Gn,
        waves_xyzn.shape[:3],
    )
    return value_Gn


def _planes(value_Gn: Array, miller_Gi: Array, matrices: list[Array]) -> Array:
    """The transform along x alone, as real numbers [x, wave y, (wave z, n)]."""
    widths = tuple(len(matrix) for matrix in matrices)
    waves_Wn = np.zeros((math.prod(widths), value_Gn.shape[1]), value_Gn.dtype)
    _scatter(np.ascontiguousarray(value_Gn), np.ascontiguousarray(miller_Gi), waves_Wn, widths)
    real = waves_Wn.view(matrices[0].dtype).reshape(widths[0], -1)
    return (matrices[0].T @ real).reshape(matrices[0].shape[1], widths[1], -1)


@compiled
def _expand(planes: Array, along_y: Array, along_z: Array, lines: Array, out_xyzn: Array) -> None:
    """Complete the transform of `_planes` to real space, along y and z."""
    for x in range(len(planes)):
        np.dot(along_y.T, planes[x], lines.reshape(len(lines), -1))
        for y in range(len(lines)):
            np.dot(along_z.T, lines[y], out_xyzn[x, y])


@compiled
def _multiply(
    planes: Array, along_y: Array, along_z: Array, lines: Array, line: Array, field: Array
) -> None:
    """Take each plane to real space, multiply it by a scalar field, and take it back in place."""
    flat = lines.reshape(len(lines), -1)
    for x in range(len(planes)):
        np.dot(along_y.T, planes[x], flat)
        for y in range(len(lines)):
            np.dot(along_z.T, lines[y], line)
            for z in range(len(line)):
                value = field[x, y, z]
                for n in range(line.shape[1]):
                    line[z, n] *= value
            np.dot(along_z, line, lines[y])
        np.dot(along_y, flat, planes[x])


@compiled
def _multiply_spinors(
    planes: Array, along_y: Array, along_z: Array, lines: Array, line: Array, field: Array
) -> None:
    """Do as `_multiply` does, for spinors and the field V + B·σ."""
    flat = lines.reshape(len(lines), -1)
    half = line.shape[1] // 2
    for x in range(len(planes)):
        np.dot(along_y.T, planes[x], flat)
        for y in range(len(lines)):
            np.dot(along_z.T, lines[y], line)
            for z in range(len(line)):
                v, bx, by, bz = field[x, y, z]
                for n in range(0, half, 2):
                    up_re = line[z, n]
                    up_im = line[z, n + 1]
                    down_re = line[z, half + n]
                    down_im = line[z, half + n + 1]
                    line[z, n] = (v + bz) * up_re + bx * down_re + by * down_im
                    line[z, n + 1] = (v + bz) * up_im + bx * down_im - by * down_re
                    line[z, half + n] = (v - bz) * down_re + bx * up_re - by * up_im
                    line[z, half + n + 1] = (v - bz) * down_im + bx * up_im + by * up_re
            np.dot(along_z, line, lines[y])
        np.dot(along_y, flat, planes[x])


def to_box(value_Gn: Array, miller_Gi: Array, shape: tuple[int, ...]) -> Array:
    """f[x, y, z, ...] = Σ_G value[G, ...] exp(iG·r)."""
    flat_Gn = value_Gn.reshape(len(value_Gn), -1)
    matrices = wave_matrices(shape, miller_Gi, value_Gn.dtype)
    real = matrices[0].dtype
    width = 2 * flat_Gn.shape[1]
    out = aligned((*shape, width), real)
    lines = aligned((shape[1], len(matrices[2]), width), real)
    _expand(_planes(flat_Gn, miller_Gi, matrices), matrices[1], matrices[2], lines, out)
    return out.view(value_Gn.dtype).reshape(*shape, *value_Gn.shape[1:])


def multiply(field_xyz: Array, value_Gn: Array, miller_Gi: Array) -> Array:
    """The coefficients, on the same sphere, of a real field times each column.

    A field with a last axis (V, Bx, By, Bz) is V + B·σ, and acts on columns over (s, n).
    """
    shape = field_xyz.shape[:3]
    spinors, kernel = (1, _multiply) if field_xyz.ndim == 3 else (2, _multiply_spinors)
    along_x, along_y, along_z = matrices = wave_matrices(shape, miller_Gi, value_Gn.dtype)
    real = along_x.dtype
    value_Gsn = value_Gn.reshape(len(value_Gn), spinors, -1)
    result_Gsn = np.empty_like(value_Gsn)
    scaled = (field_xyz / math.prod(shape)).astype(real)
    for start in range(0, value_Gsn.shape[2], _COLUMNS // spinors):
        part = np.s_[:, :, start : start + _COLUMNS // spinors]
        block = value_Gsn[part].reshape(len(value_Gn), -1)
        width = 2 * block.shape[1]
        planes = _planes(block, miller_Gi, matrices)
        lines = aligned((shape[1], len(along_z), width), real)
        line = aligned((shape[2], width), real)
        kernel(planes, along_y, along_z, lines, line, scaled)
        waves = (along_x @ planes.reshape(shape[0], -1)).view(value_Gn.dtype)
        image_Gx = from_waves(waves.reshape(*map(len, matrices), -1), -miller_Gi)
        result_Gsn[part] = image_Gx.reshape(len(value_Gn), spinors, -1)
    return result_Gsn.reshape(value_Gn.shape)


def transform_flops(shape: tuple[int, ...], miller_Gi: Array) -> float:
    """The operation count of one complex function's transform from the sphere, along x first."""
    x, y, z = shape
    u, v, w = (2 * half + 1 for half in _halves(np.ascontiguousarray(miller_Gi)))
    return 4.0 * float(x * u * v * w + x * y * v * w + x * y * z * w)
