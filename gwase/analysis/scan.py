"""A coarse look at the whole zone, which says where the bands have their edges."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.first_zone import shortest_vectors
from gwase.crystal.zone.kpoints import fold, orbit_keys
from gwase.inputs.paths import special_points
from gwase.inputs.setup import Setup
from gwase.inputs.structure import grid_with_spacing

_SPACING = 0.45  # the step of the scan's grid, in 1/Å
_NEIGHBOURHOOD = 1.2  # a local minimum is the lowest point within so many steps
# What GW and the bands between the points may change the depth of one valley by, against another.
DOUBT = 0.8 / Hartree
_WIDE_GAP = 0.3 / Hartree  # between two bands, which then do not mix within a valley


@dataclass(frozen=True, eq=False)
class Scan:
    """Mean-field levels on a grid, and at the special points with their images."""

    crystal: Crystal
    point_ki: Array
    energy_kn: Array
    filled: int
    pair_edge_2k: Array | None = None  # the hole's and electron's levels, if not those at the gap

    @property
    def gap_k(self) -> Array:
        return self._bottom_k - self._top_k

    def for_pairs(self, level_skn: Array, filled_s: tuple[int, int], spin_change: int) -> "Scan":
        """Return the scan with the edges of the spin channels between which a pair costs least.

        Only pairs of a collinear magnet with this `spin_change` count.
        """
        edge_s2k = [
            np.array([level_skn[s, :, filled_s[s] - 1], level_skn[other, :, filled_s[other]]])
            for s, other in ((0, spin_change), (1, 1 - spin_change))
            if filled_s[s]
        ]
        return replace(
            self, pair_edge_2k=min(edge_s2k, key=lambda x_2k: np.diff(x_2k, axis=0).min())
        )

    def minima(self, momentum: Array, depth: float, group: Symmetry) -> Array:
        """Return the k of holes near which pairs may have a valley within `depth` of the lowest."""
        direct_ki = self._minima(self.gap_k, depth)
        seeds = [direct_ki]
        if momentum.any():
            bottom_ki = self._minima(self._bottom_k, depth)
            seeds = [self._minima(-self._top_k, depth), bottom_ki - momentum, direct_ki]
        return _distinct(np.vstack(seeds), group)

    def valleys(self, group: Symmetry) -> list[Array]:
        """Points near which the valence top, the conduction bottom and the direct gap may lie."""
        level_3k = (-self._top_k, self._bottom_k, self.gap_k)
        return [_distinct(self._minima(level_k, 0.0), group) for level_k in level_3k]

    def within(self, momentum: Array, depth: float, group: Symmetry) -> Array:
        """Return all k of holes within `depth` of the lowest, in case the scan misses a valley."""
        if not momentum.any():
            return _distinct(self.point_ki[self.gap_k <= self.gap_k.min() + depth], group)
        top_ki = self.point_ki[self._top_k >= self._top_k.max() - depth]
        bottom_ki = self.point_ki[self._bottom_k <= self._bottom_k.min() + depth]
        return _distinct(np.vstack([top_ki, bottom_ki - momentum]), group)

    def bands_within(self, reach: float) -> tuple[int, int]:
        """Return the most valence and conduction bands within `reach` of their band edge.

        They are counted at the valence top, the conduction bottom and the smallest direct gap.
        """
        energy_kn = self.energy_kn[self._edge_k]
        filled = self.filled
        below_k = (energy_kn[:, :filled] > energy_kn[:, filled - 1, None] - reach).sum(axis=1)
        above_k = (energy_kn[:, filled:] < energy_kn[:, filled, None] + reach).sum(axis=1)
        return int(below_k.max()), int(above_k.max())

    def widened(self, bands: range, within: range) -> range:
        """Widen a range of bands, inside `within`, until each end lies in a wide gap between bands.

        The gaps are those at the k-points of the band edges. If none is wide, the widest is taken.
        """
        gap_n = np.diff(self.energy_kn[self._edge_k], axis=1, prepend=-np.inf).min(axis=0)
        wide_n = np.minimum(gap_n, _WIDE_GAP).round(6)
        start_j = np.arange(bands.start, within.start - 1, -1)
        stop_j = np.arange(bands.stop, within.stop + 1)
        return range(start_j[wide_n[start_j].argmax()], stop_j[wide_n[stop_j].argmax()])

    @property
    def _top_k(self) -> Array:
        edge_2k = self.pair_edge_2k
        return self.energy_kn[:, self.filled - 1] if edge_2k is None else edge_2k[0]

    @property
    def _bottom_k(self) -> Array:
        edge_2k = self.pair_edge_2k
        return self.energy_kn[:, self.filled] if edge_2k is None else edge_2k[1]

    @property
    def _edge_k(self) -> Array:
        return np.array([self.gap_k.argmin(), self._top_k.argmax(), self._bottom_k.argmin()])

    @cached_property
    def _near_kk(self) -> Array:
        crystal = self.crystal
        step_i = (
            np.linalg.norm(crystal.reciprocal, axis=1) / grid_with_spacing(crystal, _SPACING).size
        )
        reach = _NEIGHBOURHOOD * step_i[crystal.periodic_i].max()
        apart_kkc = [
            shortest_vectors(self.point_ki - k, crystal) @ crystal.reciprocal for k in self.point_ki
        ]
        return np.linalg.norm(apart_kkc, axis=2) < reach

    def _minima(self, level_k: Array, depth: float) -> Array:
        """Return the local minima that may lie within `depth` of the lowest, in rising order."""
        level_k = level_k.round(6) - level_k.round(6).min()
        lowest_k = level_k <= np.where(self._near_kk, level_k, np.inf).min(axis=1)
        chosen_k = np.flatnonzero(lowest_k & (level_k <= depth + DOUBT))
        return self.point_ki[chosen_k[np.argsort(level_k[chosen_k], kind="stable")]]


def scan_points(setup: Setup) -> Array:
    """Return the points of the scan: a coarse grid, and the special points of the zone."""
    grid = grid_with_spacing(setup.crystal, _SPACING)
    point_ki = np.vstack([grid.points, special_points(setup.crystal, setup.symmetry)])
    return _distinct(point_ki, setup.symmetry.trivial())


def _distinct(point_ki: Array, group: Symmetry) -> Array:
    """Return the first point of each star."""
    return fold(point_ki[np.sort(np.unique(orbit_keys(point_ki, group)[0], return_index=True)[1])])
