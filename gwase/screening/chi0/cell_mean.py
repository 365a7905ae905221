"""The vertical transitions between the low bands, averaged over the cell of one grid point.

The cell is divided again and again where the states change fast, with the bands of k·p theory.
Where those lead toward a much smaller gap, true states take over.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL, multiplet_mean, near_mean
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.subdivision import Division
from gwase.electrons.bands import Bands
from gwase.electrons.interpolation.k_dot_p import KDotP
from gwase.parallel.team import Team

# Where bands touch or overlap without being a metal's, transitions are kept above this (10 meV).
SMALLEST_TRANSITION = 4e-4
# Transitions are collected at these energies, 4% apart.
POLE_B = SMALLEST_TRANSITION * 1.04 ** np.arange(250)

# A part is divided while its edge times the longest dipole |v|/Δ exceeds this. That product is the
# angle by which the filled states turn into empty ones across it. Twice as much leaves ε∞ of PbTe
# 18% too low.
_LARGEST_ANGLE = 0.2
_DEEPEST = 5  # divisions, which take the edge down 243 times
# The most parts of one size that are divided. A small gap at a point takes 40 to 200, and bands
# that cross in a line ever more.
_MOST_DIVIDED = 200
_SMALLER_GAP = 0.6  # of the gap at the centre of a k·p model, below which a new one is made
_DEEPEST_MODEL = 2
_EQUIVALENT = 4e-4  # gaps within 10 meV may be those of parts that a slight strain tells apart
# Bands that lie this close at the centre (0.3 eV) trade their states within the cell.
_MIXED_IN_A_CELL = 0.011
_LEAST_GROWTH = 0.01  # the least factor on the energy of a transition that a shift closes


class CellMean(NamedTuple):
    """One cell's part of an `IntegratedHead`, with the same fields but not their common factor."""

    gap_nm: Array | None  # None if the centre stands for the whole cell
    strength_bcc: Array
    summed_bcc: Array


@dataclass(frozen=True, eq=False)
class _Parts:
    """Parts j of one size around a point that has this `group`, with the bands of one model."""

    model: KDotP
    group: Symmetry
    centre_i: Array
    delta_ji: Array
    weight_j: Array


class _Sampled(NamedTuple):
    """The transitions at the centre of each part j, and the angle by which its states turn."""

    gap_j: Array  # the smallest transition energy
    gap_jvc: Array
    velocity_javc: Array
    angle_j: Array


def cell_mean(bands: Bands, p: int, division: Division, team: Team) -> CellMean:
    """Average the transitions over the cell of the irreducible point p, dividing it as needed."""
    centre = KDotP.of(bands, p)
    count = len(centre.states)
    filled = centre.filled
    strength_bcc = np.zeros((len(POLE_B), 3, 3))
    if count <= filled:  # nbands cuts the first empty multiplet
        return CellMean(None, strength_bcc, strength_bcc)
    weight_n = bands.weight_pn[p][:count]  # that the sum over the grid gives them
    inverse_nm = np.zeros((count, count))
    reciprocal = bands.mean_field.crystal.reciprocal

    group = bands.stars.symmetry.little_group(centre.states.k)
    level = [_Parts(centre, group, centre.states.k, np.zeros((1, 3)), np.ones(1))]
    for depth in range(_DEEPEST + 1):
        sampled = [_sample(parts, count, reciprocal, division.edge(depth)) for parts in level]
        limit = np.inf if depth == _DEEPEST else _angle_limit(level, sampled, division.count(depth))
        smallest = min(found.gap_j.min() for found in sampled)
        finer = []
        for parts, found in zip(level, sampled):
            whole_j = found.angle_j <= limit
            weight_jvc = (parts.weight_j * whole_j)[:, None, None] * np.ones_like(found.gap_jvc)
            share_jvc = weight_jvc * weight_n[filled:]
            strength_bcc += _binned(found.velocity_javc.swapaxes(0, 1), found.gap_jvc, share_jvc)
            inverse_nm[:filled, filled:] += (weight_jvc / found.gap_jvc).sum(axis=0)
            for j in np.flatnonzero(~whole_j).tolist():
                inner = _divided(parts, j, division, depth)
                nearest = depth <= _DEEPEST_MODEL and found.gap_j[j] < smallest + _EQUIVALENT
                if nearest and found.gap_j[j] < _SMALLER_GAP * parts.model.gap - SAME_LEVEL:
                    model = KDotP.solved(bands.mean_field, inner.centre_i, count, team)
                    inner = replace(inner, model=model)
                finer.append(inner)
        if not finer:
            break
        level = finer
    if depth == 0:
        return CellMean(None, strength_bcc, strength_bcc)

    energy_n = centre.states.energy_n
    gap_nm = _mean_gaps(inverse_nm, energy_n, filled)
    share_nm = np.outer(centre.occupation_n, (1 - centre.occupation_n) * weight_n)
    share_nm[abs(energy_n - energy_n[:, None]) < SAME_LEVEL] = 0
    plain_nm = np.maximum(abs(energy_n - energy_n[:, None]), SMALLEST_TRANSITION)
    velocity_cnm = centre.velocity_cnm * (1 + centre.opening_nm / plain_nm)
    return CellMean(gap_nm, strength_bcc, _binned(velocity_cnm, gap_nm, share_nm))


def centre_of_cell(bands: Bands, p: int, division: Division) -> tuple[CellMean, float]:
    """The result of the cell's centre alone, and the angle by which the states turn across it."""
    centre = KDotP.of(bands, p)
    count = len(centre.states)
    if count <= centre.filled:
        nothing_bcc = np.zeros((len(POLE_B), 3, 3))
        return CellMean(None, nothing_bcc, nothing_bcc), 0.0
    whole = _Parts(centre, bands.stars.symmetry, centre.states.k, np.zeros((1, 3)), np.ones(1))
    found = _sample(whole, count, bands.mean_field.crystal.reciprocal, division.edge(0))
    share_jvc = np.ones_like(found.gap_jvc) * bands.weight_pn[p][centre.filled : count]
    strength_bcc = _binned(found.velocity_javc.swapaxes(0, 1), found.gap_jvc, share_jvc)
    return CellMean(None, strength_bcc, strength_bcc), float(found.angle_j[0])


def _sample(parts: _Parts, count: int, reciprocal: Array, edge: float) -> _Sampled:
    """Evaluate the k·p model at the centres of parts whose size is `edge`."""
    model = parts.model
    filled = model.filled
    level_jn, mix_jnn = model((parts.centre_i + parts.delta_ji - model.states.k) @ reciprocal)
    filled_jvn = mix_jnn[:, :, :filled].conj().swapaxes(1, 2)
    velocity_javc = filled_jvn[:, None] @ model.velocity_cnm @ mix_jnn[:, None, :, filled:count]
    gap_jvc = level_jn[:, None, filled:count] - level_jn[:, :filled, None]
    gap_j = gap_jvc[:, -1, 0]
    gap_jvc = np.maximum(gap_jvc, SMALLEST_TRANSITION)

    # The largest eigenvalue of Σ_a r_a r_a†/3 is the same for any choice of the states.
    dipole_javc = velocity_javc / gap_jvc[:, None]
    square_jvv = (dipole_javc @ dipole_javc.conj().swapaxes(2, 3)).mean(axis=1)
    angle_j = edge * np.sqrt(abs(np.linalg.eigvalsh(square_jvv)[:, -1]))
    # In a part that stays too large, the bands are this far apart on the whole.
    gap_jvc = np.maximum(gap_jvc, (gap_jvc[:, -1, 0] * angle_j)[:, None, None])

    # A shift of the levels keeps the dipoles.
    growth_jvc = np.maximum(1 + model.opening_nm[:filled, filled:count] / gap_jvc, _LEAST_GROWTH)
    velocity_javc *= growth_jvc[:, None]
    gap_jvc = gap_jvc * growth_jvc

    touching_j = gap_j < SAME_LEVEL  # where the filled states are any of a multiplet
    velocity_javc[touching_j] = 0
    return _Sampled(gap_j, gap_jvc, velocity_javc, np.where(touching_j, 1e6, angle_j))


def _angle_limit(level: list[_Parts], sampled: list[_Sampled], in_cell: int) -> float:
    """The angle above which parts are divided: `_LARGEST_ANGLE`, raised until few exceed it."""
    count_j = np.concatenate([parts.weight_j for parts in level]) * in_cell
    angle_j = np.concatenate([found.angle_j for found in sampled])
    limit = _LARGEST_ANGLE
    while count_j[angle_j > limit].sum() > _MOST_DIVIDED + 0.01:
        limit *= 1.2
    return limit


def _divided(parts: _Parts, j: int, division: Division, depth: int) -> _Parts:
    """Divide part j, and return the new parts that its symmetry leaves distinct."""
    delta_i = parts.delta_ji[j]
    keeps_g = abs(parts.group.matrices @ delta_i - delta_i).max(axis=1) < 1e-9
    group = parts.group.subgroup(keeps_g)
    inner = division(group, depth)
    weight_j = parts.weight_j[j] * inner.weight_k
    return _Parts(parts.model, group, parts.centre_i + delta_i, inner.point_ki, weight_j)


def _mean_gaps(inverse_nm: Array, energy_n: Array, filled: int) -> Array:
    """The harmonic means of the transition energies, shared among bands close at the centre.

    Away from the centre a heavy and a light band are mixtures of all those states. Giving the gap
    of each to one state would make the screening follow the direction of the slightest strain.
    """

    def over_bands(value_nm: Array) -> Array:
        return multiplet_mean(energy_n, near_mean(energy_n, value_nm, _MIXED_IN_A_CELL))

    pairs_nm = np.zeros_like(inverse_nm)
    pairs_nm[:filled, filled:] = 1
    count_nm, sum_nm = (over_bands(over_bands(x_nm).T).T for x_nm in (pairs_nm, inverse_nm))
    ratio_nm = count_nm / np.maximum(sum_nm, 1e-30)
    return np.maximum(ratio_nm, SMALLEST_TRANSITION)


def _binned(velocity_anm: Array, gap_nm: Array, share_nm: Array) -> Array:
    """Sum share Re conj(v_c) v_d / Δ³ into [b, c, d], with each transition between two `POLE_B`."""
    velocity_at = velocity_anm.reshape(3, -1)
    gap_t = gap_nm.ravel()
    strength_tx = np.einsum(
        "ct,dt->tcd", velocity_at.conj(), velocity_at * (share_nm.ravel() / gap_t**3)
    ).real.reshape(-1, 9)
    position_t = np.interp(gap_t, POLE_B[:-1], np.arange(len(POLE_B) - 1))
    lower_t = position_t.astype(int)
    upper_tx = (position_t - lower_t)[:, None] * strength_tx
    place_tx = 9 * lower_t[:, None] + np.arange(9)
    strength_x = np.bincount(place_tx.ravel(), (strength_tx - upper_tx).ravel(), 9 * len(POLE_B))
    strength_x += np.bincount(place_tx.ravel() + 9, upper_tx.ravel(), 9 * len(POLE_B))
    return strength_x.reshape(-1, 3, 3)
