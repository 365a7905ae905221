"""χ at q → 0 with its lowest transitions integrated over the cells of the grid.

The head sums |v|²/Δ³, which peaks wherever the gap Δ is small, so one point can be far from
typical of its cell. Such cells are divided again and again, with the bands of k·p theory. Where
those lead toward a much smaller gap between the points of the grid, true states take over.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL, multiplet_mean
from gwase.crystal.sampling import Sampling
from gwase.crystal.subdivision import Division
from gwase.crystal.symmetry import Symmetry
from gwase.crystal.tensors import symmetrized_tensor
from gwase.electrons.bands import Bands
from gwase.electrons.k_dot_p import KDotP
from gwase.parallel.team import Team

# Where bands touch or overlap without being a metal's, transitions are kept above this (10 meV).
SMALLEST_TRANSITION = 4e-4

# A cell is divided while its edge times the longest dipole |v|/Δ exceeds this. That product is
# the angle by which the filled states turn into empty ones across the cell. Twice as much leaves
# ε∞ of PbTe 18% too low.
_LARGEST_ANGLE = 0.2
_DEEPEST = 5  # divisions, which take the edge down 243 times
_SMALLER_GAP = 0.6  # of the gap at the centre of a k·p model, below which a new one is made
_NO_HEAD = 1e-9  # stands for it in a direction without transitions

# Transitions are collected at these energies, 4% apart.
POLE_B = SMALLEST_TRANSITION * 1.04 ** np.arange(250)


@dataclass(frozen=True, eq=False)
class Refinement:
    """The head of ε - 1 is Σ_b strength_b Δ_b²/(Δ_b² - z²), with the poles Δ of `POLE_B`.

    `gap_pnm` has the harmonic mean of each transition energy over its cell, by band numbers. The
    sum over the grid takes those, which mends the wings and the body. What it then gives of the
    head is `summed_bcc`, and is replaced by `strength_bcc`.
    """

    gap_pnm: list[Array | None]
    strength_bcc: Array
    summed_bcc: Array

    def corrected(self, static_GG: Array, dynamic_wbb: Array, z_w: Array) -> tuple[Array, Array]:
        """A response with the integrated static head. Its first three rows are Cartesian.

        Too much is scaled down with its wings, and too little is made up at the energies where it
        is lacking. So every pole keeps a positive strength, and W stays causal.
        """
        excess_bcc = self.strength_bcc - self.summed_bcc
        head_cc = static_GG[:3, :3].real + _NO_HEAD * np.eye(3)
        ratio_x, axes_cx = scipy.linalg.eigh(excess_bcc.sum(axis=0), head_cc)
        dual_cx = head_cc @ axes_cx
        scale_cc = (dual_cx * np.sqrt(np.clip(1 + ratio_x, 0, 1))) @ axes_cx.T
        lacking_cc = (dual_cx * np.maximum(ratio_x, 0)) @ dual_cx.T
        lacking_b = np.maximum(np.trace(excess_bcc, axis1=1, axis2=2), 1e-30)
        shape_w = POLE_B**2 / (POLE_B**2 - z_w[:, None] ** 2) @ lacking_b / lacking_b.sum()

        def changed(matrix_wGG: Array, share_w: Array) -> Array:
            matrix_wGG = matrix_wGG.copy()
            matrix_wGG[:, :3] = scale_cc @ matrix_wGG[:, :3]
            matrix_wGG[:, :, :3] = matrix_wGG[:, :, :3] @ scale_cc.T
            matrix_wGG[:, :3, :3] += share_w[:, None, None] * lacking_cc
            return matrix_wGG

        return changed(static_GG[None], np.ones(1))[0], changed(dynamic_wbb, shape_w)

    @property
    def spectrum_b(self) -> Array:
        """The share of each pole in the static head."""
        strength_b = np.trace(self.strength_bcc, axis1=1, axis2=2) + 1e-30
        return strength_b / strength_b.sum()


def refine(bands: Bands, sampling: Sampling, team: Team) -> Refinement:
    """ε_cd(z) - 1 = (8π/V) ∫ d³k/V_BZ Σ_vc conj(v_c) v_d / (Δ (Δ² - z²)), for the low bands."""
    stars = bands.stars
    division = Division(sampling)
    cell_p = team.map(lambda p: _CellSum(bands, p, division, team).mean(), range(len(stars)))
    scale = 8 * np.pi * bands.occupations.filling.capacity / sampling.crystal.volume

    def total(strength_pbcc: list[Array]) -> Array:
        strength_bcc = scale * np.tensordot(stars.weight_p, strength_pbcc, 1)
        return symmetrized_tensor(strength_bcc, stars.symmetry.rotations)

    return Refinement(
        gap_pnm=[cell.gap_nm for cell in cell_p],
        strength_bcc=total([cell.strength_bcc for cell in cell_p]),
        summed_bcc=total([cell.summed_bcc for cell in cell_p]),
    )


class _CellMean(NamedTuple):
    gap_nm: Array | None  # None if the centre stands for the whole cell
    strength_bcc: Array
    summed_bcc: Array


class _CellSum:
    """The sum over the parts of the cell of one irreducible point."""

    def __init__(self, bands: Bands, p: int, division: Division, team: Team) -> None:
        self._mean_field = bands.mean_field
        self._division = division
        self._team = team
        self._centre = KDotP.of(bands, p)
        self._group = bands.stars.symmetry.little_group(self._centre.states.k)
        self._count = len(self._centre.states)
        self._weight_n = bands.weight_pn[p][: self._count]  # that the sum over the grid gives them
        self._strength_bcc = np.zeros((len(POLE_B), 3, 3))
        self._inverse_nm = np.zeros((self._count, self._count))

    def mean(self) -> _CellMean:
        centre = self._centre
        has_gap = self._count > centre.filled  # unless nbands cuts the first empty multiplet
        if not (has_gap and self._add(centre, centre.states.k, self._group, 1.0, 0)):
            return _CellMean(None, self._strength_bcc, self._strength_bcc)
        energy_n = centre.states.energy_n
        gap_nm = _mean_gaps(self._inverse_nm, energy_n, centre.filled)
        share_nm = np.outer(centre.occupation_n, (1 - centre.occupation_n) * self._weight_n)
        share_nm[abs(energy_n - energy_n[:, None]) < SAME_LEVEL] = 0
        summed_bcc = _binned(centre.velocity_cnm * np.sqrt(share_nm), gap_nm)
        return _CellMean(gap_nm, self._strength_bcc, summed_bcc)

    def _add(self, model: KDotP, k: Array, group: Symmetry, weight: float, depth: int) -> bool:
        """Add the part around k, and say whether it had to be divided."""
        filled = model.filled
        level_n, mix_nn = model((k - model.states.k) @ self._mean_field.crystal.reciprocal)
        empty = slice(filled, self._count)
        gap_vc = np.maximum(level_n[empty] - level_n[:filled, None], SMALLEST_TRANSITION)
        velocity_avc = mix_nn[:, :filled].conj().T @ model.velocity_cnm @ mix_nn[:, empty]
        gap = level_n[filled] - level_n[filled - 1]
        angle = self._division.edge(depth) * longest_dipole(velocity_avc / gap_vc)
        if depth < _DEEPEST and (gap < SAME_LEVEL or angle > _LARGEST_ANGLE):
            if gap < _SMALLER_GAP * model.gap - SMALLEST_TRANSITION:
                model = KDotP.solved(self._mean_field, k, self._count, self._team)
            for delta_i, share, subgroup in self._division(group, depth):
                self._add(model, k + delta_i, subgroup, weight * share, depth + 1)
            return True
        if gap >= SAME_LEVEL:
            weighted_avc = velocity_avc * np.sqrt(self._weight_n[empty])
            self._strength_bcc += weight * _binned(weighted_avc, gap_vc)
            self._inverse_nm[:filled, filled:] += weight / gap_vc
        return False


def longest_dipole(dipole_avc: Array) -> float:
    """The root of the largest eigenvalue of Σ_a r_a r_a†/3, which no choice of states changes."""
    square_vv = np.einsum("avc,awc->vw", dipole_avc, dipole_avc.conj()) / 3
    return float(np.sqrt(max(np.linalg.eigvalsh(square_vv)[-1], 0)))


def _mean_gaps(inverse_nm: Array, energy_n: Array, filled: int) -> Array:
    """Equal within the multiplets of the centre, whose members may be mixed in any way."""

    def over_multiplets(value_nm: Array) -> Array:
        return multiplet_mean(energy_n, multiplet_mean(energy_n, value_nm).T).T

    pairs_nm = np.zeros_like(inverse_nm)
    pairs_nm[:filled, filled:] = 1
    ratio_nm = over_multiplets(pairs_nm) / np.maximum(over_multiplets(inverse_nm), 1e-30)
    return np.maximum(ratio_nm, SMALLEST_TRANSITION)


def _binned(velocity_anm: Array, gap_nm: Array) -> Array:
    """Re conj(v_c) v_d / Δ³, with each transition shared between two poles."""
    velocity_at = velocity_anm.reshape(3, -1)
    gap_t = gap_nm.ravel()
    strength_tx = np.einsum("ct,dt->tcd", velocity_at.conj(), velocity_at / gap_t**3).real.reshape(
        -1, 9
    )
    position_t = np.interp(gap_t, POLE_B[:-1], np.arange(len(POLE_B) - 1))
    lower_t = position_t.astype(int)
    upper_tx = (position_t - lower_t)[:, None] * strength_tx
    place_tx = 9 * lower_t[:, None] + np.arange(9)
    strength_x = np.bincount(place_tx.ravel(), (strength_tx - upper_tx).ravel(), 9 * len(POLE_B))
    strength_x += np.bincount(place_tx.ravel() + 9, upper_tx.ravel(), 9 * len(POLE_B))
    return strength_x.reshape(-1, 3, 3)
