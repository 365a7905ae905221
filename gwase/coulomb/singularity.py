"""The quadrature for what a sum over a q-grid misses of a function that is singular at q = 0.

A cutoff g(q) splits the function in two (Gygi and Baldereschi, Phys. Rev. B 34, 4405 (1986)). The
part (1 - g) F is smooth, and the sum gets it right. So the sum misses

    [∫ dq/V_BZ - Σ_{q≠0} w_q] g(q) F(q),

whose integral is taken along rays from the origin. Lengths are in mean steps of the grid, once the
grid is stretched so that its cell is round.
"""

from dataclasses import dataclass
from math import gamma

import numpy as np
from scipy.special import gammaincc

from gwase.arrays import Array
from gwase.crystal.zone.interleaving import Interleaving
from gwase.crystal.zone.kpoints import KPointSet
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.subdivision import grid_steps
from gwase.crystal.zone.thinning import grid_range


@dataclass(frozen=True)
class Cutoff:
    """The cutoff g = exp(-x) Σ_{n≤order} xⁿ/n! with x = (q/width)², taken as 0 beyond `reach`."""

    order: int
    width: float
    reach: float
    radial_points: int

    def __call__(self, length_k: Array) -> Array:
        return gammaincc(self.order + 1, np.square(length_k / self.width))

    def radial_rule(self) -> tuple[Array, Array]:
        """Radii and weights for ∫ dr g(r), denser toward the origin, where screening sets in."""
        node_r, weight_r = np.polynomial.legendre.leggauss(self.radial_points)
        root_r = (node_r + 1) / 2
        radius_r = self.reach * root_r**2
        radial_r = root_r * weight_r * self(radius_r)
        exact = self.width * gamma(self.order + 1.5) / gamma(self.order + 1)
        return radius_r, radial_r * exact / radial_r.sum()


def integral(sampling: Sampling, cutoff: Cutoff, rays: KPointSet) -> KPointSet:
    """The rule for ∫ dq/V_BZ g F. The rays have unit length, and their solid angles as weights."""
    radius_r, radial_r = cutoff.radial_rule()
    radial_r = radial_r * radius_r ** (sampling.crystal.dimension - 1) / len(sampling)
    point_rki = np.multiply.outer(radius_r, rays.point_ki)
    return KPointSet(point_rki.reshape(-1, 3), np.outer(radial_r, rays.weight_k).ravel())


def missed_by_the_sum(
    sampling: Sampling, cutoff: Cutoff, rays: KPointSet, copies: Interleaving | None = None
) -> KPointSet:
    """The rule for ∫ dq/V_BZ g F, less the sum of g F over the grid or its shifted `copies`.

    The sum leaves out q = 0. With copies, g is narrowed by the factor by which they lengthen the
    range of the grid.
    """
    shift_ji = np.zeros((1, 3))
    scale = 1.0
    if copies is not None:
        shift_ji = np.vstack([shift_ji[: copies.is_kept], copies.shift_ji])
        scale = grid_range(sampling) / copies.range
    step_ki = grid_steps(sampling, max(6, round(cutoff.reach + 1.5)), sampling.cell.rounding_cc)
    point_ki = (step_ki + shift_ji[:, None]).reshape(-1, 3)
    length_k = lengths_in_steps(sampling, point_ki) / scale
    near_k = (length_k > 0) & (length_k < cutoff.reach)
    summed_k = cutoff(length_k[near_k]) / (len(shift_ji) * len(sampling))
    whole = integral(sampling, cutoff, rays)
    return KPointSet(
        np.vstack([point_ki[near_k], scale * whole.point_ki]),
        np.append(-summed_k, scale**sampling.crystal.dimension * whole.weight_k),
    )


def lengths_in_steps(sampling: Sampling, vector_ki: Array) -> Array:
    """The lengths of fractional wave vectors, in mean steps of the grid."""
    rounded_kc = vector_ki @ sampling.crystal.reciprocal @ sampling.cell.rounding_cc
    return np.linalg.norm(rounded_kc, axis=1)
