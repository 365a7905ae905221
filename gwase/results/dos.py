"""The density of states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.results import plotting
from gwase.results.base import Result
from gwase.tabulation import Block, Table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DensityOfStates(Result):
    """`densities` in states per eV and cell, at `energies` in eV.

    Both spins are included: a spinor band counts once, and a scalar band twice. `band_edges` are
    the two ends of the gap, and None without one. A magnet with soc=False has
    `spin_densities` [up or down, energy] too.
    """

    energies: Array
    densities: Array
    fermi_level: float
    band_edges: tuple[float, float] | None = None
    spin_densities: Array | None = None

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

        pymatgen finds a gap only where there are no states.
        """
        from pymatgen.electronic_structure.core import Spin
        from pymatgen.electronic_structure.dos import Dos

        densities = {}
        for spin, density_w in zip((Spin.up, Spin.down), self._by_spin.copy()):
            energy_w = self.energies.copy()
            if self.band_edges is not None and (np.diff(energy_w) > 0).all():
                _clear_the_gap(energy_w, density_w, *self.band_edges)
            densities[spin] = density_w
        return Dos(self.fermi_level, energy_w, densities)

    @property
    def _by_spin(self) -> Array:
        return self.densities[None] if self.spin_densities is None else self.spin_densities

    def _blocks(self) -> list[Block]:
        apart = {} if self.spin_densities is None else dict(zip(("up", "down"), self._by_spin))
        return [Table({"energy (eV)": self.energies, "states/eV": self.densities} | apart)]


def _clear_the_gap(energy_w: Array, density_w: Array, top: float, bottom: float) -> None:
    """In place: D(E) + D(2 E_edge - E) outside the gap, which keeps the number of states.

    The first and the last point inside it move onto its edges.
    """
    middle = (top + bottom) / 2
    mirror_w = np.where(energy_w < middle, 2 * top - energy_w, 2 * bottom - energy_w)
    own_half_w = (mirror_w < middle) == (energy_w < middle)
    density_w += own_half_w * np.interp(mirror_w, energy_w, density_w, left=0, right=0)
    inside = np.flatnonzero((top <= energy_w) & (energy_w <= bottom))
    density_w[inside] = 0
    if len(inside) > 1 and inside[0] > 0:
        energy_w[inside[0]] = top
    if len(inside) > 1 and inside[-1] < len(energy_w) - 1:
        energy_w[inside[-1]] = bottom
