"""The macroscopic dielectric function and the optical constants that follow from it."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from ase.units import _c, _e, _hbar

from gwase.arrays import Array
from gwase.bse.optics.lineshape import Line
from gwase.errors import GwaseError
from gwase.formats.berkeleygw_output import absorption_text
from gwase.results.base import Result, write_text
from gwase.results.optics import magneto_optics
from gwase.results.plots import plotting
from gwase.results.plots import spectrum as spectrum_plot
from gwase.tabulation import Block, Table

_BULK_QUANTITIES = (
    "eps1",
    "eps2",
    "refractive_index",
    "extinction",
    "absorption",
    "reflectivity",
    "loss",
)
_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))
_HBAR_C = _hbar * _c / _e * 1e10  # eV Å


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spectrum(Result):
    """The dielectric function at photon `energies` in eV, and the optical constants.

    ε(ω) = 1 + Σ strengths [1/(poles - ω) + 1/(poles + ω)], broadened, and with any Drude term.
    The bands outside the window add background / (1 - ω²/background_pole²) to it.
    `error` is ∫|Δε| over ∫|ε - 1| between the last two grids, in a metal with the weight ω. It is
    None on a grid that was given.
    That of a layer's cell would depend on the vacuum, so a layer has `polarizability` and
    `absorbance` in place of ε and all that follows from it.

    The tensor of a magnet has the antisymmetric part i ε_abc G_c. G is that sum over the
    `gyration_poles`, with its second term taken away. Angles are about the `polar_axis`.
    """

    energies: Array
    polarization: Array
    broadening: float
    shape: str
    poles: Array
    strengths: Array
    tensor_poles: Array | None
    tensor_strengths: Array | None
    resolution: float  # the smallest broadening for which the poles are converged
    joint_density: Array  # of the transitions without interaction, normalised to 1
    valence_plasma_frequency: float
    drude_plasma_squared: Array | None = None  # the intraband tensor ω_p² of a metal
    drude_damping: float | None = None
    height: float | None = None  # of a layer's cell, to which the strengths refer
    normal: Array | None = None  # of a layer
    wave_number: float | None = None  # the length of a momentum, in 1/Å
    gyration_poles: Array | None = None
    gyration_strengths: Array | None = None
    polar_axis: Array | None = None
    error: float | None = None
    background: Array | None = None
    background_pole: float | None = None

    @property
    def eps(self) -> Array:
        """Complex ε along the polarisation."""
        self._require_bulk()
        return self._of_cell

    @property
    def tensor(self) -> Array:
        """Complex ε[energy, Cartesian axis, Cartesian axis]."""
        self._require_bulk()
        return np.eye(3) + self._susceptibility_tensor()

    @property
    def polarizability(self) -> Array:
        """Of a layer: complex α along the polarisation in Å, the dipole per area and field."""
        return (self._of_cell - 1) * self._layer_height() / (4 * np.pi)

    @property
    def polarizability_tensor(self) -> Array:
        """Of a layer: complex α[energy, Cartesian axis, Cartesian axis] in Å."""
        return self._susceptibility_tensor() * self._layer_height() / (4 * np.pi)

    @property
    def absorbance(self) -> Array:
        """The share of light that a free layer absorbs, at normal incidence.

        It is 2 Re y/|1 + y|², with y = -2πiωα/c.
        """
        y_w = -2j * np.pi * self.energies * self.polarizability / _HBAR_C
        if not self._is_in_plane:
            raise GwaseError(
                "The absorbance is for light at normal incidence. Give spectrum() a polarization "
                "in the plane of the layer."
            )
        return 2 * y_w.real / np.square(abs(1 + y_w))

    @property
    def eps1(self) -> Array:
        """The real part of ε."""
        return self.eps.real

    @property
    def eps2(self) -> Array:
        """The imaginary part of ε."""
        return self.eps.imag

    @property
    def refractive_index(self) -> Array:
        """The real part of √ε."""
        return np.sqrt(self.eps).real

    @property
    def extinction(self) -> Array:
        """The imaginary part of √ε."""
        return abs(np.sqrt(self.eps).imag)

    @property
    def absorption(self) -> Array:
        """The absorption coefficient in 1/cm."""
        return 2 * self.extinction * self.energies * _e / (_hbar * _c) / 100

    @property
    def reflectivity(self) -> Array:
        """The reflected share of the intensity, at normal incidence."""
        return abs((np.sqrt(self.eps) - 1) / (np.sqrt(self.eps) + 1)) ** 2

    @property
    def loss(self) -> Array:
        """-Im 1/ε. For a layer, which needs a momentum Q for it, 1/ε = 1 + (2π/Q) χ per area."""
        if self.height is None or self.wave_number is None:
            return -(1 / self.eps).imag
        # With the Coulomb kernel of the cell, the term G = 0 is put back into χ.
        half = self.wave_number * self.height / 2
        excess_w = self._of_cell - 1
        return (half * excess_w / (1 - np.expm1(-half) * excess_w)).imag

    @property
    def kerr(self) -> Array:
        """The polar Kerr rotation plus i times the ellipticity, in degrees. A layer is free."""
        return self.kerr_on(1.0)

    def kerr_on(self, substrate: complex) -> Array:
        """The same for a layer on a thick substrate.

        Args:
            substrate: its dielectric constant
        """
        if substrate != 1:
            self._layer_height()
        reflected_wxx = magneto_optics.reflection(self._index_matrix(substrate))
        return magneto_optics.turning_angle(reflected_wxx) * 180 / np.pi

    @property
    def faraday(self) -> Array:
        """The Faraday rotation plus i times the ellipticity, in degrees per cm or for a layer."""
        index_wxx = self._index_matrix()
        if self.height is None:
            angle_w = magneto_optics.turning_rate(index_wxx, self.energies / _HBAR_C * 1e8)
        else:
            angle_w = magneto_optics.turning_angle(magneto_optics.transmission(index_wxx))
        return angle_w * 180 / np.pi

    @property
    def circular_dichroism(self) -> Array:
        """ε₂ for light like (1, 1j, 0) less that for (1, -1j, 0); for a layer, Im α in Å."""
        if self.polar_axis is None:
            return np.zeros(len(self.energies))
        difference_w = -2 * (self._gyration() @ self.polar_axis).imag
        return difference_w if self.height is None else difference_w * self.height / (4 * np.pi)

    @property
    def sum_rule(self) -> float:
        """∫ω ε₂ of this band window, over what the f-sum rule gives for all valence electrons.

        Quasiparticle energies and non-local potentials do not keep that rule, so it can exceed 1.
        """
        drude = 0.0
        if self.drude_damping is not None:
            drude = (self.polarization.conj() @ self.drude_plasma_squared @ self.polarization).real
        return float(2 * self.poles @ self.strengths + drude) / self.valence_plasma_frequency**2

    def peaks(self, prominence: float = 0.02) -> Array:
        """The energies of the maxima of ε₂, or of a layer's Im α, in eV.

        Args:
            prominence: the share of the largest value by which a maximum must stand out
        """
        from scipy.signal import find_peaks

        value_w = self._of_cell.imag
        found = find_peaks(value_w, prominence=prominence * value_w.max())[0]
        fits = [np.polyfit(self.energies[i - 1 : i + 2], value_w[i - 1 : i + 2], 2) for i in found]
        return np.array([-b / (2 * a) for a, b, _ in fits])

    def with_broadening(self, broadening: float, shape: str | None = None) -> "Spectrum":
        """The same solution with another line shape.

        Args:
            broadening: in eV: a Gaussian's standard deviation, or a Lorentzian's half-width
            shape: gaussian or lorentzian; by default the shape that it has
        """
        if broadening < self.resolution * (1 - 1e-9):
            raise GwaseError(
                f"This spectrum is converged down to a broadening of {self.resolution:g} eV. For a "
                "narrower one, call spectrum() again, which continues the same recursion."
            )
        return replace(self, broadening=float(broadening), shape=shape or self.shape)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a text table of all the optical constants.

        Args:
            path: of the file
        """
        write_text(path, "#" + str(self._blocks()[0]).replace("\n", "\n ") + "\n")

    def write_absorption(self, path: str | os.PathLike[str] = "absorption_eh.dat") -> None:
        """Write ε and the joint density of states in BerkeleyGW's layout.

        Args:
            path: of the file
        """
        write_text(path, absorption_text(self.energies, self.eps2, self.eps1, self.joint_density))

    def plot(
        self,
        ax: Any = None,
        quantity: str = "eps2",
        label: str | None = None,
        filename: Any = None,
        **line: Any,
    ) -> Any:
        """One optical constant. Returns the axes; pass them to the next spectrum to overlay it.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            quantity: eps1, eps2, refractive_index, extinction, absorption, reflectivity or loss;
                for a layer absorbance (its default), alpha1 or alpha2; for a magnet also kerr,
                faraday or circular_dichroism
            label: for the legend
            filename: where to save the figure as well
        """
        columns = self._columns()
        if quantity == "eps2" and self.height is not None:
            quantity = next(x for x in ("loss", "absorbance", "alpha2") if x in columns)
        if f"{quantity}_rotation" in columns:
            ax = self.plot(ax, f"{quantity}_rotation", f"{label or ''} rotation".strip(), **line)
            second = (f"{quantity}_ellipticity", f"{label or ''} ellipticity".strip())
            self.plot(ax, *second, **{**line, "ls": "--"})
            ax.set_ylabel(ax.get_ylabel().replace("ellipticity", "angle"))
            return plotting.finish(ax, filename)
        if quantity not in columns:
            raise GwaseError(f"Cannot plot {quantity!r}. Choose one of {', '.join(columns)}.")
        ax = spectrum_plot.draw(ax, self.energies, columns[quantity], quantity, label, line)
        xlabel = "Photon energy (eV)" if self.wave_number is None else "Energy (eV)"
        labels = spectrum_plot.BULK_LABELS if self.height is None else spectrum_plot.LAYER_LABELS
        ax.set(xlabel=xlabel, ylabel=labels[quantity])
        return plotting.finish(ax, filename)

    def to_pymatgen(self) -> Any:
        """A DielectricAnalysis, with the columns xx, yy, zz, xy, yz, zx. It needs the tensor."""
        from pymatgen.analysis.optics import DielectricAnalysis

        symmetric_wcc = (self.tensor + self.tensor.swapaxes(1, 2)) / 2
        voigt_w6 = symmetric_wcc[:, [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]]
        with np.errstate(divide="ignore", invalid="ignore"):
            return DielectricAnalysis(
                self.energies.tolist(), voigt_w6.real.tolist(), voigt_w6.imag.tolist()
            )

    @cached_property
    def _of_cell(self) -> Array:
        """ε, which for a layer is that of a stack without interaction."""
        eps_w = 1 + self._broadened(self.poles, self.strengths)
        eps_w += (self._beyond_the_poles() @ self.polarization) @ self.polarization.conj()
        helicity_c = (1j * np.cross(self.polarization.conj(), self.polarization)).real
        if helicity_c.any():
            eps_w += self._gyration() @ helicity_c
        eps_w.flags.writeable = False
        return eps_w

    @property
    def _is_in_plane(self) -> bool:
        return self.normal is not None and bool(abs(self.normal @ self.polarization) < 1e-4)

    def _susceptibility_tensor(self) -> Array:
        if self.tensor_poles is None or self.tensor_strengths is None:
            raise GwaseError(
                "This spectrum holds one polarisation. Ask for all with spectrum(..., tensor=True)."
            )
        symmetric_wcc = self._broadened(self.tensor_poles, self.tensor_strengths)
        symmetric_wcc = symmetric_wcc + self._beyond_the_poles()
        return symmetric_wcc + 1j * np.tensordot(self._gyration(), _LEVI_CIVITA, 1)

    def _gyration(self) -> Array:
        """G. That of a metal has its Hall current too, as 1/ω, which is left out at ω = 0."""
        if self.gyration_poles is None or self.gyration_strengths is None:
            return np.zeros((1, 3))
        line = Line(self.broadening, self.shape)
        gyration_wc = line.odd(self.gyration_poles, self.gyration_strengths, self.energies)
        if self.drude_plasma_squared is not None:
            inverse_w = 1 / np.where(self.energies == 0, np.inf, self.energies)
            gyration_wc += 2 * np.outer(inverse_w, self.gyration_strengths.sum(axis=0))
        return gyration_wc

    def _index_matrix(self, substrate: complex = 1.0) -> Array:
        """Without a polar axis any multiple of 1 will do, since nothing turns the light."""
        if self.wave_number is not None or "valley" in self.settings:
            raise GwaseError("A spectrum with a momentum or a valley has no Kerr or Faraday angle.")
        if self.polar_axis is None:
            return np.ones((len(self.energies), 1, 1)) * np.eye(2)
        if self.height is None:
            return magneto_optics.index_matrix(self.tensor, self.polar_axis)
        sheet_wxx = magneto_optics.sheet_matrix(
            self.polarizability_tensor, self.polar_axis, self.energies / _HBAR_C
        )
        return np.sqrt(complex(substrate)) * np.eye(2) + sheet_wxx

    def _require_bulk(self) -> None:
        if self.height is not None:
            raise GwaseError(
                "A layer has no dielectric function, nor any optical constant of a bulk crystal: "
                "they would depend on the vacuum. Use polarizability or absorbance."
            )

    def _layer_height(self) -> float:
        if self.height is None:
            raise GwaseError("Only a layer has a polarizability and an absorbance. Use eps.")
        if self.wave_number is not None:
            raise GwaseError("With a momentum, a layer has only its loss function. Use loss.")
        return self.height

    def _columns(self) -> dict[str, Array]:
        if self.wave_number is not None:
            names = ("eps1", "eps2", "loss") if self.height is None else ("loss",)
            return {name: getattr(self, name) for name in names}
        if self.height is None:
            constants = {name: getattr(self, name) for name in _BULK_QUANTITIES}
            return constants | self._magnetic_columns()
        parts = {"alpha1": self.polarizability.real, "alpha2": self.polarizability.imag}
        absorbed = {"absorbance": self.absorbance} if self._is_in_plane else {}
        return parts | absorbed | self._magnetic_columns()

    def _magnetic_columns(self) -> dict[str, Array]:
        if self.polar_axis is None:
            return {}
        kerr_w = self.kerr
        faraday_w = self.faraday
        return {
            "kerr_rotation": kerr_w.real,
            "kerr_ellipticity": kerr_w.imag,
            "faraday_rotation": faraday_w.real,
            "faraday_ellipticity": faraday_w.imag,
            "circular_dichroism": self.circular_dichroism,
        }

    def _broadened(self, pole_s: Array, strength_s: Array) -> Array:
        return Line(self.broadening, self.shape).broadened(pole_s, strength_s, self.energies)

    def _beyond_the_poles(self) -> Array:
        """The tensor of the free carriers, and of the bands outside the window."""
        if self.background is None or self.background_pole is None:
            return self._drude()
        factor_w = 1 / (1 - np.square(self.energies / self.background_pole))
        return self._drude() + np.multiply.outer(factor_w, self.background)

    def _notes(self) -> list[str]:
        error = [] if self.error is None else [f"The k-grid leaves an error of {self.error:.0%}."]
        return [*error, *super()._notes()]

    def _drude(self) -> Array:
        if self.drude_damping is None or self.drude_plasma_squared is None:
            return np.zeros((1, 3, 3))
        return (
            -self.drude_plasma_squared
            / (self.energies * (self.energies + 1j * self.drude_damping))[:, None, None]
        )

    def _blocks(self) -> list[Block]:
        return [Table({"energy_eV": self.energies} | self._columns(), 5)]
