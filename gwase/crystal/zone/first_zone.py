"""The first Brillouin zone, and the halves of it that belong to two valleys."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal, shortest_basis

_SAME_DISTANCE = 1e-7  # in the units of the reciprocal lattice


def nearest_images(point_kc: Array, reciprocal_xc: Array) -> Array:
    """Move Cartesian points into the Wigner-Seitz cell of two or three lattice vectors."""
    basis_xc = shortest_basis(reciprocal_xc)[0]
    dimension = len(basis_xc)
    step_jx = np.indices((3,) * dimension).reshape(dimension, -1).T - 1
    whole_kx = np.rint(point_kc @ np.linalg.pinv(basis_xc))
    image_kjc = point_kc[:, None] - (whole_kx[:, None] + step_jx) @ basis_xc
    nearest_k = np.linalg.norm(image_kjc, axis=2).argmin(axis=1)
    return image_kjc[np.arange(len(point_kc)), nearest_k]


def shortest_vectors(vector_ki: Array, crystal: Crystal) -> Array:
    """Move fractional wave vectors into the first Brillouin zone."""
    vector_kc = vector_ki @ crystal.reciprocal
    moved_kc = nearest_images(vector_kc, crystal.reciprocal[crystal.periodic_i]) - vector_kc
    return vector_ki + np.rint(moved_kc @ crystal.cell.T / (2 * np.pi))


def valley_shares(point_kc: Array, valley_c: Array, reciprocal_xc: Array) -> Array:
    """The share of each point that belongs to a valley, and not to the opposite one.

    It is 1 for a point nearer to the valley than to its negative, 0 for one farther from it, and
    1/2 on the border.
    """
    own_k, other_k = (
        np.linalg.norm(nearest_images(point_kc - sign * valley_c, reciprocal_xc), axis=1)
        for sign in (1, -1)
    )
    return np.where(abs(own_k - other_k) < _SAME_DISTANCE, 0.5, 1.0 * (own_k < other_k))
