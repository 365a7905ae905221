"""The self-energy beyond its diagonal, and as a function of frequency."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import members_in_ev
from gwase.results.base import Result
from gwase.results.plots import plotting
from gwase.tabulation import Block, Table, point_text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuasiparticleStates(Result):
    """Eigenstates of ε + Σ - V_xc, with their `energies` in eV.

    `amplitudes[n, m]` is the part of mean-field band `bands[n]` in state m.
    """

    kpt: Array
    bands: Array
    mean_field: Array
    energies: Array
    amplitudes: Array

    def plot(self, ax: Any = None, filename: Any = None) -> Any:
        """How the mean-field bands mix.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
        """
        return _image(
            abs(self.amplitudes) ** 2, self.bands, "Quasiparticle state", "Weight", ax, filename
        )

    def _blocks(self) -> list[Block]:
        weight_nm = abs(self.amplitudes) ** 2
        columns = {
            "mean field": self.mean_field,
            "GW": self.energies,
            "main band": self.bands[weight_nm.argmax(axis=0)],
        }
        title = f"k = {point_text(self.kpt)}, energies in eV"
        return [title, Table({"state": self.bands, **columns})]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelfEnergyMatrix(Result):
    """Matrices between the mean-field states `bands` of one k-point, in eV."""

    kpt: Array
    bands: Array
    mean_field: Array
    vxc: Array
    exchange: Array
    correlation: Array
    on_site: Array | None = None  # what all electrons add; zero without `all_electron`

    @property
    def matrix(self) -> Array:
        """Σ - V_xc in eV, with the on-site term."""
        on_site = 0.0 if self.on_site is None else self.on_site
        return self.exchange + self.correlation + on_site - self.vxc

    def diagonalize(self) -> QuasiparticleStates:
        """The eigenstates of ε + Σ - V_xc.

        For row or column energies, the real parts of its eigenvalues are given.
        """
        hamiltonian_nn = np.diag(self.mean_field) + self.matrix
        if abs(self.correlation - self.correlation.conj().T).max() < 1e-10:
            energy_m, amplitude_nm = np.linalg.eigh(hamiltonian_nn)
        else:
            value_m, vector_nm = np.linalg.eig(hamiltonian_nn)
            order = np.argsort(value_m.real)
            energy_m = value_m.real[order]
            amplitude_nm = vector_nm[:, order]
        return QuasiparticleStates(
            kpt=self.kpt,
            bands=self.bands,
            mean_field=self.mean_field,
            energies=energy_m,
            amplitudes=amplitude_nm,
            settings=self.settings,
            warnings=self.warnings,
        )

    def plot(self, ax: Any = None, filename: Any = None) -> Any:
        """The size of each element. Returns the axes.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
        """
        return _image(
            abs(self.matrix), self.bands, "Band", r"$|\Sigma - V_\mathrm{xc}|$ (eV)", ax, filename
        )

    def _blocks(self) -> list[Block]:
        columns = {str(band): column for band, column in zip(self.bands, abs(self.matrix).T)}
        title = f"|Σ - V_xc| in eV at k = {point_text(self.kpt)}"
        return [title, Table({"band": self.bands, **columns})]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpectralFunction(Result):
    """Σ and the spectral function of one k-point over a range of `energies`, in eV.

    `correlation[band, energy]` is the complex, time-ordered Σ_c, and `static` is ε + Σ_x - V_xc.
    """

    kpt: Array
    bands: Array
    energies: Array
    mean_field: Array
    static: Array
    correlation: Array
    broadening: float

    @property
    def values(self) -> Array:
        """A[band, energy] = |Im G|/π in 1/eV, with `broadening` added to |Im Σ|."""
        width_nw = abs(self.correlation.imag) + self.broadening
        return (
            width_nw
            / np.pi
            / ((self.energies - self.static[:, None] - self.correlation.real) ** 2 + width_nw**2)
        )

    def plot(self, ax: Any = None, filename: Any = None) -> Any:
        """One curve for each multiplet.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
        """
        ax = plotting.axes(ax)
        for n, *_ in members_in_ev(self.mean_field):
            ax.semilogy(self.energies, self.values[n], lw=1.3, label=f"band {self.bands[n]}")
        ax.set(xlabel="Energy (eV)", ylabel="Spectral function (1/eV)", xlim=self.energies[[0, -1]])
        ax.legend(frameon=False)
        return plotting.finish(ax, filename)

    def _blocks(self) -> list[Block]:
        columns = {"mean field": self.mean_field, "peak": self.energies[self.values.argmax(axis=1)]}
        columns["weight in range"] = np.trapezoid(self.values, self.energies, axis=1)
        title = f"Spectral function at k = {point_text(self.kpt)}, energies in eV"
        return [title, Table({"band": self.bands, **columns})]


def _image(value_nm: Array, bands: Array, across: str, title: str, ax: Any, filename: Any) -> Any:
    ax = plotting.axes(ax, (4.6, 3.6))
    low = bands[0] - 0.5
    high = bands[-1] + 0.5
    ax.figure.colorbar(
        ax.imshow(value_nm, cmap="Blues", vmin=0, extent=(low, high, high, low)), ax=ax, label=title
    )
    ax.set(xlabel=across, ylabel="Mean-field band")
    ax.locator_params(integer=True)
    return plotting.finish(ax, filename)
