"""The density of states."""

from dataclasses import dataclass
from typing import Any

from gwase.arrays import Array
from gwase.results import plotting
from gwase.results.base import Result, table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DensityOfStates(Result):
    """`densities` in states per eV and cell, at `energies` in eV.

    Both spins are included: a spinor band counts once, and a scalar band twice.
    """

    energies: Array
    densities: Array
    fermi_level: float

    def plot(self, ax: Any = None, filename: Any = None, label: str | None = None) -> Any:
        """The density against the energy from the Fermi level. Returns the axes.

        Args:
            ax: Matplotlib axes to draw on; none: a new figure
            filename: where to save the figure as well
            label: for the legend
        """
        ax = plotting.axes(ax)
        ax.plot(
            self.energies - self.fermi_level,
            self.densities,
            lw=1.4,
            label=label and plotting.plain(label),
        )
        ax.set(xlabel=r"$E - E_\mathrm{F}$ (eV)", ylabel="States per eV and cell")
        ax.margins(x=0)
        ax.set_ylim(bottom=0)
        if label:
            ax.legend(frameon=False)
        return plotting.finish(ax, filename)

    def to_pymatgen(self) -> Any:
        """As pymatgen's Dos, in eV."""
        from pymatgen.electronic_structure.core import Spin
        from pymatgen.electronic_structure.dos import Dos

        return Dos(self.fermi_level, self.energies.copy(), {Spin.up: self.densities.copy()})

    def _table(self) -> str:
        return table({"energy (eV)": self.energies, "states/eV": self.densities})
