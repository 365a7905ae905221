"""χ at q → 0 with its lowest transitions integrated over the cells of the grid.

The head sums |v|²/Δ³, which peaks wherever the gap Δ is small, so one point can be far from
typical of its cell.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gwase.arrays import Array
from gwase.crystal.symmetry.tensors import symmetrized_tensor
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.subdivision import Division
from gwase.electrons.bands import Bands
from gwase.parallel.team import Team
from gwase.screening.chi0.cell_mean import POLE_B, CellMean, cell_mean, centre_of_cell

_NO_HEAD = 1e-9  # stands for the head in a direction without transitions
_SMOOTH_ANGLE = 0.6  # across a cell. The plain polarizability of MoS2 is then good to 2%.


@dataclass(frozen=True, eq=False)
class IntegratedHead:
    """The head of ε - 1 from the low bands, integrated over the cells of the grid.

    It is Σ_b strength_b Δ_b²/(Δ_b² - z²), with the poles Δ of `POLE_B`.

    `gap_pnm` has the harmonic mean of each transition energy over its cell, by band numbers. The
    sum over the grid takes those, which mends the wings and the body. What it then gives of the
    head is `summed_bcc`, and is replaced by `strength_bcc`.
    """

    gap_pnm: list[Array | None]
    strength_bcc: Array
    summed_bcc: Array

    def corrected(self, static_GG: Array, dynamic_wbb: Array, z_w: Array) -> tuple[Array, Array]:
        """Give a response at q → 0 the integrated static head, and return its two parts.

        The first three rows and columns of the response are Cartesian, and `z_w` are the
        frequencies of its dynamic part.

        A head that is too large is scaled down with its wings. One that is too small is made up at
        the energies where it is lacking. So every pole keeps a positive strength, and W stays
        causal.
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


def integrate_head(bands: Bands, sampling: Sampling, team: Team) -> IntegratedHead:
    """Integrate the low bands' part of the head over the zone, cell by cell:

        ε_cd(z) - 1 = (8π/V) ∫ d³k/V_BZ Σ_vc conj(v_c) v_d / (Δ (Δ² - z²)).

    A band that holds two electrons counts twice.
    """
    division = Division(sampling)
    cell_p = team.map(lambda p: cell_mean(bands, p, division, team), range(len(bands.stars)))
    return _of_cells(cell_p, bands, sampling)


def is_smooth(bands: Bands, sampling: Sampling, finer: float, team: Team) -> bool:
    """Whether the states vary so slowly that a plain sum on a grid `finer` times as fine will do.

    A plain sum of a smooth function gains accuracy exponentially, and one with divided cells does
    not. The grids of layers are often fine enough for that.
    """
    return max(angle for _, angle in _centres(bands, sampling, team)) <= _SMOOTH_ANGLE * finer


def plain_head(bands: Bands, sampling: Sampling, team: Team) -> IntegratedHead:
    """The head of the plain sum over the grid. It corrects nothing, but gives the spectrum."""
    return _of_cells([cell for cell, _ in _centres(bands, sampling, team)], bands, sampling)


def _centres(bands: Bands, sampling: Sampling, team: Team) -> list[tuple[CellMean, float]]:
    division = Division(sampling)
    return team.map(lambda p: centre_of_cell(bands, p, division), range(len(bands.stars)))


def _of_cells(cell_p: list[CellMean], bands: Bands, sampling: Sampling) -> IntegratedHead:
    """Sum the cells of the irreducible points, and symmetrise the result."""
    stars = bands.stars
    scale = 8 * np.pi * bands.occupations.filling.capacity / sampling.crystal.volume

    def total(strength_pbcc: list[Array]) -> Array:
        strength_bcc = scale * np.tensordot(stars.weight_p, strength_pbcc, 1)
        return symmetrized_tensor(strength_bcc, stars.symmetry.tensor_rotations)

    return IntegratedHead(
        gap_pnm=[cell.gap_nm for cell in cell_p],
        strength_bcc=total([cell.strength_bcc for cell in cell_p]),
        summed_bcc=total([cell.summed_bcc for cell in cell_p]),
    )
