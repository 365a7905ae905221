"""The Coulomb kernel, and its averages over the Wigner-Seitz cell of a q-grid."""

from functools import cached_property

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.spatial import ConvexHull, HalfspaceIntersection

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.kpoints import Grid

# Beyond this many cell radii, the expansion to second moments is good to 1e-4.
_NEAR = 5.03
_GAUSS_POINTS = 6


class Coulomb:
    """v(K) = 4π/K², averaged over the cell at K = 0 alone ("head") or at every K ("all")."""

    def __init__(self, crystal: Crystal, grid: Grid, average: str) -> None:
        self.crystal, self.grid, self.average = crystal, grid, average
        lattice = crystal.reciprocal / np.array(grid.size)[:, None]
        # Quadrature on the surface of the cell; the vector areas are divided by its volume.
        self.surface_jc, area_jc = _surface_quadrature(lattice)
        self._area_jc = area_jc / abs(np.linalg.det(lattice))
        self._cone_j = (self.surface_jc * self._area_jc).sum(axis=1)
        self.moment_cc = (self.surface_jc.T * self._cone_j) @ self.surface_jc / 5  # the mean of q⊗q

    @cached_property
    def head_weights(self) -> Array:
        """The share of the mean of v that lies in the direction of each surface point."""
        weight_j = self._cone_j / np.square(self.surface_jc).sum(axis=1)
        return weight_j / weight_j.sum()

    def roots(self, vector_Gi: Array) -> Array:
        """√v without averaging, and 0 at K = 0."""
        length_G = np.linalg.norm(vector_Gi @ self.crystal.reciprocal, axis=1)
        return np.sqrt(4 * np.pi) / np.where(length_G < 1e-9, np.inf, length_G)

    def __call__(self, vector_Gi: Array) -> Array:
        vector_Gc = vector_Gi @ self.crystal.reciprocal
        square_G = np.square(vector_Gc).sum(axis=1)
        near_G = square_G < 1e-18
        inverse_G = 1 / np.where(near_G, 1, square_G)
        if self.average == "all":
            near_G = square_G < _NEAR**2 * np.square(self.surface_jc).sum(axis=1).max()
            along_G = ((vector_Gc @ self.moment_cc) * vector_Gc).sum(axis=1) * inverse_G
            inverse_G = inverse_G + (4 * along_G - np.trace(self.moment_cc)) * inverse_G**2
        for G in np.flatnonzero(near_G):
            # 1/K² is the divergence of K/K².
            point_jc = self.surface_jc + vector_Gc[G]
            inverse_G[G] = np.einsum("jc,jc->j", point_jc, self._area_jc) @ (
                1 / np.einsum("jc,jc->j", point_jc, point_jc)
            )
        return 4 * np.pi * inverse_G


def _surface_quadrature(lattice: Array) -> tuple[Array, Array]:
    """Points on the faces of the Wigner-Seitz cell, and their outward vector areas."""
    neighbours = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1, 13, axis=0) @ minkowski_reduce(lattice)[0]
    planes = np.column_stack([neighbours, -0.5 * np.square(neighbours).sum(axis=1)])
    corners = HalfspaceIntersection(planes, np.zeros(3)).intersections
    pending, triangles = list(corners[ConvexHull(corners).simplices]), []
    while pending:  # bisect until each triangle is small against its distance from the singularity
        triangle = pending.pop()
        sides = np.linalg.norm(triangle - np.roll(triangle, -1, axis=0), axis=1)
        if sides.max() < 1.3 * np.linalg.norm(triangle.mean(axis=0)):
            triangles.append(triangle)
        else:
            a, b, c = np.roll(triangle, -sides.argmax(), axis=0)
            pending += [np.array([a, (a + b) / 2, c]), np.array([(a + b) / 2, b, c])]
    a, b, c = np.moveaxis(np.array(triangles), 1, 0)
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    u, v = (x.reshape(-1, 1, 1) for x in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2, indexing="ij"))
    normal = np.cross(b - a, c - b)
    normal *= np.sign((normal * a).sum(axis=1))[:, None]
    area = np.outer(weights, weights).reshape(-1, 1, 1) / 4 * u * normal
    return (a + u * (b - a) + u * v * (c - b)).reshape(-1, 3), area.reshape(-1, 3)
