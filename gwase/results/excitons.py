"""Excitons: their energies, how they couple to light, and what they are made of."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.crystal.kpoints import Grid
from gwase.errors import GwaseError
from gwase.formats.berkeleygw_output import eigenvalues_text
from gwase.results import plotting
from gwase.results.bands import BandStructure
from gwase.results.base import Result, table, write_text

_SAME_LEVEL = 1e-4
_DARK = 1e-2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Excitons(Result):
    """The weights are [exciton, k, band], over the points `kpts` and the `bands` in quasiparticle order."""

    energies: Array
    gap: float  # the smallest direct quasiparticle gap on the grid of the BSE
    dipoles: Array  # ⟨exciton|r|ground state⟩[exciton, Cartesian axis] in Å, per √(number of k-points)
    singlet_weights: Array
    hole_weights: Array
    electron_weights: Array
    bands: Array
    grid_size: tuple[int, ...]
    grid_shift: tuple[float, ...]
    volume: float
    spinors: int
    typical_strength: float  # the largest oscillator strength of a transition without interaction

    def __len__(self) -> int:
        return len(self.energies)

    @property
    def kpts(self) -> Array:
        return Grid(self.grid_size, self.grid_shift).points

    @property
    def binding_energies(self) -> Array:
        """Against `gap`."""
        return self.gap - self.energies

    @property
    def oscillator_strengths(self) -> Array:
        """2Ω|d|² per cell, averaged over directions. All excitons together would give the electron count."""
        return 2 / 3 * self.energies / Hartree * np.square(abs(self.dipoles) / Bohr).sum(axis=1)

    @property
    def bright(self) -> Array:
        """False below 1% of `typical_strength`."""
        return self.oscillator_strengths > _DARK * self.typical_strength

    @property
    def degeneracies(self) -> Array:
        """How many of these excitons lie within 0.1 meV of each."""
        labels = np.cumsum(np.diff(self.energies, prepend=self.energies[0]) > _SAME_LEVEL)
        return np.bincount(labels)[labels]

    @property
    def triplet_weights(self) -> Array:
        return 1 - self.singlet_weights

    def multiplet(self, index: int) -> Array:
        """The numbers of the excitons that are degenerate with one."""
        if not -len(self) <= index < len(self):
            raise GwaseError(f"There is no exciton {index} among these {len(self)}. Ask for more.")
        return np.flatnonzero(abs(self.energies - self.energies[index]) <= _SAME_LEVEL)

    def write_eigenvalues(
        self, path: str | os.PathLike[str] = "eigenvalues.dat", polarization: Any = (1, 0, 0)
    ) -> None:
        """In BerkeleyGW's layout and units."""
        points, unit_c = int(np.prod(self.grid_size)), np.array(polarization) / np.linalg.norm(polarization)
        # That layout leaves the spin factor of scalar states to the reader, and r is in bohr.
        dipole_s = self.dipoles @ unit_c / Bohr * np.sqrt(points * self.spinors / 2)
        write_text(path, eigenvalues_text(self.energies, dipole_s, points * self.volume / Bohr**3, self.spinors))

    def plot(self, ax: Any = None, filename: Any = None) -> Any:
        """Oscillator strengths as sticks, summed over multiplets, with dark excitons on the axis."""
        ax = plotting.axes(ax)
        starts = np.flatnonzero(np.diff(self.energies, prepend=-np.inf) > _SAME_LEVEL)
        energy_s, strength_s = self.energies[starts], np.add.reduceat(self.oscillator_strengths, starts)
        bright_s = np.logical_or.reduceat(self.bright, starts)
        ax.vlines(energy_s[bright_s], 0, strength_s[bright_s], color=plotting.BLUE, label="bright")
        ax.plot(energy_s[~bright_s], 0 * energy_s[~bright_s], "x", color=plotting.RED, clip_on=False, label="dark")
        ax.axvline(self.gap, color=plotting.GREY, ls="--", lw=1, label="direct gap on the grid")
        ax.set(xlabel="Energy (eV)", ylabel="Oscillator strength per cell")
        ax.set_ylim(bottom=0)
        plotting.legend_above(ax)
        return plotting.finish(ax, filename)

    def plot_weights(
        self, bands: BandStructure, index: int = 0, ax: Any = None, filename: Any = None, **options: Any
    ) -> Any:
        """One multiplet on a band structure. Each path point shows the weight of its nearest grid point."""
        ax, members, size = bands.plot(ax, mean_field=False, **options), self.multiplet(index), np.array(self.grid_size)
        corner_kji = np.floor(bands.kpts * size - self.grid_shift)[:, None] + np.indices((2, 2, 2)).reshape(3, -1).T
        corner_kji = (corner_kji + self.grid_shift) / size
        distance_kj = np.linalg.norm((corner_kji - bands.kpts[:, None]) @ np.linalg.inv(bands.cell).T, axis=2)
        nearest_k = Grid(self.grid_size, self.grid_shift).index(
            corner_kji[np.arange(len(bands.kpts)), distance_kj.argmin(axis=1)]
        )
        _, own_n, drawn_n = np.intersect1d(self.bands, bands.bands, return_indices=True)
        x_kn, energy_kn = np.broadcast_arrays(bands.get_labels()[0][:, None], bands.values[:, drawn_n] - bands.zero())
        weights = [
            x[members].mean(axis=0)[np.ix_(nearest_k, own_n)] for x in (self.hole_weights, self.electron_weights)
        ]
        for weight_kn, name, color in zip(weights, ("hole", "electron"), (plotting.RED, "#e69f00")):
            area_kn = 90 * weight_kn / max(np.max(weights), 1e-12)
            ax.scatter(x_kn, energy_kn, area_kn, color=color, alpha=0.5, linewidths=0, zorder=3)
            ax.plot([], [], "o", color=color, label=name)
        plotting.legend_above(ax)
        return plotting.finish(ax, filename)

    def _table(self) -> str:
        columns = {
            "exciton": range(len(self)),
            "energy (eV)": self.energies,
            "binding (eV)": self.binding_energies,
            "degeneracy": self.degeneracies,
            "strength": [f"{x:.2e}" for x in self.oscillator_strengths],
            "singlet": [f"{abs(x):.2f}" for x in self.singlet_weights],
            "": np.where(self.bright, "bright", "dark"),
        }
        return f"Binding is against the smallest direct gap on the grid, {self.gap:.4f} eV\n" + table(columns)
