"""What a search converges: the two gaps of an insulator, or a metal's levels at its Fermi level."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
from ase.units import Hartree

from gwase.analysis.band_edges import ZoneEdges
from gwase.arrays import Array
from gwase.convergence.gaps.series import GrowingSettings
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.electrons.occupations import Occupations, Verdict
from gwase.inputs.setup import Setup

_NEAR_THE_FERMI_LEVEL = 2 / Hartree

# A point that lies on all the grids stands for a band edge if its level is within a third of the
# gap from it, between these limits. It converges as the edge does, and needs no other states.
_NEAR_THE_EDGE = (0.1 / Hartree, 0.3 / Hartree)

# GW corrects levels of different character by amounts that differ by up to about this much. So an
# empty level that lies this close above the lowest one may become the band edge.
_MAY_BECOME_THE_EDGE = 1 / Hartree
_MOST_EMPTY = 4  # orbitals, which is an s and a p level

# From some points and a number of bands to the lowest levels of the mean field, as [k, band].
EnergiesOf = Callable[[Array, int], Array]
# From some points and bands to their levels, as [before GW, after it or still lacking, k, band].
LevelsOf = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Measured:
    """The energy differences g of one run, before GW and after."""

    before_g: Array
    after_g: Array
    beyond_g: Array  # the most that either level still lacks from beyond the screening cutoff
    zero: float  # the valence top or the Fermi level after GW


@dataclass(frozen=True, eq=False)
class Gaps:
    """Measures the gap from the first point to the second, and the direct one at the third.

    With a `magnification` they are between the states that would be the band edges if the
    corrections were so many times larger, and negative while those are inverted.
    """

    point_ki: Array
    band_n: Array  # the bands that GW may put at either edge
    filled: int
    magnification: float = 1.0

    @classmethod
    def at(
        cls,
        point_ki: Array,
        setup: Setup,
        verdict: Verdict,
        energies: EnergiesOf,
        magnification: float,
    ) -> "Gaps":
        """Choose the bands to follow at these three points."""
        spinors = setup.spinors
        filled = setup.filling.bands
        # Where bands touch, the state that GW lifts across the gap may lie below a whole p level.
        below = 2 if verdict is Verdict.GAPPED else 4
        empty_kn = energies(point_ki[1:], filled + _MOST_EMPTY * spinors)[:, filled:]
        near_kn = empty_kn < empty_kn[:, :1] + _MAY_BECOME_THE_EDGE
        stop = filled + max(spinors, near_kn.sum(axis=1).max())
        return cls(
            point_ki, np.arange(max(0, filled - below * spinors), stop), filled, magnification
        )

    def __call__(self, levels: LevelsOf) -> Measured:
        before_kn, after_kn, beyond_kn = levels(self.point_ki, self.band_n)
        order_kn = np.argsort(before_kn + self.magnification * (after_kn - before_kn), axis=1)

        def at_edges(value_kn: Array) -> Array:
            """Return the values at the valence top and at the conduction bottom of each gap."""
            top_k, bottom_k = value_kn[:, self.filled - 1 - self.band_n[0] :][:, :2].T
            return np.array([top_k[[0, 2]], bottom_k[[1, 2]]])

        if self.magnification > 1:
            before_kn = np.take_along_axis(before_kn, order_kn, 1)
        before_2g = at_edges(before_kn)
        after_2g = at_edges(np.take_along_axis(after_kn, order_kn, 1))
        beyond_2g = at_edges(np.take_along_axis(beyond_kn, order_kn, 1))
        return Measured(
            before_g=before_2g[1] - before_2g[0],
            after_g=after_2g[1] - after_2g[0],
            beyond_g=abs(beyond_2g).max(axis=0),
            zero=float(after_2g[0, 0]),
        )


@dataclass(frozen=True, eq=False)
class FermiLevels:
    """Measures some levels g of a metal, relative to its Fermi level.

    The Fermi level moves with the mean correction of those levels, in which the nearest weigh most.
    Refilling the bands would be more exact, but would add the noise of a coarse grid to every run.
    """

    point_ki: Array  # the k-point of each level
    band_g: Array
    fermi: float

    @classmethod
    def nearest(cls, point_ki: Array, energy_kn: Array, fermi: float) -> "FermiLevels":
        """Choose all distinct levels within 2 eV of the Fermi level, and at least one on each side.

        `energy_kn` is measured from the Fermi level.
        """
        order = np.argsort(energy_kn, axis=None, kind="stable")
        order = order[np.diff(energy_kn.ravel()[order], prepend=-np.inf) > SAME_LEVEL]
        height_x = energy_kn.ravel()[order]
        rank_x = np.arange(len(order)) - np.count_nonzero(height_x < 0) + 0.5
        chosen = order[(abs(height_x) < _NEAR_THE_FERMI_LEVEL) | (abs(rank_x) < 1)]
        k_g, band_g = np.unravel_index(chosen, energy_kn.shape)
        return cls(point_ki[k_g], band_g, fermi)

    def __call__(self, levels: LevelsOf) -> Measured:
        band_n = np.arange(self.band_g.min(), self.band_g.max() + 1)
        own = np.arange(len(self.band_g)), self.band_g - band_n[0]
        before_g, after_g, beyond_g = (x[own] for x in levels(self.point_ki, band_n))
        weight_g = 1 / (1 + np.square(2 * (before_g - self.fermi) / _NEAR_THE_FERMI_LEVEL))
        fermi = self.fermi + float(np.average(after_g - before_g, weights=weight_g))
        return Measured(before_g - self.fermi, after_g - fermi, abs(beyond_g), fermi)


Targets = Gaps | FermiLevels


def choose_targets(
    growing: GrowingSettings,
    survey: Occupations,
    energies: EnergiesOf,
    edges: Callable[[], ZoneEdges],
    magnification: float,
) -> tuple[Targets, bool]:
    """What to converge, and whether a band edge lies between the points of the grids.

    `edges` gives the band edges of the mean field.
    """
    setup = growing.setup
    filled = setup.filling.bands
    grids = list(islice(growing.grids(), 3))
    point_ki = grids[0].points
    shared_k = np.all([grid.index(point_ki) >= 0 for grid in grids], axis=0)
    shared = setup.orbits(point_ki[shared_k])
    point_pi = shared.irreducible_pi
    if survey.metal:
        others_pi = setup.orbits(np.vstack([point_pi, point_ki])).irreducible_pi
        count = filled + 3 * setup.spinors
        energy_pn = energies(others_pi, count) - survey.filling.fermi
        # Any other point needs states off some grids, so only the nearest on each side count.
        nearest = [
            np.where(x_pn > 0, x_pn, np.inf).min(axis=1).argmin()
            for x_pn in (energy_pn, -energy_pn)
        ]
        chosen_p = np.union1d(np.arange(len(point_pi)), nearest)
        return FermiLevels.nearest(
            others_pi[chosen_p], energy_pn[chosen_p], survey.filling.fermi
        ), False
    zone = edges()
    top_p, bottom_p = energies(point_pi, filled + 1)[:, -2:].T
    direct = zone.direct_gap
    height_3p = [
        zone.edges.top - top_p,
        bottom_p - zone.edges.bottom,
        bottom_p - top_p - direct,
    ]
    reach = float(np.clip(-zone.edges.overlap / 3, *_NEAR_THE_EDGE))
    chosen_3i = [
        point_pi[height_p.round(5).argmin()] if height_p.min() < reach else k
        for height_p, k in zip(height_3p, zone.extreme_3i)
    ]
    gaps = Gaps.at(np.array(chosen_3i), setup, survey.verdict, energies, magnification)
    return gaps, len(zone.between(shared)) > 0
