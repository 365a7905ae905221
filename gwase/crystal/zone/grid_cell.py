"""The Wigner-Seitz cell of a k-grid: the part of the zone that one point stands for."""

from functools import cached_property

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.spatial import ConvexHull, HalfspaceIntersection

from gwase.arrays import Array
from gwase.crystal.cell import Crystal, shortest_basis
from gwase.crystal.zone.kpoints import Grid

_GAUSS_POINTS = 6  # along each side of a triangle
# A triangle is bisected while a side exceeds this many times its distance from the centre, where
# the functions that are averaged have their singularity.
_LONGEST_SIDE = 1.3
_RADIAL_POINTS = 24


class GridCell:
    """The Wigner-Seitz cell of a k-grid, with a quadrature on its surface.

    Gauss's theorem turns a mean over the cell into a sum over the points `surface_jc`.
    """

    def __init__(self, crystal: Crystal, grid: Grid) -> None:
        self.crystal = crystal
        self.grid = grid
        span_xc = crystal.span_xc
        # The steps of the grid, in the coordinates of the periodic directions.
        self.step_ii = np.diag(1 / np.array(grid.size))[crystal.periodic_i]
        self.step_xx = self.step_ii @ crystal.reciprocal @ span_xc.T
        quadrature = _surface_quadrature if crystal.layer is None else _edge_quadrature
        surface_jx, area_jx = quadrature(self.step_xx)
        self.surface_jc = surface_jx @ span_xc
        # The outward vector areas, over the volume of the cell.
        self.area_jc = area_jx @ span_xc / abs(np.linalg.det(self.step_xx))
        self._cone_j = (self.surface_jc * self.area_jc).sum(axis=1)
        # The mean of q⊗q.
        self.moment_cc = (self.surface_jc.T * self._cone_j) @ self.surface_jc
        self.moment_cc /= crystal.dimension + 2

    @cached_property
    def rounding_xx(self) -> Array:
        """The symmetric map that gives the cell unit volume and equal second moments.

        It acts on the coordinates along `Crystal.span_xc`. A length after this map is said to be in
        mean steps of the grid.
        """
        span_xc = self.crystal.span_xc
        squares, axes = np.linalg.eigh(span_xc @ self.moment_cc @ span_xc.T)
        map_xx = (axes / np.sqrt(squares)) @ axes.T
        return map_xx / abs(np.linalg.det(self.step_xx @ map_xx)) ** (1 / len(map_xx))

    @property
    def rounding_cc(self) -> Array:
        """The map `rounding_xx` in Cartesian coordinates."""
        return self.crystal.span_xc.T @ self.rounding_xx @ self.crystal.span_xc

    @cached_property
    def interior(self) -> tuple[Array, Array]:
        """Cartesian points and weights for a mean over the cell, dense toward its centre."""
        node_r, weight_r = np.polynomial.legendre.leggauss(_RADIAL_POINTS)
        root_r = (node_r + 1) / 2
        radial_r = weight_r * root_r ** (2 * self.crystal.dimension - 1)
        point_rjc = np.multiply.outer(root_r**2, self.surface_jc)
        return point_rjc.reshape(-1, 3), np.outer(radial_r, self._cone_j).ravel()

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


def _edge_quadrature(lattice: Array) -> tuple[Array, Array]:
    """Points on the edges of a plane Wigner-Seitz cell, and their outward vector lengths."""
    step_ji = np.delete(np.indices((3, 3)).reshape(2, -1).T - 1, 4, axis=0)
    neighbours = step_ji @ shortest_basis(lattice)[0]
    lines = np.column_stack([neighbours, -0.5 * np.square(neighbours).sum(axis=1)])
    corners = HalfspaceIntersection(lines, np.zeros(2)).intersections
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    points = []
    areas = []
    for start, end in corners[ConvexHull(corners).simplices]:
        normal = np.array([[0, 1], [-1, 0]]) @ (end - start)
        normal *= np.sign(normal @ start)
        # Length over distance from the centre, as for the triangles.
        parts = int(normal @ normal / (normal @ start) / _LONGEST_SIDE) + 1
        share_j = (np.arange(parts)[:, None] + (nodes + 1) / 2).ravel() / parts
        points.append(start + np.outer(share_j, end - start))
        areas.append(np.outer(np.tile(weights, parts) / (2 * parts), normal))
    return np.vstack(points), np.vstack(areas)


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
