"""The band edges over the whole zone, from which every result takes its gap.

A scan of the zone shows the valleys, and each is followed down to its bottom. The levels there are
then computed as a band structure computes them, so the two agree.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from ase.units import Bohr, Hartree

from gwase.analysis.inversion import RADII, is_inverted
from gwase.analysis.scan import DOUBT, Scan
from gwase.arrays import Array
from gwase.bse.transitions.edge_source import EdgeSource
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.kpoints import Grid, Stars, fold, orbit_keys
from gwase.crystal.zone.patch import ValleySearch
from gwase.crystal.zone.subdivision import nearest_steps
from gwase.electrons.occupations import Edges, Occupations
from gwase.errors import GwaseError
from gwase.inputs.setup import Setup

_STEP = 0.02  # in 1/Å: the step on which valleys are followed. It misses a bottom by 1 meV.
# A point of the scan, which is symmetric, stands for its valley unless the bottom is lower by this.
SAME_EDGE = 0.005 / Hartree
_MOST_INVERTED = 1.5 / Hartree  # a wider direct gap is not examined for an inversion
_MOST_EXAMINED = 6  # points that are examined for an inversion


@dataclass(frozen=True, eq=False)
class ZoneEdges:
    """The highest filled and the lowest empty level, at points that include all their extremes."""

    point_ki: Array
    top_k: Array
    bottom_k: Array
    inverted: bool | None  # None where that was not examined

    @property
    def edges(self) -> Edges:
        return Edges(float(self.top_k.max()), float(self.bottom_k.min()))

    @property
    def gap_k(self) -> Array:
        return self.bottom_k - self.top_k

    @property
    def direct_gap(self) -> float:
        return float(self.gap_k.min())

    def shifted(self, shift: Callable[[Array], Array]) -> "ZoneEdges":
        """Return the edges with a function applied to their energies."""
        return replace(self, top_k=shift(self.top_k), bottom_k=shift(self.bottom_k))

    def with_standard_points(self, group: Symmetry) -> "ZoneEdges":
        """Replace each point by one fixed member of its star, so that a valley has one name."""
        op_k = orbit_keys(self.point_ki, group)[1]
        image_ki = np.einsum("kij,kj->ki", group.matrices[op_k], self.point_ki)
        return replace(self, point_ki=fold(image_ki))

    def between(self, stars: Stars) -> Array:
        """Return those of `extreme_3i` that are neither points of `stars` nor images of them."""
        point_ki = self.extreme_3i
        both = Stars(np.vstack([stars.point_ki, point_ki]), stars.symmetry)
        return both.irreducible_pi[both.chosen_p >= len(stars.point_ki)]

    @property
    def height_3k(self) -> Array:
        """Each point's distance in energy from valence top, conduction bottom and direct gap."""
        level_3k = np.array([-self.top_k, self.bottom_k, self.gap_k])
        return level_3k - level_3k.min(axis=1, keepdims=True)

    @property
    def extreme_k(self) -> Array:
        """The indices of the valence top, the conduction bottom and the smallest direct gap.

        Of points that are as good, the earliest is taken.
        """
        return (self.height_3k < SAME_EDGE).argmax(axis=1)

    @property
    def extreme_3i(self) -> Array:
        """The k-points of the valence top, the conduction bottom and the smallest direct gap."""
        return self.point_ki[self.extreme_k]


def refuse_a_metal(occupations: Occupations) -> None:
    if occupations.metal:
        raise GwaseError("A metal has no band gap.")


def fine_grid(setup: Setup, step: float) -> Grid:
    """Return a grid with steps of at most `step`, in 1/Å.

    It holds the halves, thirds and quarters of the zone.
    """
    length_i = np.linalg.norm(setup.crystal.reciprocal, axis=1) / Bohr
    size_i = np.where(setup.crystal.periodic_i, 12 * np.ceil(length_i / step / 12 - 0.01), 1)
    return Grid(tuple(size_i.astype(int).tolist()))


def edge_surfaces(source: EdgeSource, setup: Setup, grid: Grid) -> list[ValleySearch]:
    """Return searches for the minima of -E_valence, of E_conduction and of the direct gap."""
    group = grid.subgroup(setup.orbits(np.zeros((1, 3))).symmetry)

    def height(weight_2: tuple[int, int], point_ki: Array) -> Array:
        return weight_2 @ source.edges(point_ki)

    return [
        ValleySearch(setup.sampling(grid), group, partial(height, weight_2))
        for weight_2 in ((-1, 0), (0, 1), (-1, 1))
    ]


def follow_valleys(setup: Setup, source: EdgeSource, scan: Scan, depth: float) -> ZoneEdges:
    """Return the edges at the scan's minima, and at the bottoms of the valleys.

    Those are all valleys within `depth` of the lowest.
    """
    seeds_3 = scan.valleys(setup.orbits(np.zeros((1, 3))).symmetry)
    surfaces = edge_surfaces(source, setup, fine_grid(setup, _STEP))
    bottoms = [
        surface.lowest(seed_ki, seed_ki[:0], depth, DOUBT / 2)
        for surface, seed_ki in zip(surfaces, seeds_3)
    ]
    point_ki = setup.orbits(np.vstack([*seeds_3, *bottoms])).irreducible_pi
    top_k, bottom_k = source.edges(point_ki)
    found = ZoneEdges(point_ki, top_k, bottom_k, None)
    return replace(found, inverted=_is_inverted(setup, source, found, surfaces[0]))


def _is_inverted(setup: Setup, source: EdgeSource, found: ZoneEdges, surface: ValleySearch) -> bool:
    """Return whether the bands are inverted at any point with a small direct gap.

    Several points are examined, since mixing moves the smallest gap off the centre of an inversion.
    """
    step_ji = nearest_steps(surface.sampling)
    step_ji = step_ji / np.linalg.norm(step_ji @ setup.crystal.reciprocal, axis=1)[:, None]
    band_n = np.array(source.kept)
    gap_k = found.gap_k
    narrowest_k = np.argsort(gap_k.round(6), kind="stable")[:_MOST_EXAMINED]
    for k in found.point_ki[narrowest_k[gap_k[narrowest_k] < _MOST_INVERTED]]:
        for radius in RADII:
            around_ji = k + radius * step_ji
            source.edges(around_ji)
            around_j = [source.states(x, band_n) for x in around_ji]
            if is_inverted(source.states(k, band_n), around_j, setup.filling.bands):
                return True
    return False


def may_lie_between(
    on_the_grid: ZoneEdges, shift_p2: Array, valleys: ZoneEdges, grid: Stars
) -> bool:
    """Whether a valley of the mean field between the points of a grid may hold an edge after GW.

    Its correction lies within the range of `shift_p2`, which has those of both edges on the grid.
    """
    between_k = grid.find(valleys.point_ki) < 0
    top_k = valleys.top_k[between_k] + shift_p2[:, 0].max()
    bottom_k = valleys.bottom_k[between_k] + shift_p2[:, 1].min()
    gain_3k = [
        top_k - on_the_grid.edges.top,
        on_the_grid.edges.bottom - bottom_k,
        on_the_grid.direct_gap - (bottom_k - top_k),
    ]
    return bool((np.array(gain_3k) > SAME_EDGE).any())
