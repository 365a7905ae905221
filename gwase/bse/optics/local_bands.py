"""The quasiparticle levels anywhere between the points of a grid, by k·p theory."""

from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.bse.transitions.window import VALENCE, TransitionWindow
from gwase.crystal.symmetry.operations import Magnetism, Operation
from gwase.crystal.zone.subdivision import nearest_steps
from gwase.electrons.interpolation.k_dot_p import KDotP
from gwase.parallel.team import Team


@dataclass(frozen=True, eq=False)
class LocalBands:
    """The levels around one irreducible point, in rising order from the band `first` on.

    What they have beyond k·p theory, from GW and from remote bands, is a quadratic that is right at
    the point and fits its neighbours on the grid. In a collinear magnet they are the bands of one
    spin channel, and are counted within it.
    """

    around: KDotP
    first: int
    correction_n: Array
    fit_xn: Array

    @classmethod
    def unfitted(cls, window: TransitionWindow, p: int, channel: int) -> "LocalBands":
        """Return the model with only k·p theory and the correction at the point itself."""
        source = window.sources[VALENCE]
        k = window.stars.irreducible_pi[p]
        levels = source.levels(k)
        states = source.states(k, np.arange(int(levels.band_n.max()) + 1))
        if levels.channel_n is not None:
            states = states[np.flatnonzero(states.channel_n == channel)]
        own_n = levels.in_channel(channel).energy_n
        first = len(states) - len(own_n)
        around = KDotP.between(states, window.mean_field).without_waves()
        return cls(
            around, first, own_n - around.states.energy_n[first:], np.zeros((12, len(own_n)))
        )

    def fitted(
        self, window: TransitionWindow, p: int, channel: int, local_ps: "LocalTable"
    ) -> "LocalBands":
        """Return the model with its quadratic fitted to the levels of the neighbouring points."""
        step_ji = nearest_steps(window.sampling)
        step_jc = step_ji @ window.sampling.crystal.reciprocal
        model_jn = self(step_jc)
        true_jn = model_jn.copy()
        for true_n, k in zip(true_jn, window.stars.irreducible_pi[p] + step_ji):
            there_n = window.sources[VALENCE].levels(k).in_channel(channel).energy_n
            _overwrite(true_n, self.first, there_n, _at(window, local_ps, k, channel)[0].first)
        fit_xn = np.linalg.lstsq(_monomials(step_jc), true_jn - model_jn, rcond=1e-8)[0]
        return replace(self, fit_xn=fit_xn)

    def __call__(self, delta_jc: Array) -> Array:
        """Return the levels [j, n] at these Cartesian offsets from the point."""
        level_jn = self.around.levels(delta_jc)[:, self.first :]
        return level_jn + self.correction_n + _monomials(delta_jc) @ self.fit_xn


LocalTable = list[list[LocalBands]]  # by the irreducible point and the spin channel


def local_bands(window: TransitionWindow, team: Team) -> LocalTable:
    """Return the fitted model of each irreducible point and spin channel."""
    split = window.mean_field.symmetry.magnetism is Magnetism.COLLINEAR
    points = range(len(window.stars))

    def unfitted(p: int) -> list[LocalBands]:
        return [LocalBands.unfitted(window, p, s) for s in range(1 + split)]

    plain_ps = team.map(unfitted, points, "dipoles")
    return team.map(
        lambda p: [x.fitted(window, p, s, plain_ps) for s, x in enumerate(plain_ps[p])], points
    )


def blended_levels(
    window: TransitionWindow, local_ps: LocalTable, p: int, channel: int, delta_jc: Array
) -> Array:
    """Return the levels within the cell of a point, blended from its model and its neighbours'.

    A step in the levels between two cells would leave a bump in a spectrum. The weights fall from
    infinity at a point to zero at the distance of its nearest neighbour.
    """
    step_ji = nearest_steps(window.sampling)
    step_jc = step_ji @ window.sampling.crystal.reciprocal
    reach = max(np.linalg.norm(step_jc, axis=1).min(), 1.1 * np.linalg.norm(delta_jc, axis=1).max())

    def weights(apart_jc: Array) -> Array:
        distance_j = np.linalg.norm(apart_jc, axis=1) / reach
        return np.square(np.maximum(1 / (distance_j + 1e-9) - 1, 0))

    own = local_ps[p][channel]
    own_jn = own(delta_jc)
    total_j = weights(delta_jc)
    sum_jn = total_j[:, None] * own_jn
    for k, step_c in zip(window.stars.irreducible_pi[p] + step_ji, step_jc):
        weight_j = weights(delta_jc - step_c)
        near_j = np.flatnonzero(weight_j)
        other, op = _at(window, local_ps, k, channel)
        level_jn = own_jn[near_j]
        turned_jc = (delta_jc[near_j] - step_c) @ op.cartesian
        _overwrite(level_jn, own.first, other(turned_jc), other.first)
        sum_jn[near_j] += weight_j[near_j, None] * level_jn
        total_j += weight_j
    return sum_jn / total_j[:, None]


def _at(
    window: TransitionWindow, local_ps: LocalTable, k: Array, channel: int
) -> tuple[LocalBands, Operation]:
    """Return the irreducible point's model for k and a channel, and the operation leading to k."""
    (index,) = window.stars.find(k[None])
    op = window.stars.operation(index)
    local_s = local_ps[window.stars.star_k[index]]
    return local_s[(channel + op.flips_spins) % len(local_s)], op


def _overwrite(level_xn: Array, first: int, other_xn: Array, other_first: int) -> None:
    """Overwrite levels with those of another point, for the bands that both have."""
    start = max(first, other_first)
    stop = min(first + level_xn.shape[-1], other_first + other_xn.shape[-1])
    level_xn[..., start - first : stop - first] = other_xn[
        ..., start - other_first : stop - other_first
    ]


def _monomials(delta_jc: Array) -> Array:
    return np.hstack([delta_jc, (delta_jc[:, :, None] * delta_jc[:, None]).reshape(-1, 9)])
