"""B-splines as a basis for radial functions u(r) = r φ(r), in which operators are matrices."""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline

from gwase.arrays import Array
from gwase.atom.mesh import Mesh
from gwase.kernels.radial import LIGHT

_DEGREE = 6
_RADIUS = 25.0  # bohr, where all functions end
# Knots lie _SPACING + _WIDENING r apart. Toward the nucleus they crowd in a geometric series.
_SPACING = 0.06
_WIDENING = 0.08
_CROWDING = 0.6
_FIRST = 0.03  # bohr, divided by the nuclear charge


class Splines:
    """The functions b vanish at the nucleus and at the outer radius. Integrals use the mesh."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        knots = [0.0, _FIRST / mesh.number]
        while (last := knots[-1]) < _RADIUS:
            knots.append(last + min(_CROWDING * last, _SPACING + _WIDENING * last))
        # The last knot is a point of the mesh, where the slopes of the functions jump.
        self._edge = mesh.beyond(knots[-1])
        self.radius = knots[-1] = float(mesh.radius_r[self._edge])
        knot_t = np.pad(knots, _DEGREE, "edge")
        self._functions = BSpline(knot_t, np.eye(len(knot_t) - _DEGREE - 1)[:, 1:], _DEGREE)
        # The last of these is 1 at the outer radius, which only a Coulomb potential needs.
        self.open_rb = self._at(mesh.radius_r)
        self.value_rb = self.open_rb[:, :-1]
        self.weight_r = mesh.weight_r * np.clip(
            self._edge - np.arange(len(mesh.weight_r)) + 0.5, 0, 1
        )

    def at(self, radius_r: Array) -> Array:
        """[r, b] at any radii."""
        return self._at(radius_r)[:, :-1]

    def matrix(self, potential_r: Array) -> Array:
        return (self.value_rb.T * (potential_r * self.weight_r)) @ self.value_rb

    def kinetic(self, l: int) -> Array:
        return self._laplacian(l)[:-1, :-1] / 2

    def regular_kinetic(self, l: int, potential_r: Array) -> Array:
        """p (1 - V/2c²)⁻¹ p / 2, which has the scalar relativistic effects on states near E = 0.

        van Lenthe, Baerends and Snijders, J. Chem. Phys. 99, 4597 (1993).
        """
        r = self.mesh.radius_r
        weight_r = self.weight_r / (2 - potential_r / LIGHT**2)
        radial_rb = self._slope_rb[:, :-1] - self.value_rb / r[:, None]
        angular_bb = (self.value_rb.T * (weight_r * l * (l + 1) / r**2)) @ self.value_rb
        return (radial_rb.T * weight_r) @ radial_rb + angular_bb

    def solve(self, hamiltonian_bb: Array) -> tuple[Array, Array]:
        """All levels, and their states as [b, n]."""
        return scipy.linalg.eigh(hamiltonian_bb, self._overlap_bb)

    def coulomb_root(self, multipole: int) -> Array:
        """X[x, r] with X†X = r_<^L / r_>^(L+1), between charges per radius on the mesh.

        It is the solution of Poisson's equation in this basis.
        """
        stiffness_bb = self._laplacian(multipole)
        stiffness_bb[-1, -1] += multipole / self.radius
        root_bb = np.linalg.cholesky(stiffness_bb / (2 * multipole + 1))
        source_br = self.open_rb.T * (self.weight_r / self.mesh.radius_r)
        return scipy.linalg.solve_triangular(root_bb, source_br, lower=True)

    def _at(self, radius_r: Array, derivative: int = 0) -> Array:
        inside_r = radius_r <= self.radius
        return self._functions(radius_r * inside_r, derivative) * inside_r[:, None]

    def _laplacian(self, l: int) -> Array:
        """-d²/dr² + l(l + 1)/r², of the open basis."""
        radial_bb, angular_bb = self._laplacian_parts
        return radial_bb + l * (l + 1) * angular_bb

    @cached_property
    def _laplacian_parts(self) -> list[Array]:
        """With the piece between the nucleus and the mesh, where the functions rise linearly."""
        r = self.mesh.radius_r
        weight_r = self.weight_r.copy()
        weight_r[0] = r[0] + weight_r[0] / 2
        return [(x_rb.T * weight_r) @ x_rb for x_rb in (self._slope_rb, self.open_rb / r[:, None])]

    @cached_property
    def _slope_rb(self) -> Array:
        return self._at(self.mesh.radius_r, 1)

    @cached_property
    def _overlap_bb(self) -> Array:
        return self.matrix(np.ones_like(self.weight_r))
