"""The density of states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.results.base import Result
from gwase.results.plots import plotting
from gwase.tabulation import Block, Table

Edges = tuple[float, float]  # the two ends of a gap


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DensityOfStates(Result):
    """`densities` in states per eV and cell, at `energies` in eV.

    Both spins are included: a spinor band counts once, and a scalar band twice. `band_edges` are
    the two ends of the gap, and None without one. A magnet with soc=False has
    `spin_densities` [up or down, energy] too, and in `spin_band_edges` the gap of each channel,
    with infinite ends where it has none.
    """

    energies: Array
    densities: Array
    fermi_level: float
    band_edges: tuple[float, float] | None = None
    spin_densities: Array | None = None
    spin_band_edges: Array | None = None
    _may_be_unknown = ("spin_band_edges",)

    def plot(self, ax: Any = None, filename: Any = None, label: str | None = None) -> Any:
        """The density against the energy from the Fermi level, spin down below. Returns the axes.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
            label: for the legend
        """
        ax = plotting.axes(ax)
        up_w, *others = self._by_spin
        energy_w = self.energies - self.fermi_level
        (line,) = ax.plot(energy_w, up_w, lw=1.4, label=label and plotting.plain(label))
        for down_w in others:
            ax.plot(energy_w, -down_w, lw=1.4, color=line.get_color())
        ax.set(xlabel=r"$E - E_\mathrm{F}$ (eV)", ylabel="States per eV and cell")
        ax.margins(x=0)
        if not others:
            ax.set_ylim(bottom=0)
        if label:
            ax.legend(frameon=False)
        return plotting.finish(ax, filename)

    def to_pymatgen(self) -> Any:
        """As pymatgen's Dos, in eV, with the tails that broadening leaves in the gap folded back.

        pymatgen finds a gap only where there are no states. Each spin is folded at its own gap.
        """
        from pymatgen.electronic_structure.core import Spin
        from pymatgen.electronic_structure.dos import Dos

        energy_w, density_sw = self.energies.copy(), self._by_spin.copy()
        if (np.diff(energy_w) > 0).all():
            energy_w = _with_the_edges(energy_w, [gap for gap in self._gaps if gap])
            channels = zip(density_sw, self._gaps)
            density_sw = np.array([_folded(self.energies, *x, energy_w) for x in channels])
        return Dos(self.fermi_level, energy_w, dict(zip((Spin.up, Spin.down), density_sw)))

    @property
    def _gaps(self) -> list[Edges | None]:
        """Of each channel. One that is empty or full has only that of the crystal."""
        if self.spin_band_edges is None:
            return [self.band_edges] * len(self._by_spin)
        return [(a, b) if np.isfinite(a) else self.band_edges for a, b in self.spin_band_edges]

    @property
    def _by_spin(self) -> Array:
        return self.densities[None] if self.spin_densities is None else self.spin_densities

    def _blocks(self) -> list[Block]:
        apart = {} if self.spin_densities is None else dict(zip(("up", "down"), self._by_spin))
        return [Table({"energy (eV)": self.energies, "states/eV": self.densities} | apart)]


def _with_the_edges(energy_w: Array, gaps: list[Edges]) -> Array:
    """The first and the last energy inside each gap move onto its edges."""
    moves = []
    for top, bottom in gaps:
        inside = np.flatnonzero((top <= energy_w) & (energy_w <= bottom))
        if len(inside) > 1 and inside[0] > 0:
            moves.append((inside[0], top))
        if len(inside) > 1 and inside[-1] < len(energy_w) - 1:
            moves.append((inside[-1], bottom))
    return np.union1d(np.delete(energy_w, [w for w, _ in moves]), [edge for _, edge in moves])


def _folded(given_v: Array, density_v: Array, gap: Edges | None, energy_w: Array) -> Array:
    """D(E) + D(2 E_edge - E) outside the gap and 0 inside, which keeps the number of states."""
    density_w = np.interp(energy_w, given_v, density_v)
    if gap is None:
        return density_w
    top, bottom = gap
    middle = (top + bottom) / 2
    mirror_w = np.where(energy_w < middle, 2 * top - energy_w, 2 * bottom - energy_w)
    own_half_w = (mirror_w < middle) == (energy_w < middle)
    outside_w = (energy_w < top) | (bottom < energy_w)
    tail_w = np.interp(mirror_w, given_v, density_v, left=0, right=0)
    return outside_w * (density_w + own_half_w * tail_w)
