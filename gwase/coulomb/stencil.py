"""The quadrature of `coulomb/singularity.py` for the BSE, as weights on the points of its grid.

In real space a sum of W is the potential of a charge with all its images in the supercell of the
grid. The Madelung term at q = 0 makes it right at the charge, and leaves an error that grows as R².
Weights at the neighbours of q = 0 remove most of that too, so an exciton feels the true potential
wherever it fits into the supercell.
"""

from collections.abc import Callable

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.singularity import Cutoff, lengths_in_steps, missed_by_the_sum
from gwase.crystal.cell import shortest_basis
from gwase.crystal.zone.kpoints import KPointSet
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.subdivision import grid_steps

# The rest that this g leaves vanishes as q⁶ W, and has faded within half a supercell.
_CUTOFF = Cutoff(order=2, width=1.5, reach=6.5, radial_points=40)
_STENCIL = 1.9  # in mean steps of the grid: two or three shells of neighbours
_ANGULAR_POINTS = 32  # on half a circle
_FITTED_ANGULAR_POINTS = 8
_FITTED_RADII = (np.arange(5) + 0.5) / 5  # on the way to the surface of the supercell


def singular_weights(sampling: Sampling, head: Callable[[Array], Array]) -> KPointSet:
    """The c_j that are added to W at the short q_j, with W(0) taken as zero, so that

        Σ_j c_j exp(iq_j·R) = N_k ∫ dq/V_BZ W(q) exp(iq·R) - Σ_{q≠0} W(q) exp(iq·R).

    That holds exactly at R = 0, and by least squares in the Wigner-Seitz cell of the supercell.
    `head` is W at fractional wave vectors other than zero.
    """
    crystal = sampling.crystal
    to_round_ix = crystal.reciprocal @ crystal.span_xc.T @ sampling.cell.rounding_xx
    unit_kx, angle_k = _half_sphere(crystal.dimension, _ANGULAR_POINTS)
    ray_ki = unit_kx @ np.linalg.pinv(to_round_ix * crystal.periodic_i[:, None])
    rule = missed_by_the_sum(sampling, _CUTOFF, KPointSet(ray_ki * crystal.periodic_i, angle_k))
    point_jx = rule.point_ki @ to_round_ix
    missed_j = len(sampling) * rule.weight_k * head(rule.point_ki)

    step_ji = grid_steps(sampling, 4, sampling.cell.rounding_cc)
    length_j = lengths_in_steps(sampling, step_ji)
    neighbour_ji = step_ji[(length_j > 0) & (length_j < _STENCIL)]
    neighbour_jx = neighbour_ji @ to_round_ix
    place_Rx = _within_the_supercell(sampling.cell.step_xx @ sampling.cell.rounding_xx)
    # Relative to R², so that the fit is best where the exciton is densest.
    square_R = np.square(place_Rx).sum(axis=1)
    rise_R = np.array([(np.cos(point_jx @ x) - 1) @ missed_j for x in place_Rx]) / square_R
    design_Rj = (np.cos(place_Rx @ neighbour_jx.T) - 1) / square_R[:, None]
    weight_j = np.linalg.lstsq(design_Rj, rise_R, rcond=1e-6)[0]

    fitted = KPointSet(neighbour_ji, weight_j).symmetrized(sampling.group)
    at_zero = missed_j.sum() - fitted.weight_k.sum()
    return KPointSet(np.vstack([np.zeros(3), neighbour_ji]), np.append(at_zero, fitted.weight_k))


def _half_sphere(dimension: int, count: int) -> tuple[Array, Array]:
    """Directions, and weights that integrate an even function over all of them."""
    angle_j = np.pi * (np.arange(count) + 0.5) / count
    circle_jx = np.column_stack([np.cos(angle_j), np.sin(angle_j)])
    if dimension == 2:
        return circle_jx, np.full(count, 2 * np.pi / count)
    height_h, weight_h = np.polynomial.legendre.leggauss(count)
    ring_hjx = np.multiply.outer(np.sqrt(1 - height_h**2), circle_jx)
    unit_jx = np.column_stack([ring_hjx.reshape(-1, 2), np.repeat(height_h, count)])
    return unit_jx, np.repeat(weight_h, count) * 2 * np.pi / count


def _within_the_supercell(step_xx: Array) -> Array:
    """Places along rays to the surface of the Wigner-Seitz cell that is dual to these steps."""
    dimension = len(step_xx)
    lattice_xx = shortest_basis(2 * np.pi * np.linalg.inv(step_xx).T)[0]
    count_Tx = np.indices((3,) * dimension).reshape(dimension, -1).T - 1
    image_Tx = count_Tx[count_Tx.any(axis=1)] @ lattice_xx
    unit_jx = _half_sphere(dimension, _FITTED_ANGULAR_POINTS * (4 - dimension))[0]
    surface_j = 0.5 / (unit_jx @ image_Tx.T / np.square(image_Tx).sum(axis=1)).max(axis=1)
    return np.multiply.outer(_FITTED_RADII, unit_jx * surface_j[:, None]).reshape(-1, dimension)
