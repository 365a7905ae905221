"""Symmetric tensors of second rank that have the symmetry of a crystal.

A group enters as its Cartesian rotations [g, c, c].
"""

import numpy as np

from gwase.arrays import Array

_AXES_AND_DIAGONALS = np.array([[1, 0, 0], [0, 0, 1], [0, 1, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]])
_EQUAL = 1e-4  # the rotations of a supercell and of its crystal may differ by its strain


def symmetrized_tensor(tensor_xcc: Array, rotation_gcc: Array) -> Array:
    """The mean of R T Rᵀ over a group, for tensors on the last two axes."""
    projector = np.einsum("gac,gbd->cdab", rotation_gcc, rotation_gcc) / len(rotation_gcc)
    return np.tensordot(tensor_xcc, projector, 2)


def polarization_tensor(unit_c: Array, rotation_gcc: Array) -> Array:
    """The matrix M for which Tr(M T) is e*·T·e of the symmetrised T, for any tensor T.

    The unit vector e is the polarisation.
    """
    return symmetrized_tensor(np.outer(unit_c.conj(), unit_c).real, rotation_gcc)


def tensor_directions(rotation_gcc: Array) -> list[tuple[Array, Array]]:
    """The fewest unit vectors d, each with a matrix D, such that T = Σ (d·T·d) D.

    That holds for every tensor with the symmetry of the group.
    """
    directions: list[Array] = []
    means: list[Array] = []
    for axis_c in _AXES_AND_DIAGONALS:
        unit_c = axis_c / np.linalg.norm(axis_c)
        mean = polarization_tensor(unit_c, rotation_gcc).ravel()
        if np.linalg.matrix_rank([*means, mean], tol=1e-3) > len(means):
            directions.append(unit_c)
            means.append(mean)
    return list(zip(directions, np.linalg.pinv(means).T.reshape(-1, 3, 3)))


def probing_vectors(unit_c: Array, rotation_gcc: Array, own_gcc: Array) -> list[Array]:
    """Few real vectors d such that Σ d·T·d is e*·T·e of the symmetrised tensor.

    T has the symmetry of the subgroup `own_gcc` alone, and is symmetrised over the whole group.
    """
    wanted_cc = polarization_tensor(unit_c, rotation_gcc)
    parts = [part_c for part_c in (unit_c.real, unit_c.imag) if part_c.any()]
    seen_cc = sum(polarization_tensor(part_c, own_gcc) for part_c in parts)
    if abs(seen_cc - wanted_cc).max() < _EQUAL:
        return parts
    # The axes of the wanted tensor, turned within its degenerate planes to those of the subgroup.
    generic_cc = symmetrized_tensor(
        np.array([[1, 0.3, 0.7], [0.3, 2.1, 0.5], [0.7, 0.5, 3.4]]), own_gcc
    )
    vectors: list[Array] = []
    for axis_c in _common_axes(wanted_cc, generic_cc).T:
        weight = axis_c @ wanted_cc @ axis_c
        if weight > _EQUAL:
            _join(vectors, np.sqrt(weight) * axis_c, own_gcc)
    return vectors


def _common_axes(first_cc: Array, second_cc: Array) -> Array:
    """Eigenvectors of the first tensor, and of the second where the first leaves a choice."""
    value_c, axis_cc = np.linalg.eigh(first_cc)
    for members in np.split(np.arange(3), np.flatnonzero(np.diff(value_c) > _EQUAL) + 1):
        plane_cx = axis_cc[:, members]
        axis_cc[:, members] = plane_cx @ np.linalg.eigh(plane_cx.T @ second_cc @ plane_cx)[1]
    return axis_cc


def _join(vectors: list[Array], new_c: Array, own_gcc: Array) -> None:
    """Add a vector to one with which symmetry allows it no cross term, or else to the list."""
    for number, vector_c in enumerate(vectors):
        cross_cc = np.outer(vector_c, new_c) + np.outer(new_c, vector_c)
        if abs(symmetrized_tensor(cross_cc, own_gcc)).max() < _EQUAL:
            vectors[number] = vector_c + new_c
            return
    vectors.append(new_c)
