"""Occupation numbers."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from gwase.arrays import Array
from gwase.crystal.states import lowest_weights

_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class Filling:
    """Gaussian smearing about a Fermi level or, with no width, the lowest bands at every k-point."""

    electrons: float
    capacity: int  # electrons per band
    width: float = 0.0
    fermi: float = 0.0

    @property
    def bands(self) -> int:
        """The number of bands that the electrons would fill."""
        return int(np.ceil(self.electrons / self.capacity - 1e-9))

    def occupation(self, energy_n: Array) -> Array:
        """From 0 to 1, for all bands of a k-point from the lowest up."""
        if not self.width:
            return lowest_weights(energy_n, self.bands)
        f_n = 0.5 * erfc((energy_n - self.fermi) / self.width)
        return np.where(f_n < _NEGLIGIBLE, 0.0, np.where(f_n > 1 - _NEGLIGIBLE, 1.0, f_n))

    def slope(self, energy_n: Array, width_n: Array | None = None) -> Array:
        """-df/dε."""
        width = self.width if width_n is None else width_n
        return np.exp(-(((energy_n - self.fermi) / width) ** 2)) / (np.sqrt(np.pi) * width)

    def entropy_term(self, energy_kn: Array, weight_k: Array) -> float:
        """-TS."""
        if not self.width:
            return 0.0
        return float(-0.5 * self.capacity * self.width**2 * weight_k @ self.slope(energy_kn).sum(axis=1))

    def fitted(self, energy_kn: Array, weight_k: Array) -> "Filling":
        """With the Fermi level of these bands, which is mid-gap in an insulator."""
        middle = 0.5 * (energy_kn[:, self.bands - 1].max() + energy_kn[:, self.bands].min())

        def excess(fermi: float) -> float:
            return self.capacity * weight_k @ (0.5 * erfc((energy_kn - fermi) / self.width)).sum(1) - self.electrons

        if not self.width or abs(excess(middle)) < 1e-10:
            return replace(self, fermi=float(middle))
        margin = 10 * self.width
        return replace(self, fermi=brentq(excess, energy_kn.min() - margin, energy_kn.max() + margin, xtol=1e-14))
