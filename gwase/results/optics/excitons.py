"""Excitons: their energies, how they couple to light, and what they are made of."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree, _aut, kB

from gwase.arrays import Array
from gwase.crystal.multiplets import members_in_ev
from gwase.crystal.symmetry.tensors import polarization_tensor
from gwase.crystal.zone.kpoints import Grid
from gwase.errors import GwaseError
from gwase.formats.berkeleygw_output import eigenvalues_text
from gwase.results.bands import BandStructure
from gwase.results.base import Result, write_text
from gwase.results.optics import exciton_models as models
from gwase.results.optics.exciton_models import PhononScreening, RadiativeLifetimes
from gwase.results.plots import excitons as exciton_plot
from gwase.results.plots import plotting
from gwase.results.plots import zone as zone_plot
from gwase.tabulation import Block, Table, point_text

_DARK = 1e-2
_SILENT = 1e-6  # a smaller share of the strongest rate is rounding
_PICOSECONDS = _aut * 1e12  # in the atomic unit of time


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Excitons(Result):
    """The lowest excitons, with their `energies` in eV.

    The weights are [exciton, k, band], over the points `kpts` and the `bands` in quasiparticle
    order. The `dipoles` are those of this very grid, which a shift makes less symmetric than the
    crystal. `resolved` says whether the sampling resolves each binding energy. With an accuracy,
    `errors` has the estimated error of each in eV, and the `trial_` fields the patches tried.
    """

    energies: Array
    gap: float  # the lowest energy of a free pair of this momentum, on the sampling of the BSE
    dipoles: (
        Array  # ⟨exciton|r|ground state⟩[exciton, Cartesian axis] in Å, per √(number of k-points)
    )
    singlet_weights: Array
    hole_weights: Array
    electron_weights: Array
    bands: Array
    grid_size: tuple[int, ...]
    grid_shift: tuple[float, ...]
    volume: float
    spinors: int
    typical_strength: float  # the largest oscillator strength of a transition without interaction
    unlisted: int = 0  # members of the last multiplet that lie beyond the count asked for
    # The rotations of the crystal, if the grid lacks some of its symmetry.
    grid_images: Array | None = None
    cell: Array | None = None
    open_axis: int | None = None  # of a layer
    patch: Array | None = None  # the points, if they are not the whole grid
    momentum: Array | None = None
    resolved: Array | None = None
    dielectric_constant: float | None = None  # the mean ε∞ of a bulk crystal
    errors: Array | None = None
    hole_mass: float | None = None  # from the mean of 1/m over directions and degenerate bands
    electron_mass: float | None = None
    trial_sizes: Array | None = None
    trial_windows: Array | None = None
    trial_energies: Array | None = None
    trial_of_level: Array | None = None
    _may_be_unknown = ("errors",)

    def __len__(self) -> int:
        return len(self.energies)

    @property
    def kpts(self) -> Array:
        """The fractional points of the grid, or of its patch."""
        return self._grid.points if self.patch is None else self.patch

    @property
    def binding_energies(self) -> Array:
        """Against `gap`, in eV."""
        return self.gap - self.energies

    @property
    def oscillator_strengths(self) -> Array:
        """2Ω|d|² per cell, averaged over directions.

        All excitons together would give the electron count.
        """
        return 2 / 3 * self.energies / Hartree * np.square(abs(self.dipoles) / Bohr).sum(axis=1)

    @property
    def bright(self) -> Array:
        """False below 1% of `typical_strength`, and at a momentum, which light does not have."""
        return (self.oscillator_strengths > _DARK * self.typical_strength) & (self.momentum is None)

    @property
    def wannier_mott(self) -> float:
        """The binding energy μ/(2ε∞²) of a hydrogen atom with these masses, in eV."""
        if self.hole_mass is None or self.electron_mass is None or self.dielectric_constant is None:
            raise GwaseError("The Wannier-Mott value needs a bulk crystal, and BSE(accuracy=...).")
        reduced = 1 / (1 / self.hole_mass + 1 / self.electron_mass)
        return models.wannier_mott(reduced, self.dielectric_constant)

    @property
    def degeneracies(self) -> Array:
        """The size of each exciton's multiplet, also where the list ends inside it."""
        size_j = [len(members) for members in members_in_ev(self.energies)]
        return np.repeat([*size_j[:-1], size_j[-1] + self.unlisted], size_j)

    @property
    def triplet_weights(self) -> Array:
        """The share of each exciton with total spin 1."""
        return 1 - self.singlet_weights

    def multiplet(self, index: int) -> Array:
        """The numbers of the excitons that are degenerate with one.

        Args:
            index: the number of an exciton, from 0
        """
        if not -len(self) <= index < len(self):
            raise GwaseError(f"There is no exciton {index} among these {len(self)}. Ask for more.")
        return next(x for x in members_in_ev(self.energies) if index % len(self) in x)

    def radiative_lifetimes(
        self,
        temperature: float = 0.0,
        mass: float | None = None,
        refractive_index: float | None = None,
    ) -> RadiativeLifetimes:
        """Of the excitons of a free layer at rest, or of a thermal gas of them in any crystal.

        Args:
            temperature: in K. In a bulk crystal it must be above zero.
            mass: of the whole exciton, in electron masses; by default what an accuracy found
            refractive_index: of what the light goes into; by default √ε∞, and 1 around a layer
        """
        if self.momentum is not None or self.cell is None:
            raise GwaseError("Radiative lifetimes need excitons without a momentum.")
        if not (
            temperature >= 0
            and (mass is None or mass > 0)
            and (refractive_index is None or refractive_index >= 1)
        ):
            raise GwaseError(
                "The temperature and the mass must be positive, and the index 1 or more."
            )
        emitters = models.Emitters(
            energy_s=self.energies / Hartree,
            dipole_sa=self.dipoles / Bohr,
            cell=self.cell / Bohr,
            open_axis=self.open_axis,
            index=refractive_index or np.sqrt(self.dielectric_constant or 1.0),
        )
        if temperature:
            rate_s = emitters.thermal_rates(self._mass(mass), kB * temperature / Hartree)
        else:
            rate_s = emitters.rates_at_rest()
        radiates_s = rate_s > _SILENT * rate_s.max()
        radiates_s &= self.oscillator_strengths > _SILENT * self.typical_strength
        time_s = _PICOSECONDS / np.where(radiates_s, rate_s, 1.0)
        return RadiativeLifetimes(
            energies=self.energies,
            lifetimes=np.where(radiates_s, time_s, np.inf),
            temperature=float(temperature),
            settings=self.settings,
            warnings=self.warnings,
        )

    def phonon_screening(self, lo_energy: float, eps_static: float) -> PhononScreening:
        """A model of how the lattice screens the lowest exciton of a polar bulk crystal.

        Args:
            lo_energy: of the longitudinal optical phonon, in eV
            eps_static: the static dielectric constant, with the part of the ions
        """
        binding = float(self.binding_energies[0])
        if self.dielectric_constant is None or not binding > 0:
            raise GwaseError(
                "The model of phonon screening needs a bound exciton of a bulk crystal."
            )
        if not (0 < lo_energy < 1 and self.dielectric_constant <= eps_static < np.inf):
            raise GwaseError(
                "lo_energy must be in eV, like 0.036, and eps_static at least this crystal's "
                f"ε∞ = {self.dielectric_constant:.2f}."
            )
        return PhononScreening(
            electronic_binding=binding,
            shift=models.phonon_shift(binding, lo_energy, self.dielectric_constant / eps_static),
            lo_energy=float(lo_energy),
            eps_infinity=self.dielectric_constant,
            eps_static=float(eps_static),
            settings=self.settings,
            warnings=self.warnings,
        )

    def write_eigenvalues(
        self, path: str | os.PathLike[str] = "eigenvalues.dat", polarization: Any = (1, 0, 0)
    ) -> None:
        """Write energies and dipoles in BerkeleyGW's layout and units.

        On a shifted grid, the size of a dipole is the root mean square over the grid's images.

        Args:
            path: of the file
            polarization: Cartesian, like (1, 1j, 0) for circular light
        """
        unit_c = np.array(polarization) / np.linalg.norm(polarization)
        dipole_s = self.dipoles @ unit_c
        if self.grid_images is not None:
            weight_cc = polarization_tensor(unit_c, self.grid_images)
            square_s = ((self.dipoles @ weight_cc) * self.dipoles.conj()).real.sum(axis=1)
            dipole_s = np.sqrt(abs(square_s)) * np.exp(1j * np.angle(dipole_s))
        # That layout leaves the spin factor of scalar states to the reader, and r is in bohr.
        points = int(np.prod(self.grid_size))
        dipole_s = dipole_s / Bohr * np.sqrt(points * self.spinors / 2)
        volume = points * self.volume / Bohr**3
        # The two channels of a collinear magnet are held as the components of spinors.
        spins = 1 if self.settings.get("dft", {}).get("soc", True) else self.spinors
        text = eigenvalues_text(self.energies, dipole_s, volume, spins, self.spinors // spins)
        write_text(path, text)

    def plot(self, ax: Any = None, filename: Any = None) -> Any:
        """The oscillator strength of each multiplet, with dark ones on the axis.

        Returns the axes.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
        """
        ax = plotting.axes(ax)
        exciton_plot.draw_strengths(
            ax, self.energies, self.oscillator_strengths, self.bright, self.gap
        )
        return plotting.finish(ax, filename)

    def plot_convergence(self, ax: Any = None, filename: Any = None) -> Any:
        """The binding energies on each patch that an accuracy tried. Returns the axes.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
        """
        trials = (self.trial_sizes, self.trial_energies, self.trial_of_level)
        if self.errors is None or trials[0] is None or trials[1] is None or trials[2] is None:
            raise GwaseError("These excitons come from one sampling. Use BSE(accuracy=...).")
        ax = plotting.axes(ax)
        exciton_plot.draw_convergence(
            ax, trials[0], self.gap - trials[1], trials[2], self.binding_energies, self.errors
        )
        return plotting.finish(ax, filename)

    def plot_weights(
        self,
        bands: BandStructure,
        index: int = 0,
        ax: Any = None,
        filename: Any = None,
        **options: Any,
    ) -> Any:
        """One multiplet on a band structure.

        Each path point shows the weight of its nearest grid point.

        Args:
            bands: a BandStructure of the same crystal
            index: the number of an exciton, from 0
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
        """
        ax = bands.plot(ax, mean_field=False, **options)
        members = self.multiplet(index)
        nearest_k = exciton_plot.nearest_points(self._grid, bands.kpts, bands.cell)
        hole_ki = bands.kpts if self.momentum is None else bands.kpts - self.momentum
        moved_k = exciton_plot.nearest_points(self._grid, hole_ki, bands.cell)
        # The weights number the bands of a collinear magnet's two channels together.
        level_kn = np.sort(np.hstack(list(bands.energies)), axis=1)
        band_n = len(bands.energies) * bands.bands[0] + np.arange(level_kn.shape[1])
        _, own_n, drawn_n = np.intersect1d(self.bands, band_n, return_indices=True)
        x_kn, energy_kn = np.broadcast_arrays(
            bands.get_labels()[0][:, None], level_kn[:, drawn_n] - bands.zero()
        )
        weights = [
            self._at(x[members].mean(axis=0), index_k)[:, own_n]
            for x, index_k in ((self.hole_weights, nearest_k), (self.electron_weights, moved_k))
        ]
        for weight_kn, name, color in zip(weights, ("hole", "electron"), (plotting.RED, "#e69f00")):
            area_kn = 90 * weight_kn / max(np.max(weights), 1e-12)
            ax.scatter(x_kn, energy_kn, area_kn, color=color, alpha=0.5, linewidths=0, zorder=3)
            ax.plot([], [], "o", color=color, label=name)
        plotting.legend_above(ax)
        return plotting.finish(ax, filename)

    def plot_zone(self, index: int = 0, ax: Any = None, filename: Any = None) -> Any:
        """The weight of one multiplet over the Brillouin zone of a layer. Returns the axes.

        Args:
            index: the number of an exciton, from 0
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
        """
        if self.cell is None or self.open_axis is None:
            raise GwaseError("Only the zone of a layer can be drawn. Use plot_weights.")
        weight_k = self.electron_weights[self.multiplet(index)].sum(axis=2).mean(axis=0)
        weight_k = self._at(weight_k, np.arange(len(self._grid)))
        ax = plotting.axes(ax, (4.8, 3.9))
        label = "Weight, over its mean"
        zone_plot.draw(
            ax, self.cell, self.open_axis, self._grid.points, weight_k / weight_k.mean(), label
        )
        ax.set_title(f"Exciton at {self.energies[index]:.3f} eV")
        return plotting.finish(ax, filename)

    @property
    def _grid(self) -> Grid:
        return Grid(self.grid_size, self.grid_shift)

    def _at(self, weight_kx: Array, index_j: Array) -> Array:
        """At points of the grid by their numbers, and zero outside a patch."""
        own_k = self._grid.index(self.kpts)
        place_j = np.searchsorted(own_k, index_j) % len(own_k)
        return (weight_kx[place_j].T * (own_k[place_j] == index_j)).T

    def _mass(self, given: float | None) -> float:
        if given is not None:
            return given
        if self.hole_mass is None or self.electron_mass is None:
            raise GwaseError("Give the mass of the exciton, or let BSE(accuracy=...) find it.")
        return self.hole_mass + self.electron_mass

    def _blocks(self) -> list[Block]:
        columns: dict[str, Any] = {
            "exciton": range(len(self)),
            "energy (eV)": self.energies,
            "binding (eV)": self.binding_energies,
        }
        if self.errors is not None:
            columns["± (eV)"] = np.ceil(self.errors * 1e4) / 1e4
        columns |= {
            "degeneracy": self.degeneracies,
            "strength": [f"{x:.2e}" for x in self.oscillator_strengths],
            "singlet": [f"{abs(x):.2f}" for x in self.singlet_weights],
            "": np.where(self.bright, "bright", "dark"),
        }
        if self.resolved is not None and not self.resolved.all():
            failed_s = np.where(self.binding_energies > 0, "unresolved", "unbound")
            columns["sampling"] = np.where(self.resolved, "", failed_s)
        gap = "direct gap" if self.momentum is None else f"gap at {point_text(self.momentum)}"
        where = " on the grid" * (self.errors is None)
        return [f"Binding is against the smallest {gap}{where}, {self.gap:.4f} eV", Table(columns)]
