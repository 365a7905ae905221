"""Weights near q = 0 with which a sum over a grid integrates the singular head of W.

In real space that sum is the potential of a charge with all its images in the supercell of the
grid. The Madelung term at q = 0 makes it right at the charge, and leaves an error that grows as R².
Weights at the neighbours of q = 0 remove most of that too, so an exciton feels the true potential
wherever it fits into the supercell.
"""

from collections.abc import Callable

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import shortest_basis
from gwase.crystal.sampling import Sampling
from gwase.crystal.subdivision import Offsets, grid_steps

# Lengths are in mean steps of the grid, once it is stretched so that its cell is round.
_STENCIL = 1.9  # two or three shells of neighbours
_WIDTH = 1.5  # of the cutoff function, whose rest has then faded within half a supercell
_REACH = 6.5  # where that function has fallen to 1e-6
_RADIAL_POINTS = 40
_ANGULAR_POINTS = 32  # on half a circle
_FITTED_ANGULAR_POINTS = 8
_FITTED_RADII = (np.arange(5) + 0.5) / 5  # on the way to the surface of the supercell


def singular_weights(sampling: Sampling, head: Callable[[Array], Array]) -> Offsets:
    """The c_j that are added to W at the short q_j, with W(0) taken as zero, so that

        Σ_j c_j exp(iq_j·R) = N_k ∫ dq/V_BZ W(q) exp(iq·R) - Σ_{q≠0} W(q) exp(iq·R).

    That holds exactly at R = 0, and by least squares in the Wigner-Seitz cell of the supercell.
    `head` is W at fractional wave vectors other than zero.
    """
    crystal = sampling.crystal
    to_round_ix = crystal.reciprocal @ crystal.span_xc.T @ sampling.cell.rounding_xx
    step_ji = grid_steps(sampling, 8, sampling.cell.rounding_cc)
    length_j = np.linalg.norm(step_ji @ to_round_ix, axis=1)

    summed_ji = step_ji[(length_j > 0) & (length_j < _REACH)]
    node_jx, volume_j = _ball(crystal.dimension)
    from_round_xi = np.linalg.pinv(to_round_ix * crystal.periodic_i[:, None])
    point_ji = np.vstack([node_jx @ from_round_xi * crystal.periodic_i, summed_ji])
    point_jx = point_ji @ to_round_ix
    missed_j = np.append(volume_j, -np.ones(len(summed_ji))) * _cutoff(point_jx) * head(point_ji)

    neighbour_ji = step_ji[(length_j > 0) & (length_j < _STENCIL)]
    neighbour_jx = neighbour_ji @ to_round_ix
    place_Rx = _within_the_supercell(sampling.cell.step_xx @ sampling.cell.rounding_xx)
    # Relative to R², so that the fit is best where the exciton is densest.
    square_R = np.square(place_Rx).sum(axis=1)
    rise_R = np.array([(np.cos(point_jx @ x) - 1) @ missed_j for x in place_Rx]) / square_R
    design_Rj = (np.cos(place_Rx @ neighbour_jx.T) - 1) / square_R[:, None]
    weight_j = np.linalg.lstsq(design_Rj, rise_R, rcond=1e-6)[0]

    fitted = Offsets(neighbour_ji, weight_j).symmetrized(sampling.group)
    at_zero = missed_j.sum() - fitted.weight_j.sum()
    return Offsets(np.vstack([np.zeros(3), neighbour_ji]), np.append(at_zero, fitted.weight_j))


def _cutoff(point_jx: Array) -> Array:
    """It leaves a rest that vanishes as q⁶ W, which the sum gets right."""
    x_j = np.square(point_jx).sum(axis=1) / _WIDTH**2
    return (1 + x_j + x_j**2 / 2) * np.exp(-x_j)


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


def _ball(dimension: int) -> tuple[Array, Array]:
    """Points and their volumes, denser toward the origin, where screening changes fastest."""
    unit_jx, angular_j = _half_sphere(dimension, _ANGULAR_POINTS)
    node_r, weight_r = np.polynomial.legendre.leggauss(_RADIAL_POINTS)
    t_r = (node_r + 1) / 2
    radius_r = _REACH * t_r**2
    radial_r = _REACH * t_r * weight_r * radius_r ** (dimension - 1)
    point_rjx = np.multiply.outer(radius_r, unit_jx)
    return point_rjx.reshape(-1, dimension), np.outer(radial_r, angular_j).ravel()


def _within_the_supercell(step_xx: Array) -> Array:
    """Places along rays to the surface of the Wigner-Seitz cell that is dual to these steps."""
    dimension = len(step_xx)
    lattice_xx = shortest_basis(2 * np.pi * np.linalg.inv(step_xx).T)[0]
    count_Tx = np.indices((3,) * dimension).reshape(dimension, -1).T - 1
    image_Tx = count_Tx[count_Tx.any(axis=1)] @ lattice_xx
    unit_jx = _half_sphere(dimension, _FITTED_ANGULAR_POINTS * (4 - dimension))[0]
    surface_j = 0.5 / (unit_jx @ image_Tx.T / np.square(image_Tx).sum(axis=1)).max(axis=1)
    return np.multiply.outer(_FITTED_RADII, unit_jx * surface_j[:, None]).reshape(-1, dimension)
