"""Whether a sampling of the zone resolves an exciton, and what a patch leaves out of it.

The thresholds come from the hydrogen atom in three dimensions and in two, where the levels that
pass have errors of under 7%.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import struve, y0

from gwase.arrays import Array
from gwase.crystal.cell import Crystal

_MARGIN = 0.8  # the share of the binding energy that the two scales of a grid must stay below
# The largest ratio between the sums of two shells, by dimension. A Coulomb tail has 1/2. Screening
# makes that of a crystal fall more slowly, and that of a layer faster.
_SLOWEST = {3: 0.7, 2: 0.55}
# The share of the part that is extrapolated which counts as its error. Hydrogen has under 0.2.
TAIL_ERROR = 0.35
_LARGEST_TAIL = 0.55  # of a dipole, up to which its feedback is followed


@dataclass(frozen=True)
class Coarseness:
    """The two energies by which a grid disturbs an exciton."""

    step: float  # the kinetic energy of one step in k
    wall: float  # the attraction at the surface of the supercell

    def resolves(self, binding_s: Array) -> Array:
        """Return whether the grid resolves excitons with these binding energies."""
        return max(self.step, self.wall) < _MARGIN * binding_s


def wall_energy(crystal: Crystal, tensor_cc: Array, supercell: float) -> float:
    """The attraction at half the length of the `supercell`: 1/εr, or in a layer Keldysh's.

    That is π/(2r₀) [H₀(r/r₀) - Y₀(r/r₀)], with r₀ = 2πα.
    """
    span_xc = crystal.span_xc
    mean = np.trace(span_xc @ tensor_cc @ span_xc.T) / crystal.dimension
    if crystal.layer is None:
        return float(2 / (mean * supercell))
    r0 = max(mean - 1, 1e-3) * crystal.layer.height / 2
    x = supercell / (2 * r0)
    return float(np.pi / (2 * r0) * (struve(0, x) - y0(x)))


def step_energy(gap_k: Array, neighbour_j: Array) -> float:
    """Half the largest second difference of the gap, at its lowest point.

    `neighbour_j` numbers the points around that, with opposite ones at opposite ends of the list,
    and is -1 for those that a patch lacks.
    """
    rise_j = np.where(neighbour_j < 0, np.inf, gap_k[neighbour_j] - gap_k.min())
    return float((rise_j + rise_j[::-1]).max() / 2)


@dataclass(frozen=True, eq=False)
class Shells:
    """The points of a patch in shells of rising gap, for continuing sums to the whole zone.

    The outer half of the points and the quarter within it begin a geometric series, with one term
    for each doubling that the zone has room for.
    """

    share_t: Array  # for each transition, the share of the points with a lower gap than its own
    doublings: float
    dimension: int

    @classmethod
    def of(cls, gap_k: Array, point_t: Array, zone: int, dimension: int) -> "Shells":
        """Return the shells of a patch, whose whole grid has `zone` points."""
        rounded_k = gap_k.round(8)
        below_k, upto_k = (
            np.searchsorted(np.sort(rounded_k), rounded_k, x) for x in ("left", "right")
        )
        share_k = (below_k + upto_k) / (2 * len(gap_k))
        return cls(share_k[point_t], float(np.log2(zone / len(gap_k))), dimension)

    def lowering(self, energy_t: Array, omega_s: Array, amplitude_ts: Array) -> Array:
        """Return how much the points outside lower each level: the tail of Σ_t |A_t|² (E_t - Ω)."""
        term_ts = np.square(abs(amplitude_ts)) * np.maximum(energy_t[:, None] - omega_s, 0)
        inner_s, outer_s = self._parts(term_ts)
        return outer_s * self._series(
            outer_s / np.maximum(inner_s, 1e-300), _SLOWEST[self.dimension]
        )

    def dipole_tail(self, dipole_ta: Array, amplitude_ts: Array) -> Array:
        """Return what the points outside add to the dipoles Σ_t conj(A_t) d_t, as [s, a].

        With a Coulomb tail that falls only as 1/k. Far out, A_t is proportional to the whole sum,
        so the tail T adds T/(1 - T) of it.
        """
        term_tsa = amplitude_ts.conj()[:, :, None] * dipole_ta[:, None]
        inner_sa, outer_sa = self._parts(term_tsa)
        inner_s, outer_s = (np.linalg.norm(x, axis=1) for x in (inner_sa, outer_sa))
        slowest = 2 ** (-1 / self.dimension)
        series_s = self._series(outer_s / np.maximum(inner_s, 1e-300), slowest)
        share_s = outer_s * series_s / (np.linalg.norm(term_tsa.sum(axis=0), axis=1) + 1e-300)
        return outer_sa * (series_s / (1 - np.minimum(share_s, _LARGEST_TAIL)))[:, None]

    def _parts(self, term_tx: Array) -> tuple[Array, Array]:
        """The sums over the two shells, each brought to its nominal share of the points."""
        parts = []
        for low, high in ((0.25, 0.5), (0.5, 1.0)):
            inside_t = (self.share_t > low) & (self.share_t <= high)
            parts.append(term_tx[inside_t].sum(axis=0) * (high - low) / max(inside_t.mean(), 1e-9))
        return parts[0], parts[1]

    def _series(self, ratio_s: Array, slowest: float) -> Array:
        ratio_s = np.clip(ratio_s, 1e-9, slowest)
        return ratio_s * (1 - ratio_s**self.doublings) / (1 - ratio_s)
