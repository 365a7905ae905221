"""The quadrature of `coulomb/singularity.py` for Σ, with few points, since each needs states."""

from itertools import combinations_with_replacement
from math import factorial, prod

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.bare import geometry_of
from gwase.coulomb.singularity import Cutoff, integral, lengths_in_steps, missed_by_the_sum
from gwase.crystal.zone.interleaving import Interleaving
from gwase.crystal.zone.kpoints import KPointSet
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.subdivision import grid_steps

# The cutoff g for each dimension. The rest that it leaves is smooth to 1e-3, and g is 1e-3 at its
# reach.
_CUTOFFS = {3: Cutoff(1, 0.85, 2.75, 10), 2: Cutoff(1, 0.85, 2.75, 20)}
_DIRECTIONS_WITHIN = 2.26  # the steps this long give some 40 to 50 directions
_ANGULAR_DEGREE = 6


def near_zero(sampling: Sampling, copies: Interleaving | None) -> KPointSet:
    """The rule for [∫ dq/V_BZ - Σ_{q≠0} w_q] g v_f f/V, for any f that is smooth away from 0.

    The weights include g v_f/V. The sum is over the grid, or over its shifted `copies` if they are
    given.
    """
    cutoff = _CUTOFFS[sampling.crystal.dimension]
    return _times_coulomb(missed_by_the_sum(sampling, cutoff, _rays(sampling), copies), sampling)


def integral_near_zero(sampling: Sampling) -> KPointSet:
    """The rule for the integral ∫ dq/V_BZ g v_f f/V alone, without the sum of `near_zero`."""
    cutoff = _CUTOFFS[sampling.crystal.dimension]
    return _times_coulomb(integral(sampling, cutoff, _rays(sampling)), sampling)


def _times_coulomb(rule: KPointSet, sampling: Sampling) -> KPointSet:
    crystal = sampling.crystal
    return rule.times(geometry_of(crystal).between_charges(rule.point_ki) / crystal.volume)


def _rays(sampling: Sampling) -> KPointSet:
    """The directions of the radial integrals, with their solid angles as weights.

    The rays pass through the nearest points of the grid, so that they have its symmetry.
    """
    step_ki = grid_steps(sampling, 4, sampling.cell.rounding_cc)
    length_k = lengths_in_steps(sampling, step_ki)
    near_k = (length_k > 0) & (length_k < _DIRECTIONS_WITHIN)
    ray_ki = step_ki[near_k] / length_k[near_k, None]
    ray_ki = ray_ki[np.unique(ray_ki.round(6) + 0.0, axis=0, return_index=True)[1]]
    angles = _solid_angles if sampling.crystal.dimension == 3 else _plane_angles
    return KPointSet(ray_ki, angles(sampling, ray_ki))


def _plane_angles(sampling: Sampling, ray_ki: Array) -> Array:
    """The weights of rays in a plane: each gets half of the angle to either of its neighbours."""
    crystal = sampling.crystal
    ray_kx = ray_ki @ crystal.reciprocal @ sampling.cell.rounding_cc @ crystal.span_xc.T
    angle_k = np.arctan2(ray_kx[:, 1], ray_kx[:, 0])
    order_k = np.argsort(angle_k)
    gap_k = np.diff(angle_k[order_k], append=angle_k.min() + 2 * np.pi)
    return ((gap_k + np.roll(gap_k, 1)) / 2)[np.argsort(order_k)]


def _solid_angles(sampling: Sampling, ray_ki: Array) -> Array:
    """The weights of rays in three dimensions.

    They integrate 1/q² times a polynomial in the direction as the quadrature on the surface of the
    cell does.
    """
    cell = sampling.cell
    ray_kc = ray_ki @ sampling.crystal.reciprocal
    surface_jc = cell.surface_jc @ cell.rounding_cc
    radius_j = np.linalg.norm(surface_jc, axis=1)
    flux_j = (cell.surface_jc * cell.area_jc).sum(axis=1) / np.square(cell.surface_jc).sum(axis=1)
    moment_x = flux_j / radius_j @ _monomials(surface_jc / radius_j[:, None])
    weight_k = np.linalg.lstsq(_monomials(ray_kc @ cell.rounding_cc).T, moment_x, rcond=1e-2)[0]
    return weight_k * (flux_j / radius_j).sum() / weight_k.sum() * np.square(ray_kc).sum(axis=1)


def _monomials(unit_jc: Array) -> Array:
    """All the components of the tensor u⊗…⊗u, scaled so that a rotation keeps their norm.

    On a sphere they span the even polynomials up to their degree.
    """
    columns = []
    for axes in combinations_with_replacement(range(3), _ANGULAR_DEGREE):
        orderings = factorial(_ANGULAR_DEGREE) / prod(factorial(axes.count(c)) for c in range(3))
        columns.append(np.sqrt(orderings) * unit_jc[:, axes].prod(axis=1))
    return np.column_stack(columns)
