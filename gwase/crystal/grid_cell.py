"""The Wigner-Seitz cell of a k-grid: the part of the zone that one point stands for."""

from functools import cached_property

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.spatial import ConvexHull, HalfspaceIntersection

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.kpoints import Grid

_GAUSS_POINTS = 6  # along each side of a triangle
# A triangle is bisected while a side exceeds this many times its distance from the centre, where
# the functions that are averaged have their singularity.
_LONGEST_SIDE = 1.3


class GridCell:
    """A quadrature on the surface of the cell, to which Gauss's theorem moves a mean over it."""

    def __init__(self, crystal: Crystal, grid: Grid) -> None:
        self.crystal = crystal
        self.grid = grid
        lattice = crystal.reciprocal / np.array(grid.size)[:, None]
        self.surface_jc, area_jc = _surface_quadrature(lattice)
        # The outward vector areas, over the volume of the cell.
        self.area_jc = area_jc / abs(np.linalg.det(lattice))
        self._cone_j = (self.surface_jc * self.area_jc).sum(axis=1)
        # The mean of q⊗q.
        self.moment_cc = (self.surface_jc.T * self._cone_j) @ self.surface_jc / 5

    @cached_property
    def head_weights(self) -> Array:
        """The share of the mean of 1/q² that lies in the direction of each surface point."""
        weight_j = self._cone_j / np.square(self.surface_jc).sum(axis=1)
        return weight_j / weight_j.sum()


def _surface_quadrature(lattice: Array) -> tuple[Array, Array]:
    """Points on the faces of the Wigner-Seitz cell, and their outward vector areas."""
    a, b, c = np.moveaxis(_small_triangles(lattice), 1, 0)
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    u, v = (x.reshape(-1, 1, 1) for x in np.meshgrid(*[(nodes + 1) / 2] * 2, indexing="ij"))
    normal = np.cross(b - a, c - b)
    normal *= np.sign((normal * a).sum(axis=1))[:, None]
    area = np.outer(weights, weights).reshape(-1, 1, 1) / 4 * u * normal
    point = a + u * (b - a) + u * v * (c - b)
    return point.reshape(-1, 3), area.reshape(-1, 3)


def _small_triangles(lattice: Array) -> Array:
    """The faces of the cell, cut into triangles [triangle, corner, Cartesian axis]."""
    step_ji = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1, 13, axis=0)
    neighbours = step_ji @ minkowski_reduce(lattice)[0]
    planes = np.column_stack([neighbours, -0.5 * np.square(neighbours).sum(axis=1)])
    corners = HalfspaceIntersection(planes, np.zeros(3)).intersections
    pending = list(corners[ConvexHull(corners).simplices])
    triangles = []
    while pending:
        triangle = pending.pop()
        sides = np.linalg.norm(triangle - np.roll(triangle, -1, axis=0), axis=1)
        if sides.max() < _LONGEST_SIDE * np.linalg.norm(triangle.mean(axis=0)):
            triangles.append(triangle)
        else:
            a, b, c = np.roll(triangle, -sides.argmax(), axis=0)
            pending += [np.array([a, (a + b) / 2, c]), np.array([(a + b) / 2, b, c])]
    return np.array(triangles)
