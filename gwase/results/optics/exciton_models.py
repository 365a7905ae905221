"""Closed formulas that take excitons further: their radiative decay, and screening by phonons."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.units import Hartree, alpha, kB

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL_EV
from gwase.errors import GwaseError
from gwase.results.base import Result
from gwase.tabulation import Block, Table

_LIGHT = 1 / alpha  # its speed in atomic units


@dataclass(frozen=True, eq=False)
class Emitters:
    """Excitons with the dipoles of one cell, in a medium of this `index`, in atomic units."""

    energy_s: Array
    dipole_sa: Array
    cell: Array
    open_axis: int | None
    index: float

    def rates_at_rest(self) -> Array:
        """γ = 4π Ω |d∥|²/(S c n) of a layer whose cell has the area S.

        That is twice the damping of the pole of its absorbance (Palummo, Bernardi and Grossman,
        Nano Lett. 15, 2794 (2015)).
        """
        if self.open_axis is None:
            raise GwaseError(
                "In a bulk crystal an exciton at rest is a polariton, and does not decay. Give a "
                "temperature."
            )
        normal_c = self.cell[self.open_axis] / np.linalg.norm(self.cell[self.open_axis])
        along_s = self._square_s - np.square(abs(self.dipole_sa @ normal_c))
        return 4 * np.pi * self.energy_s * along_s / (self._measure * _LIGHT * self.index)

    def thermal_rates(self, mass: float, thermal_energy: float) -> Array:
        """γ = 4 n Ω³ |d|²/(3c³) of a molecule, times the cells over which an exciton is coherent.

        Only the excitons within the light cone decay, and that is their share of a thermal gas
        (Chen, Jhalani, Palummo and Bernardi, Phys. Rev. B 100, 075135 (2019)).
        """
        dimension = 3 if self.open_axis is None else 2
        cells = (2 * np.pi / (mass * thermal_energy)) ** (dimension / 2) / self._measure
        return 4 * self.index * self.energy_s**3 * self._square_s * cells / (3 * _LIGHT**3)

    @property
    def _square_s(self) -> Array:
        return np.square(abs(self.dipole_sa)).sum(axis=1)

    @property
    def _measure(self) -> float:
        """The volume of a cell, or its area."""
        height = 1.0 if self.open_axis is None else np.linalg.norm(self.cell[self.open_axis])
        return float(abs(np.linalg.det(self.cell)) / height)


def phonon_shift(binding: float, phonon: float, ratio: float) -> float:
    """ΔE_B = -2 ω_LO (1 - ε∞/ε₀) (x + 3)/(x + 1)³ of a 1s exciton, with x = √(1 + ω_LO/E_B).

    Filip, Haber and Neaton, Phys. Rev. Lett. 127, 067401 (2021).
    """
    x = np.sqrt(1 + phonon / binding)
    return float(-2 * phonon * (1 - ratio) * (x + 3) / (x + 1) ** 3)


def wannier_mott(reduced_mass: float, epsilon: float) -> float:
    """μ/(2ε²), in eV."""
    return reduced_mass / (2 * epsilon**2) * Hartree


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PhononScreening(Result):
    """A model of how one LO phonon changes the binding of the lowest exciton, in eV."""

    electronic_binding: float
    shift: float
    lo_energy: float
    eps_infinity: float
    eps_static: float

    @property
    def binding_energy(self) -> float:
        """With the shift, in eV."""
        return self.electronic_binding + self.shift

    def _blocks(self) -> list[Block]:
        columns: dict[str, Any] = {
            "binding (eV)": [self.electronic_binding],
            "shift (eV)": [self.shift],
            "screened (eV)": [self.binding_energy],
        }
        title = (
            "A model, not first principles: a hydrogenic 1s exciton, to first order in one LO "
            f"phonon of {self.lo_energy * 1e3:g} meV, with ε∞ = {self.eps_infinity:.2f} and "
            f"ε₀ = {self.eps_static:g}"
        )
        return [title, Table(columns)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RadiativeLifetimes(Result):
    """The `lifetimes` in ps of excitons with these `energies`, infinite for dark ones.

    At a `temperature` in K each is that of a gas of this exciton alone, and `mean` that of all
    of them in equilibrium.
    """

    energies: Array
    lifetimes: Array
    temperature: float
    _may_be_unknown = ("lifetimes",)

    @property
    def mean(self) -> float:
        """1/⟨γ⟩ in ps, with Boltzmann's weights for these excitons, dark ones included."""
        above_s = self.energies - self.energies.min()
        weight_s = np.exp(
            -np.where(above_s > SAME_LEVEL_EV, above_s, 0) / (kB * self.temperature + 1e-12)
        )
        rate = weight_s @ (1 / self.lifetimes) / weight_s.sum()
        return float(1 / rate) if rate else np.inf

    def _blocks(self) -> list[Block]:
        columns = {
            "exciton": range(len(self.energies)),
            "energy (eV)": self.energies,
            "lifetime (ps)": [f"{x:.3g}" if np.isfinite(x) else "dark" for x in self.lifetimes],
        }
        if not self.temperature:
            return ["Radiative lifetimes at rest", Table(columns)]
        title = f"Radiative lifetimes at {self.temperature:g} K; in equilibrium, {self.mean:.3g} ps"
        return [title, Table(columns)]
