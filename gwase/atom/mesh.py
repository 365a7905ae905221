"""The logarithmic radial mesh, with its derivatives, integrals and Coulomb potentials."""

from functools import cached_property

import numpy as np
from scipy.ndimage import correlate1d

from gwase.arrays import Array

# PseudoDojo's potentials were made on these meshes, and their radii are rounded to its points.
_FIRST = 5e-4  # bohr, divided by the nuclear charge
_GROWTH = 1.012
_LAST = 45.0
_STENCIL = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60


class Mesh:
    """Radii that are evenly spaced in x = ln r. Functions on it have r as their last axis."""

    step = float(np.log(_GROWTH))

    def __init__(self, number: int) -> None:
        """For the nucleus with this atomic number."""
        self.number = number
        first = _FIRST / number
        self.radius_r = first * _GROWTH ** np.arange(int(np.log(_LAST / first) / self.step))

    @cached_property
    def weight_r(self) -> Array:
        """For ∫ dr of a function that vanishes at both ends."""
        return self.step * self.radius_r

    def beyond(self, radius: float) -> int:
        """The index of the first point past a radius."""
        return int(np.searchsorted(self.radius_r, radius, side="right"))

    def derivative(self, value_r: Array) -> Array:
        """d/dr, to sixth order in the step but at the outermost three points of either end."""
        slope_r = correlate1d(value_r, _STENCIL)
        slope_r[..., :3] = np.gradient(value_r[..., :4], axis=-1, edge_order=2)[..., :3]
        slope_r[..., -3:] = np.gradient(value_r[..., -4:], axis=-1, edge_order=2)[..., -3:]
        return slope_r / self.weight_r

    def inside(self, value_r: Array) -> Array:
        """∫ dr from the nucleus to each point."""
        return _running_sum(value_r * self.weight_r)

    def coulomb(self, charge_r: Array, multipole: int = 0) -> Array:
        """∫ charge(r') r_<^L / r_>^(L+1) dr', for a charge per radius and the multipole L."""
        r = self.radius_r
        power_r = r**multipole
        outer_r = (charge_r * self.weight_r / (power_r * r))[..., ::-1]
        outside_r = _running_sum(outer_r)[..., ::-1]
        return self.inside(charge_r * power_r) / (power_r * r) + power_r * outside_r

    def density(self, charge_r: Array) -> Array:
        """Per volume, from a spherical charge per radius."""
        return charge_r / (4 * np.pi * self.radius_r**2)


def _running_sum(value_r: Array) -> Array:
    """The trapezoidal rule with the first correction of Euler and Maclaurin at its moving end."""
    return value_r.cumsum(axis=-1) - value_r / 2 - np.gradient(value_r, axis=-1) / 12
