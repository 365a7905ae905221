"""Ever finer points within the cell of one point of a grid."""

import functools

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import shortest_basis
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.kpoints import KPointSet
from gwase.crystal.zone.sampling import Sampling

# Thirds keep most points off the surface of the cell, where they are farthest from the centre.
PARTS = 3
_NEAREST = 1.33  # in mean steps: the 6 to 14 neighbours that share a face with a round cell
_ON_THE_SURFACE = 5e-3  # in mean steps, so that a slight strain moves no point off it


class Division:
    """The division of a grid point's cell into parts, and of any of the parts again.

    The `depth` of a part is the number of divisions that led to it.
    """

    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling
        self._parts = parts_of_a_cell(sampling, PARTS)
        self._by_group: dict[bytes, KPointSet] = {}

    def count(self, depth: int) -> int:
        """The number of parts of this depth that fill one cell."""
        return int(PARTS ** (self._sampling.crystal.dimension * depth))

    def edge(self, depth: int) -> float:
        """The edge of a cube, or in a layer of a square, as large as a part of this depth."""
        return self._sampling.spacing / PARTS**depth

    def __call__(self, group: Symmetry, depth: int) -> KPointSet:
        """Divide a part of this depth, and return the offsets and weights of the new parts.

        Only those are listed that `group`, the symmetry of the divided part, leaves distinct.
        """
        name = group.matrices.tobytes()
        if name not in self._by_group:
            self._by_group[name] = self._parts.reduced(group)
        parts = self._by_group[name]
        return KPointSet(parts.point_ki / PARTS**depth, parts.weight_k)


def grid_steps(sampling: Sampling, reach: int, metric_cc: Array | None = None) -> Array:
    """The vectors of up to `reach` of the grid's shortest steps along each periodic axis.

    The vectors are fractional. Which steps are shortest is judged after the map `metric_cc`, if one
    is given.
    """
    step_xi = sampling.cell.step_ii
    step_xc = step_xi @ sampling.crystal.reciprocal
    to_shortest = shortest_basis(step_xc if metric_cc is None else step_xc @ metric_cc)[1]
    dimension = len(step_xi)
    count_jx = np.indices((2 * reach + 1,) * dimension).reshape(dimension, -1).T - reach
    return count_jx @ to_shortest @ step_xi


@functools.lru_cache(16)
def nearest_steps(sampling: Sampling) -> Array:
    """The steps from a grid point to its neighbours, with opposite ones at opposite ends."""
    metric_cc = sampling.cell.rounding_cc
    step_ji = grid_steps(sampling, 2, metric_cc)
    length_j = np.linalg.norm(step_ji @ sampling.crystal.reciprocal @ metric_cc, axis=1)
    return step_ji[(length_j > 0) & (length_j < _NEAREST)]


def parts_of_a_cell(sampling: Sampling, parts: int) -> KPointSet:
    """The points of a grid `parts` times as fine that lie in the Wigner-Seitz cell of the origin.

    One on its surface is shared with the neighbours, which keeps the symmetry.
    """
    fine_ji = grid_steps(sampling, parts) / parts
    apart_jxi = fine_ji[:, None] - grid_steps(sampling, 2)
    distance_jx = np.linalg.norm(apart_jxi @ sampling.crystal.reciprocal, axis=2)
    nearest_j = distance_jx.min(axis=1) + _ON_THE_SURFACE * sampling.spacing
    inside_j = np.linalg.norm(fine_ji @ sampling.crystal.reciprocal, axis=1) < nearest_j
    sharers_j = np.count_nonzero(distance_jx < nearest_j[:, None], axis=1)
    return KPointSet(fine_ji, 1 / (sharers_j * parts**sampling.crystal.dimension))[inside_j]
