"""The quasiparticle levels anywhere between the points of a grid, by k·p theory."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.bse.window import VALENCE, Window
from gwase.crystal.subdivision import nearest_steps
from gwase.electrons.k_dot_p import KDotP


@dataclass(frozen=True, eq=False)
class LocalBands:
    """Around one irreducible point, for its levels in rising order from the band `first` on.

    What they have beyond k·p theory, from GW and from remote bands, is a quadratic that is right at
    the point and fits its neighbours on the grid.
    """

    around: KDotP
    first: int
    correction_n: Array
    fit_xn: Array

    @classmethod
    def of(cls, window: Window, p: int) -> "LocalBands":
        mean_field = window.mean_field
        source = window.sources[VALENCE]
        k = window.stars.irreducible_pi[p]
        levels = source.levels(k)
        first = int(levels.band_n.min())
        states = source.states(k, np.arange(int(levels.band_n.max()) + 1))
        around = KDotP.between(states, mean_field).without_waves()
        correction_n = levels.energy_n - around.states.energy_n[first:]

        step_ji = nearest_steps(window.sampling)
        step_jc = step_ji @ mean_field.crystal.reciprocal
        model_jn = around(step_jc)[0][:, first:] + correction_n
        true_jn = model_jn.copy()
        for true_n, step_i in zip(true_jn, step_ji):
            there = source.levels(k + step_i)
            _overwrite(true_n, first, there.energy_n, int(there.band_n.min()))
        fit_xn = np.linalg.lstsq(_monomials(step_jc), true_jn - model_jn, rcond=1e-8)[0]
        return cls(around, first, correction_n, fit_xn)

    def __call__(self, delta_jc: Array) -> Array:
        """The levels [j, n]."""
        level_jn = self.around(delta_jc)[0][:, self.first :]
        return level_jn + self.correction_n + _monomials(delta_jc) @ self.fit_xn


def blended_levels(window: Window, local_p: list[LocalBands], p: int, delta_jc: Array) -> Array:
    """Within the cell of an irreducible point, from it and its neighbours.

    A step in the levels between two cells would leave a bump in a spectrum. The weights fall from
    infinity at a point to zero at the distance of its nearest neighbour.
    """
    stars = window.stars
    step_ji = nearest_steps(window.sampling)
    step_jc = step_ji @ window.sampling.crystal.reciprocal
    reach = max(np.linalg.norm(step_jc, axis=1).min(), 1.1 * np.linalg.norm(delta_jc, axis=1).max())

    def weights(apart_jc: Array) -> Array:
        distance_j = np.linalg.norm(apart_jc, axis=1) / reach
        return np.square(np.maximum(1 / (distance_j + 1e-9) - 1, 0))

    own = local_p[p]
    own_jn = own(delta_jc)
    total_j = weights(delta_jc)
    sum_jn = total_j[:, None] * own_jn
    for k, step_c in zip(stars.find(stars.irreducible_pi[p] + step_ji).tolist(), step_jc):
        weight_j = weights(delta_jc - step_c)
        near_j = np.flatnonzero(weight_j)
        other = local_p[stars.star_k[k]]
        level_jn = own_jn[near_j]
        turned_jc = (delta_jc[near_j] - step_c) @ stars.operation(k).cartesian
        _overwrite(level_jn, own.first, other(turned_jc), other.first)
        sum_jn[near_j] += weight_j[near_j, None] * level_jn
        total_j += weight_j
    return sum_jn / total_j[:, None]


def _overwrite(level_xn: Array, first: int, other_xn: Array, other_first: int) -> None:
    """With another point's levels, for the bands that both have."""
    start = max(first, other_first)
    stop = min(first + level_xn.shape[-1], other_first + other_xn.shape[-1])
    level_xn[..., start - first : stop - first] = other_xn[
        ..., start - other_first : stop - other_first
    ]


def _monomials(delta_jc: Array) -> Array:
    return np.hstack([delta_jc, (delta_jc[:, :, None] * delta_jc[:, None]).reshape(-1, 9)])
