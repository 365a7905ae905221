"""Pseudo-waves with the least kinetic energy beyond a wave number q_c.

Within the core radius a wave is a sum of spherical Bessel functions. It joins the all-electron
state smoothly, and has the same overlaps there with itself and with the waves before it. The
freedom that is left minimises

    E = ∫_{q_c}^∞ (q²/2) |φ(q)|² q² dq.

Hamann, Phys. Rev. B 88, 085117 (2013), with its erratum, Phys. Rev. B 95, 239906 (2017).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.special import roots_legendre, spherical_jn

from gwase.arrays import Array
from gwase.atom.mesh import Mesh
from gwase.errors import GwaseError
from gwase.pseudo.oncv.recipe import ChannelRecipe
from gwase.pseudo.oncv.references import STENCIL, Reference

# Gauss points within the core radius, outside it, and below q_c.
_INSIDE, _OUTSIDE, _BELOW = 80, 300, 160
_legendre = cache(roots_legendre)


def gauss_rule(start: float, stop: float, count: int = _INSIDE) -> tuple[Array, Array]:
    """Points and weights."""
    point_g, weight_g = _legendre(count)
    half = (stop - start) / 2
    return start + half * (point_g + 1), half * weight_g


def taylor_terms(mesh: Mesh, edge: int, count: int) -> tuple[Array, Array]:
    """The radii around the point `edge`, and the matrix from values there to a Taylor series.

    The series has so many terms, in powers of r/r_edge - 1.
    """
    radius_j = mesh.radius_r[edge - STENCIL : edge + STENCIL + 1]
    offset_j = (radius_j / radius_j[STENCIL] - 1) / mesh.step
    term_tj = np.linalg.inv(np.vander(offset_j, increasing=True))[:count]
    return radius_j, term_tj / mesh.step ** np.arange(count)[:, None]


def _bessel(l: int, wave_number_b: Array, radius_r: Array) -> Array:
    """r j_l(qr) as [r, b]."""
    return radius_r[:, None] * spherical_jn(l, np.outer(radius_r, wave_number_b))


@dataclass(frozen=True, eq=False)
class PseudoWave:
    """u(r) = Σ_b c_b r j_l(q_b r), within `radius`."""

    l: int
    radius: float
    energy: float
    wave_number_b: Array
    coefficient_b: Array

    def __call__(self, radius_r: Array) -> Array:
        return self._sum(self.coefficient_b, radius_r)

    def kinetic(self, radius_r: Array) -> Array:
        """T u with the centrifugal term."""
        return self._sum(self.wave_number_b**2 / 2 * self.coefficient_b, radius_r)

    def _sum(self, coefficient_b: Array, radius_r: Array) -> Array:
        return _bessel(self.l, self.wave_number_b, radius_r) @ coefficient_b


def pseudo_waves(
    mesh: Mesh, l: int, recipe: ChannelRecipe, references: Sequence[Reference]
) -> list[PseudoWave]:
    edge = mesh.beyond(recipe.radius)
    radius_j, term_tj = taylor_terms(mesh, edge, recipe.matched)
    radius = radius_j[STENCIL]
    taylor_it = np.array(
        [term_tj @ x.radial_r[edge - STENCIL :][: len(radius_j)] for x in references]
    )
    q_b = _wave_numbers(l, taylor_it[0, 1] / taylor_it[0, 0], recipe.functions) / radius

    # The columns of `basis_bo` are orthonormal within the radius.
    radius_g, weight_g = gauss_rule(0, radius)
    bessel_gb = _bessel(l, q_b, radius_g)
    basis_bo = np.linalg.inv(np.linalg.qr(np.sqrt(weight_g)[:, None] * bessel_gb, mode="r"))
    value_go = bessel_gb @ basis_bo
    kinetic_oo = (value_go.T * weight_g) @ (bessel_gb * q_b**2 / 2) @ basis_bo
    taylor_to = term_tj @ _bessel(l, q_b, radius_j) @ basis_bo

    # The energy beyond q_c is the whole kinetic energy less that below q_c. These transforms carry
    # the root of its weight.
    q_k, weight_k = gauss_rule(0, recipe.wave_number, _BELOW)
    root_k = q_k**2 * np.sqrt(weight_k / np.pi)
    below_ko = root_k[:, None] * (_bessel(l, q_k, radius_g).T * weight_g) @ value_go
    radius_f, weight_f = gauss_rule(radius, mesh.radius_r[-1], _OUTSIDE)
    of_tail_kf = root_k[:, None] * _bessel(l, q_k, radius_f).T * weight_f
    beyond_oo = kinetic_oo - below_ko.T @ below_ko

    splines = [make_interp_spline(mesh.radius_r, x.radial_r, k=5) for x in references]
    true_ig = np.array([spline(radius_g) for spline in splines])
    overlap_ii = (true_ig * weight_g) @ true_ig.T
    found_io: list[Array] = []
    for i, spline in enumerate(splines):
        condition_co = np.vstack([taylor_to, *found_io])
        scale_c = 1 / np.linalg.norm(condition_co, axis=1)
        condition_co = scale_c[:, None] * condition_co
        least_o = np.linalg.lstsq(condition_co, scale_c * [*taylor_it[i], *overlap_ii[i, :i]])[0]
        free_ox = null_space(condition_co)
        deficit = overlap_ii[i, i] - least_o @ least_o
        if deficit <= 0:
            raise GwaseError(f"No wave with l = {l} conserves the norm within {radius:.2f} bohr.")
        slope_o = beyond_oo @ least_o - below_ko.T @ (of_tail_kf @ spline(radius_f))
        rest_x = _lowest_on_sphere(free_ox.T @ beyond_oo @ free_ox, free_ox.T @ slope_o, deficit)
        found_io.append(least_o + free_ox @ rest_x)
    return [
        PseudoWave(l, radius, x.energy, q_b, basis_bo @ y) for x, y in zip(references, found_io)
    ]


def _wave_numbers(l: int, logarithmic_slope: float, count: int) -> Array:
    """As x = q r_c. All but two have the d ln u / d ln r of the first state at the core radius.

    The other two, which let a wave differ in its slope, lie below the first and the second.
    """

    def mismatch(x: Array) -> Array:
        return x * spherical_jn(l, x, True) + (1 - logarithmic_slope) * spherical_jn(l, x)

    x_s = np.arange(0.01, (count + l) * np.pi, 0.1)
    before = np.flatnonzero(np.diff(mismatch(x_s) > 0))[: count - 2]
    root_b = np.array([brentq(mismatch, x_s[s], x_s[s + 1]) for s in before])
    return np.sort([root_b[0] / 2, root_b[:2].mean(), *root_b])


def _lowest_on_sphere(curvature_xx: Array, slope_x: Array, square: float) -> Array:
    """The x with |x|² = `square` that minimises x·Ex + 2 f·x.

    It is x = -(E - λ)⁻¹ f, with the multiplier λ below the lowest eigenvalue of E.
    """
    level_e, vector_xe = np.linalg.eigh((curvature_xx + curvature_xx.T) / 2)
    slope_e = slope_x @ vector_xe

    def at(logarithm: float) -> Array:
        return -slope_e / (level_e - level_e[0] + np.exp(logarithm))

    def excess(logarithm: float) -> float:
        return float(np.square(at(logarithm)).sum() - square)

    bounds = np.array([abs(slope_e[0]) / 2, 2 * np.linalg.norm(slope_e)]) / np.sqrt(square)
    return vector_xe @ at(brentq(excess, *np.log(bounds), xtol=1e-14))
