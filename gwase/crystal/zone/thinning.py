"""Subsets of a grid that are enough for a smooth function of k.

A sum over k-points is exact for exp(ik·R) up to some length of the lattice vector R, its range
(Chadi and Cohen, Phys. Rev. B 8, 5747 (1973)). The subsets here are coarser lattices within the
grid, each with its images.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import shortest_basis
from gwase.crystal.zone.kpoints import Grid, Stars
from gwase.crystal.zone.sampling import Sampling

# The states of an irreducible point cost about as much as this many pairs (k, q) in χ.
_STATES_COST = 30
_SAME_LENGTH = 1e-6


@dataclass(frozen=True, eq=False)
class Subset:
    """Some points of a grid, whose sum is exact for exp(ik·R) up to the length `range`.

    `factor_k` multiplies the weight of each point of the grid, and has the mean 1.
    """

    sampling: Sampling
    factor_k: Array
    range: float

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.factor_k))

    def at(self, point_ki: Array) -> Array:
        """The factor at points of the grid, or of its images."""
        image_gki = point_ki @ self.sampling.group.matrices.swapaxes(1, 2)
        return self.factor_k[self.sampling.grid.index(image_gki).max(axis=0)]


def whole(sampling: Sampling) -> Subset:
    """The subset that holds every point of the grid."""
    return Subset(sampling, np.ones(len(sampling)), grid_range(sampling))


@functools.lru_cache(64)
def grid_range(sampling: Sampling) -> float:
    """The length of the shortest lattice vector that the whole grid cannot tell from zero."""
    return float(np.linalg.norm(_supercell(sampling), axis=1).min())


def thinned(sampling: Sampling, wanted: float, beside: Subset) -> Subset:
    """The cheapest subset with a range of at least `wanted`, or `beside` if none beats that.

    `beside` is a subset that is in use already, so its points are a little cheaper than others.
    """
    stars = Stars(sampling.points, sampling.own_group)
    pairs_p = stars.count_p * len(sampling) / len(sampling.own_group.rotations)
    used_p = beside.factor_k[stars.chosen_p] > 0
    # A point that needs no other bands yet is a little dearer.
    cost_p = pairs_p + _STATES_COST * np.where(used_p, 1, 1.3)

    best = beside
    lowest = cost_p[used_p].sum()
    crystal = sampling.crystal
    densest = wanted**3 / np.sqrt(2) if crystal.layer is None else wanted**2 * np.sqrt(0.75)
    fewest = densest / crystal.measure / len(sampling.own_group)
    length_xyz = alias_lengths(sampling)
    for chosen_k in _lattices(sampling, fewest):
        share_p = np.bincount(stars.star_k[chosen_k], minlength=len(stars)) / len(chosen_k)
        cost = cost_p[share_p > 0].sum()
        if cost > lowest + 1e-9:
            continue
        factor_k = (share_p / stars.weight_p)[stars.star_k]
        reach = range_of(factor_k, sampling, length_xyz)
        if reach >= wanted and (cost < lowest - 1e-9 or reach > best.range + _SAME_LENGTH):
            best = Subset(sampling, factor_k, reach)
            lowest = cost
    return best


def range_of(factor_k: Array, sampling: Sampling, length_xyz: Array) -> float:
    """The range of a sum over the grid with these factors, given the grid's `alias_lengths`."""
    miss_xyz = abs(np.fft.fftn(factor_k.reshape(sampling.grid.size) - 1)) / len(sampling)
    return float(length_xyz[miss_xyz > 1e-9].min(initial=grid_range(sampling)))


def alias_lengths(sampling: Sampling) -> Array:
    """The length of the shortest lattice vector in each class that the grid tells apart."""
    supercell = _supercell(sampling)
    vector_Rc = np.indices(sampling.grid.size).reshape(3, -1).T @ sampling.crystal.cell
    inside_Rx = vector_Rc @ np.linalg.pinv(supercell)
    neighbour_jx = list(product((-1, 0, 1), repeat=len(supercell)))
    near_Rjx = (inside_Rx - np.rint(inside_Rx))[:, None] + neighbour_jx
    return np.linalg.norm(near_Rjx @ supercell, axis=2).min(axis=1).reshape(sampling.grid.size)


def _supercell(sampling: Sampling) -> Array:
    """The shortest basis of the lattice vectors that the grid cannot tell from zero."""
    crystal = sampling.crystal
    supercell = np.array(sampling.grid.size)[:, None] * crystal.cell
    return shortest_basis(supercell[crystal.periodic_i])[0]


def _lattices(sampling: Sampling, fewest: float) -> Iterator[Array]:
    """The positions in the grid of coarser grids: plain or centred, and shifted by half steps."""
    size_i = np.array(sampling.grid.size)
    divisors = [[d for d in range(1, n + 1) if n % d == 0] for n in size_i]
    for stride in product(*divisors):
        coarse = Grid(tuple((size_i // stride).tolist()))
        if 2 * len(coarse) < fewest or len(coarse.subgroup(sampling.group)) < len(sampling.group):
            continue
        point_ki = np.indices(coarse.size).reshape(3, -1).T * stride
        halves = list(product(*[(0,) if d % 2 else (0, d // 2) for d in stride]))
        for shift, centre in product(halves, halves):
            both_ki = np.vstack([point_ki, point_ki + centre]) + shift
            yield np.unique(np.ravel_multi_index(tuple(both_ki.T), sampling.grid.size, mode="wrap"))
