"""Windows of energy, whose bands are summed on different k-points.

The bands of a window with soft edges add up to a smooth function of k. The higher and the wider it
is, the fewer points that function needs. docs/validation.md has the measured errors.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.thinning import Subset, thinned, whole


class Edge(NamedTuple):
    """The range of energy over which one window fades into the next.

    `start` and `end` are measured from the lowest empty level.
    """

    start: float
    end: float
    range: float  # that the upper window's k-points need: see `crystal/zone/thinning.py`

    def rise(self, above_n: Array) -> Array:
        """The upper window's share of bands that lie `above_n` over the lowest empty level."""
        return (
            np.sin(np.pi / 2 * np.clip((above_n - self.start) / (self.end - self.start), 0, 1)) ** 2
        )


# Lower or narrower edges moved the gaps of ZnS and NaCl by more than 7 meV.
EDGES = (
    Edge(6 / Hartree, 16 / Hartree, 10.5 / Bohr),
    Edge(25 / Hartree, 50 / Hartree, 7.5 / Bohr),
)
# Filled shells that lie so far below the valence top give a χ that is as smooth in k as that of the
# window above each edge, whatever the empty band. A gap of this width sets a shell apart.
_DEPTHS = (12 / Hartree, 25 / Hartree)
_APART = 0.5 / Hartree


def deep_shells(energy_pn: Array, filled: int) -> tuple[int, ...]:
    """For each of the `EDGES`, the number of bands in the shells that lie below its depth."""
    top_n, bottom_n = energy_pn[:, :filled].max(axis=0), energy_pn[:, :filled].min(axis=0)
    end_j = np.flatnonzero(bottom_n[1:] - top_n[:-1] > _APART) + 1
    return tuple(int(end_j[top_n[end_j - 1] < top_n[-1] - x].max(initial=0)) for x in _DEPTHS)


@functools.lru_cache(16)
def upper_subsets(sampling: Sampling) -> list[Subset]:
    """For each of the `EDGES`, the subset of the grid on which the window above it is summed."""
    sampling = sampling.ideal
    subsets = [whole(sampling)]
    for edge in EDGES:
        subsets.append(thinned(sampling, edge.range, subsets[-1]))
    return subsets[1:]


def can_be_thinned(sampling: Sampling) -> bool:
    """Whether the highest window needs fewer points than the grid has."""
    return upper_subsets(sampling)[-1].size < len(sampling)


@dataclass(frozen=True, eq=False)
class Windows:
    """The weights with which the windows of energy are summed on a set of k-points.

    `factor_lp` multiplies the weight of the irreducible point p in window l, from the lowest window
    up. `deep_l` are the `deep_shells`, whose transitions χ takes only in the windows above an edge.
    """

    bottom: float  # the lowest empty level
    factor_lp: Array
    deep_l: tuple[int, ...] = (0,) * len(EDGES)

    @classmethod
    def everywhere(cls, bottom: float, points: int) -> "Windows":
        """Windows that are all summed on all the points."""
        return cls(bottom, np.ones((1 + len(EDGES), points)))

    @classmethod
    def thinned(cls, bottom: float, sampling: Sampling, point_pi: Array) -> "Windows":
        """Windows on the subsets of `upper_subsets`, for these irreducible points of the grid."""
        upper_lp = [subset.at(point_pi) for subset in upper_subsets(sampling)]
        return cls(bottom, np.array([np.ones(len(point_pi)), *upper_lp]))

    @classmethod
    def lowest(cls, bottom: float, points: int, factor: float) -> "Windows":
        """The lowest window alone, with this factor at every point."""
        return cls(bottom, np.outer([factor] + [0] * len(EDGES), np.ones(points)))

    def with_lowest(self, factor: float) -> "Windows":
        """Scale the lowest window by `factor`, for when other points supply the rest of it."""
        return replace(self, factor_lp=np.vstack([factor * self.factor_lp[0], self.factor_lp[1:]]))

    @property
    def ceiling_p(self) -> Array:
        """The energy up to which each point needs bands."""
        end_l = np.array([*(edge.end for edge in EDGES), np.inf])
        return self.bottom + np.where(self.factor_lp > 0, end_l[:, None], 0).max(axis=0)

    def factor(self, p: int, energy_n: Array, lowest: int = 0) -> Array:
        """The factor on each band of point p: those of the windows, by its share in each.

        The windows below the `lowest` count as part of it.
        """
        rise_ln = self._rises(energy_n)
        window_ln = -np.diff(rise_ln, axis=0, prepend=1, append=0)
        return self.factor_lp[np.maximum(range(len(window_ln)), lowest), p] @ window_ln

    def lowest_window(self, band_n: Array) -> Array:
        """For each filled band, the window in which χ sums its lowest transitions."""
        return np.count_nonzero(band_n[:, None] < np.array(self.deep_l), axis=1)

    def probe(self, p: int, energy_n: Array) -> Array:
        """Band weights whose sum samples the error of using fewer points for the upper windows.

        They select the bands within the edges, which are known on the points of both windows and
        are no smoother in k than the bands above.
        """
        rise_ln = self._rises(energy_n)
        return np.diff(self.factor_lp[:, p]) @ (4 * rise_ln * (1 - rise_ln))

    def _rises(self, energy_n: Array) -> Array:
        above_n = energy_n - self.bottom
        return np.array([edge.rise(above_n) for edge in EDGES])
