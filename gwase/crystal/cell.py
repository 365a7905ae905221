"""The crystal and its plane-wave spheres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.geometry import minkowski_reduce

from gwase.arrays import Array
from gwase.crystal.layer import Layer

# A shell of G-vectors that falls on the cutoff must be in or out as a whole, whatever the rounding.
_EDGE = 1 + 1e-8
_NEAR = 0.15  # the most strain, or move in fractions of the cell, between like structures


@dataclass(frozen=True, eq=False)
class Crystal:
    """Lattice vectors (rows, bohr), chemical symbols and fractional positions."""

    cell: Array
    symbols: tuple[str, ...]
    position_ai: Array
    open_axis: int | None = None  # the axis along which a layer is not periodic

    @cached_property
    def layer(self) -> Layer | None:
        """The geometry of the layer, or None for a bulk crystal."""
        if self.open_axis is None:
            return None
        vector_c = self.cell[self.open_axis]
        height = float(np.linalg.norm(vector_c))
        return Layer(self.open_axis, vector_c / height, height, self.position_ai[:, self.open_axis])

    @property
    def periodic_i(self) -> Array:
        """Whether the crystal is periodic along each axis."""
        return np.arange(3) != self.open_axis

    @property
    def dimension(self) -> int:
        return int(self.periodic_i.sum())

    @cached_property
    def span_xc(self) -> Array:
        """Orthonormal vectors that span the periodic directions."""
        return np.eye(3) if self.layer is None else np.linalg.qr(self.cell[self.periodic_i].T)[0].T

    @property
    def measure(self) -> float:
        """The volume of the cell, or its area if the crystal is a layer."""
        return self.volume / (self.layer.height if self.layer else 1)

    @cached_property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.cell)))

    @cached_property
    def reciprocal(self) -> Array:
        """Reciprocal lattice vectors as rows, with the 2π."""
        return 2 * np.pi * np.linalg.inv(self.cell).T

    def is_near(self, other: "Crystal") -> bool:
        """Whether another crystal has the same atoms, in nearly the same structure."""
        if (self.symbols, self.open_axis) != (other.symbols, other.open_axis):
            return False
        length_2i = np.linalg.norm([other.reciprocal, self.reciprocal], axis=2)
        strain_i = length_2i[0] / length_2i[1] - 1
        moved_ai = (other.position_ai - self.position_ai + 0.5) % 1 - 0.5
        return bool(abs(np.vstack([strain_i, moved_ai])[:, self.periodic_i]).max() < _NEAR)

    def extent(self, radius: float) -> Array:
        """How far a sphere in reciprocal space reaches along each fractional axis."""
        return _EDGE * radius * np.linalg.norm(self.cell, axis=1) / (2 * np.pi)

    def sphere(self, k: Array, cutoff: float) -> Array:
        """Miller indices of all G with |k+G|²/2 within the cutoff, shortest first."""
        reach = self.extent(np.sqrt(2 * cutoff))
        axes = [
            np.arange(np.ceil(-r - x), np.floor(r - x) + 1, dtype=np.int64)
            for r, x in zip(reach, k)
        ]
        miller_Gi = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        energy_G = 0.5 * np.square((miller_Gi + k) @ self.reciprocal).sum(axis=1)
        inside = np.flatnonzero(energy_G < cutoff * _EDGE)
        return miller_Gi[inside[np.argsort(energy_G[inside].round(9), kind="stable")]]

    def sphere_size(self, cutoff: float) -> float:
        """The mean number of plane waves within a cutoff."""
        return self.volume * (2 * cutoff) ** 1.5 / (6 * np.pi**2)


class MillerIndex:
    """A look-up table from the Miller indices of G-vectors to their positions in a list."""

    def __init__(self, miller_Gi: Array) -> None:
        self._low = miller_Gi.min(axis=0) - 1
        self._table = np.full(miller_Gi.max(axis=0) - self._low + 2, -1, np.int32)
        self._table[tuple((miller_Gi - self._low).T)] = np.arange(len(miller_Gi))

    def __call__(self, miller_Gi: Array) -> Array:
        """The position of each G-vector in the list, and -1 for those that it lacks."""
        offsets = tuple(np.moveaxis(miller_Gi - self._low, -1, 0))
        return self._table.ravel()[np.ravel_multi_index(offsets, self._table.shape, mode="clip")]


def integers(values: Array) -> Array:
    return np.rint(values).astype(np.int64)


def shortest_basis(vector_xy: Array) -> tuple[Array, Array]:
    """The Minkowski-reduced basis of two or three vectors, and the integer matrix to it."""
    count, components = vector_xy.shape
    padded_ic = np.zeros((3, 3))
    padded_ic[:count, :components] = vector_xy
    change_xx = np.asarray(minkowski_reduce(padded_ic, np.arange(3) < count)[1])[:count, :count]
    return change_xx @ vector_xy, change_xx
