"""The two ways to fill bands with electrons: the lowest bands, or a Gaussian smearing."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from ase.units import Hartree
from scipy.optimize import brentq
from scipy.special import erfc

from gwase.arrays import Array
from gwase.crystal.multiplets import lowest_weights

_NEGLIGIBLE = 1e-8  # an occupation this near to 0 or 1 is rounded to it
_TAIL = 4.2  # smearing widths from the Fermi level beyond which that holds
# LDA inverts the bands of semiconductors like Ge, GaSb and InSb by up to about this much, and GW
# undoes that. A larger overlap is taken for a real Fermi surface.
_METALLIC_OVERLAP = 0.5 / Hartree
# The bands of a magnet are flat, so an overlap beyond this moves whole electrons, and is a metal's.
_MAGNETIC_OVERLAP = 0.05 / Hartree


@dataclass(frozen=True, kw_only=True)
class Filling(ABC):
    """The electrons of a cell, and the rule by which they occupy the bands."""

    electrons: float
    capacity: int  # electrons per band
    fermi: float = 0.0
    step: int = 2  # an insulator has a multiple of this many electrons: 1 in a magnet

    @property
    def bands(self) -> int:
        """The number of bands that the electrons would fill."""
        return int(np.ceil(self.electrons / self.capacity - 1e-9))

    @property
    def is_magnetic(self) -> bool:
        return self.step == 1

    @property
    def metallic_overlap(self) -> float:
        """The overlap of filled and empty bands beyond which the crystal counts as a metal."""
        return _MAGNETIC_OVERLAP if self.is_magnetic else _METALLIC_OVERLAP

    @property
    def has_odd_count(self) -> bool:
        """Whether the number of electrons rules out an insulator.

        With time reversal, the states of an insulator are filled in pairs.
        """
        return abs(self.electrons / self.step - round(self.electrons / self.step)) > 1e-6

    @property
    def tail(self) -> float:
        """How far from the Fermi level smearing leaves levels partly filled."""
        return 0.0

    def lowest(self, fermi: float) -> "LowestBands":
        """Return the filling of the same electrons without smearing."""
        return LowestBands(
            electrons=self.electrons, capacity=self.capacity, step=self.step, fermi=fermi
        )

    def smeared(self, width: float) -> "Gaussian":
        """Return the filling of the same electrons with this smearing, and no Fermi level yet."""
        return Gaussian(
            electrons=self.electrons, capacity=self.capacity, step=self.step, width=width
        )

    @abstractmethod
    def occupation(self, energy_n: Array) -> Array:
        """Return the occupations from 0 to 1, given all bands of a k-point from the lowest up."""

    @abstractmethod
    def fitted(self, energy_kn: Array, weight_k: Array) -> Self:
        """Return the filling with the Fermi level at which these bands hold the electrons."""

    def entropy_term(self, energy_kn: Array, weight_k: Array) -> float:
        """Return the term -TS of the free energy."""
        return 0.0

    def _mid_gap(self, energy_kn: Array) -> float:
        return 0.5 * float(energy_kn[:, self.bands - 1].max() + energy_kn[:, self.bands].min())


@dataclass(frozen=True, kw_only=True)
class LowestBands(Filling):
    """The same number of bands is filled at every k-point, and the Fermi level is mid-gap."""

    def occupation(self, energy_n: Array) -> Array:
        return lowest_weights(energy_n, self.bands)

    def fitted(self, energy_kn: Array, weight_k: Array) -> Self:
        return replace(self, fermi=self._mid_gap(energy_kn))


@dataclass(frozen=True, kw_only=True)
class Gaussian(Filling):
    """Gaussian smearing, with the occupation f = erfc((ε - μ)/width) / 2."""

    width: float

    @property
    def tail(self) -> float:
        return _TAIL * self.width

    def occupation(self, energy_n: Array) -> Array:
        f_n = 0.5 * erfc((energy_n - self.fermi) / self.width)
        return np.where(f_n < _NEGLIGIBLE, 0.0, np.where(f_n > 1 - _NEGLIGIBLE, 1.0, f_n))

    def fitted(self, energy_kn: Array, weight_k: Array) -> Self:
        bands = self.electrons / self.capacity
        fermi = fermi_level(energy_kn, weight_k, self.width, bands, self._mid_gap(energy_kn))
        return replace(self, fermi=fermi)

    def slope(self, energy_n: Array) -> Array:
        """Return -df/dε at these energies."""
        return gaussian(energy_n - self.fermi, self.width)

    def entropy_term(self, energy_kn: Array, weight_k: Array) -> float:
        density = weight_k @ self.slope(energy_kn).sum(axis=1)
        return float(-0.5 * self.capacity * self.width**2 * density)


def gaussian(energy: Array, width: Array | float) -> Array:
    """Return exp(-(energy/width)²), normalised to 1 over the energy."""
    return np.exp(-((energy / width) ** 2)) / (np.sqrt(np.pi) * width)


def fermi_level(
    energy_kn: Array, weight_k: Array, width: Array | float, bands: float, preferred: float
) -> float:
    """The energy below which smeared levels add up to `bands`.

    In a wide gap many energies do, and `preferred` is taken if it is one of them.
    """

    def excess(fermi: float) -> float:
        return weight_k @ (0.5 * erfc((energy_kn - fermi) / width)).sum(axis=1) - bands

    if abs(excess(preferred)) < 1e-10:
        return preferred
    margin = 10 * np.max(width)
    return brentq(excess, energy_kn.min() - margin, energy_kn.max() + margin, xtol=1e-14)
