"""Regular k-grids, and sets of points reduced by symmetry."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.symmetry.operations import Operation, Symmetry
from gwase.storage.keys import point_name


def fold(k: Array) -> Array:
    """The equivalent points with coordinates in (-1/2, 1/2]."""
    return k - np.ceil(k - 0.5 - 1e-9)


@dataclass(frozen=True)
class Grid:
    """A regular grid of the fractional k-points (index + shift) / size."""

    size: tuple[int, ...]
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __len__(self) -> int:
        return int(np.prod(self.size))

    def __str__(self) -> str:
        return "×".join(map(str, self.size)) + (" shifted" if any(self.shift) else "")

    def as_keyword(self) -> list[int] | dict[str, list[Any]]:
        """The value of `kpts` that gives this grid."""
        size = list(self.size)
        return {"size": size, "shift": list(self.shift)} if any(self.shift) else size

    as_key = as_keyword

    @cached_property
    def points(self) -> Array:
        return fold((np.indices(self.size).reshape(3, -1).T + self.shift) / np.array(self.size))

    @cached_property
    def transfers(self) -> "Grid":
        """The grid of the differences q = k - k'."""
        return Grid(self.size)

    def index(self, k: Array) -> Array:
        """The position of each k in `points`, and -1 for one off the grid."""
        steps = k * np.array(self.size) - self.shift
        whole = np.rint(steps).astype(np.int64)
        position = np.ravel_multi_index(tuple(np.moveaxis(whole, -1, 0)), self.size, mode="wrap")
        return np.where(abs(steps - whole).max(axis=-1) < 1e-6, position, -1)

    def images(self, symmetry: Symmetry) -> list[Array]:
        """The points of each distinct image of the grid under the group, its own first."""
        found: dict[bytes, Array] = {}
        for op in symmetry:
            point_ki = fold(self.points @ op.matrix.T)
            found.setdefault(np.sort(_keys(point_ki)).tobytes(), point_ki)
        return list(found.values())

    def subgroup(self, symmetry: Symmetry) -> Symmetry:
        """The operations that map the grid onto itself."""
        corners_ki = (np.eye(4, 3) + self.shift) / np.array(self.size)
        image_gki = corners_ki @ symmetry.matrices.swapaxes(1, 2)
        return symmetry.subgroup(self.index(image_gki).min(axis=1) >= 0)


class KPointSet:
    """Fractional wave vectors with weights: the rule for a sum over the zone, or a part of it."""

    def __init__(self, point_ki: Array, weight_k: Array | None = None) -> None:
        """If no weights are given, all points get the same one, and these add up to 1."""
        self.point_ki = point_ki
        self.weight_k = np.ones(len(point_ki)) / len(point_ki) if weight_k is None else weight_k

    def __getitem__(self, chosen_k: Array) -> "KPointSet":
        return KPointSet(self.point_ki[chosen_k], self.weight_k[chosen_k])

    def as_key(self) -> str:
        return point_name(self.point_ki)

    def times(self, factor_k: Array | float) -> "KPointSet":
        """The same points, with a factor of the integrand taken into their weights."""
        return KPointSet(self.point_ki, factor_k * self.weight_k)

    def reduced(self, group: Symmetry) -> "KPointSet":
        """Keep one point of each star, with the weight of the whole star.

        The points are taken as offsets, as in `vector_stars`.
        """
        stars = vector_stars(self.point_ki, group, self.weight_k)
        return KPointSet(self.point_ki[stars.chosen_p], stars.weight_p)

    def symmetrized(self, group: Symmetry) -> "KPointSet":
        """Give each point the mean weight of its star, with the points taken as offsets."""
        stars = vector_stars(self.point_ki, group, self.weight_k)
        return KPointSet(self.point_ki, (stars.weight_p / stars.count_p)[stars.star_k])


class Stars(KPointSet):
    """A set whose points a group sorts into stars, up to reciprocal lattice vectors.

    Axis p runs over the stars, each of which has one irreducible point. `len` counts the stars.
    """

    def __init__(self, point_ki: Array, symmetry: Symmetry, weight_k: Array | None = None) -> None:
        super().__init__(point_ki, weight_k)
        self.symmetry = symmetry
        self._keys, self._first = np.unique(_keys(point_ki), return_index=True)
        lowest_k = np.full(len(point_ki), len(point_ki))
        # The number of the operation that takes each point to the irreducible one of its star.
        self.number_k = np.zeros(len(point_ki), int)
        for number, op in enumerate(symmetry):
            image_k = self.find(point_ki @ op.matrix.T)
            better = (image_k >= 0) & (image_k < lowest_k)
            lowest_k[better] = image_k[better]
            self.number_k[better] = number
        self.chosen_p, self.star_k, self.count_p = np.unique(
            lowest_k, return_inverse=True, return_counts=True
        )
        self.irreducible_pi = point_ki[self.chosen_p]
        uniform_p = self.count_p / len(point_ki)
        self.weight_p: Array = uniform_p if weight_k is None else np.bincount(self.star_k, weight_k)

    def __len__(self) -> int:
        return len(self.chosen_p)

    def find(self, point_ki: Array) -> Array:
        """The position in the set of each given point or its equivalent, and -1 if it is absent."""
        keys = _keys(point_ki)
        slots = np.searchsorted(self._keys, keys) % len(self._keys)
        return np.where(self._keys[slots] == keys, self._first[slots], -1)

    def operation(self, k: int) -> Operation:
        """The operation that takes the irreducible point of its star to point number k."""
        return self.symmetry.operations[self.number_k[k]].inverse


def vector_stars(vector_ki: Array, group: Symmetry, weight_k: Array | None = None) -> Stars:
    """The stars of offsets, which count as distinct even if a reciprocal lattice vector apart."""
    return Stars(vector_ki / (4 * abs(vector_ki).max() + 1e-9), group, weight_k)


def orbit_keys(point_ki: Array, symmetry: Symmetry) -> tuple[Array, Array]:
    """A key that each point shares with its images, and the number of an operation for each.

    That operation takes the point to the image from which the key is made.
    """
    key_gk = _keys(point_ki @ symmetry.matrices.swapaxes(1, 2))
    return key_gk.min(axis=0), key_gk.argmin(axis=0)


def _keys(point_ki: Array) -> Array:
    """An integer for each point that is the same for points a reciprocal lattice vector apart."""
    # The odd offset keeps simple fractions away from the edges of the bins.
    bins = np.floor(point_ki * 2**20 + 0.3819).astype(np.int64) % 2**20
    return bins @ np.array([2**40, 2**20, 1])
