"""Symmetric tensors of second rank that have the symmetry of a crystal."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.symmetry import Symmetry


def tensor_directions(symmetry: Symmetry) -> list[tuple[Array, Array]]:
    """The fewest unit vectors d, each with a matrix D, such that every such tensor is T = Σ (d·T·d) D."""
    directions: list[Array] = []
    means: list[Array] = []
    for direction in np.array([[1, 0, 0], [0, 0, 1], [0, 1, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]], float):
        image_gc = np.array([op.cartesian @ direction for op in symmetry]) / np.linalg.norm(direction)
        mean = (image_gc.T @ image_gc).ravel() / len(image_gc)
        if np.linalg.matrix_rank([*means, mean], tol=1e-3) > len(means):
            directions.append(image_gc[0])
            means.append(mean)
    return list(zip(directions, np.linalg.pinv(means).T.reshape(-1, 3, 3)))
