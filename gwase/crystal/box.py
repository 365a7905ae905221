"""The fewest points of the cell on which products of plane waves do not alias."""

import functools
from itertools import product

import numpy as np
import scipy.fft
from ase.geometry import minkowski_reduce

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.kernels.plane_waves import mapped_indices
from gwase.kernels.transform import multiply, to_box, transform_flops

_HALF_OF_NEIGHBOURS = np.array(list(product((-1, 0, 1), repeat=3)))[14:]


class Box:
    """A real-space grid on which the sum of exp(iG·r) vanishes for every G ≠ 0 within `radius`.

    The G for which it does not vanish form a lattice, so only that lattice's shortest vector must
    exceed the radius. In an oblique cell this takes far fewer points than a box that encloses the
    sphere. The edges are the shortest lattice vectors, whatever the crystal's cell, and the
    transforms run along them.
    """

    def __init__(self, crystal: Crystal, radius: float) -> None:
        self._axes_ii, self.shape = _choose(
            tuple(crystal.cell.ravel().tolist()), float(radius) * (1 + 1e-6)
        )
        self._length_i = np.linalg.norm(self._axes_ii @ crystal.cell, axis=1)
        self.points = int(np.prod(self.shape))

    @property
    def name(self) -> str:
        """A name that differs between boxes whose points are numbered differently."""
        return "_".join(map(str, (*self.shape, *self._axes_ii.ravel())))

    def indices(self, miller_Gi: Array) -> Array:
        """Convert Miller indices of the crystal to those along the edges of the box."""
        return mapped_indices(miller_Gi, self._axes_ii, np.zeros(3, int))

    def extent(self, radius: float) -> Array:
        """How far a sphere in reciprocal space reaches along each axis of `indices`."""
        return (1 + 1e-8) * radius * self._length_i / (2 * np.pi)

    def positions(self, point_m: Array) -> Array:
        """The fractional coordinates in the crystal of the box's points with these flat indices."""
        return (np.column_stack(np.unravel_index(point_m, self.shape)) / self.shape) @ self._axes_ii

    def values(self, value_Gn: Array, miller_Gi: Array) -> Array:
        """f[x, y, z, ...] = Σ_G value[G, ...] exp(iG·r)."""
        return to_box(value_Gn, self.indices(miller_Gi), self.shape)

    def coefficients(self, value_xyz: Array, miller_Gi: Array) -> Array:
        """The Fourier coefficients of f: the mean of f exp(-iG·r) over the last three axes."""
        transform = scipy.fft.fftn(value_xyz, axes=(-3, -2, -1), norm="forward")
        return transform[(..., *(self.indices(miller_Gi) % self.shape).T)]

    def multiply(self, field_xyz: Array, value_Gn: Array, miller_Gi: Array) -> Array:
        """The coefficients, on the same G-vectors, of a real field times each column."""
        return multiply(field_xyz, value_Gn, self.indices(miller_Gi))

    def flops(self, miller_Gi: Array) -> float:
        """The operation count of one transform between these G-vectors and the box."""
        return transform_flops(self.shape, self.indices(miller_Gi))


@functools.lru_cache(64)
def _choose(cell: tuple[float, ...], radius: float) -> tuple[Array, tuple[int, ...]]:
    """The edges, in lattice vectors, and the shape of the smallest box for this radius."""
    edge_ic, axes_ii = (np.asarray(x) for x in minkowski_reduce(np.reshape(cell, (3, 3))))
    # The shortest edge last, where the transforms do most of their work.
    order = np.argsort(-np.linalg.norm(edge_ic, axis=1).round(6), kind="stable")
    edge_ic = edge_ic[order]
    axes_ii = axes_ii[order].astype(np.int64)
    reciprocal_ic = 2 * np.pi * np.linalg.inv(edge_ic).T
    reach_i = radius * np.linalg.norm(edge_ic, axis=1) / (2 * np.pi)
    # With sizes above half the reach, only the 26 neighbours of the aliasing lattice can lie in the
    # sphere.
    least_i = np.maximum(reach_i / 2, radius / np.linalg.norm(reciprocal_ic, axis=1))
    sizes = [
        np.arange(int(least) + 1, int(max(least, reach)) + 2)
        for least, reach in zip(least_i, reach_i)
    ]
    shape_xi = np.stack(np.meshgrid(*sizes, indexing="ij"), axis=-1).reshape(-1, 3)
    for neighbour_i in _HALF_OF_NEIGHBOURS:
        shape_xi = shape_xi[
            np.linalg.norm((shape_xi * neighbour_i) @ reciprocal_ic, axis=1) > radius
        ]
    return axes_ii, tuple(shape_xi[shape_xi.prod(axis=1).argmin()].tolist())
