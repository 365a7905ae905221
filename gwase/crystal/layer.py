"""The geometry of a layer: a crystal that is periodic along two axes, and open along the third."""

from dataclasses import dataclass

import numpy as np
from ase.units import Bohr

from gwase.arrays import Array

# What the tails of the states add to the thickness. Both must fit into half the cell's height.
TAILS = 5.3 / Bohr


@dataclass(frozen=True, eq=False)
class Layer:
    """The open axis of a layer, and the positions of the atoms along it.

    The open lattice vector is normal to the other two, and no atom is wrapped along it.
    """

    axis: int
    normal_c: Array
    height: float  # of the cell
    position_a: Array  # of the atoms, in fractions of that height

    @property
    def centre(self) -> float:
        """The midpoint between the outermost atoms, in fractions of the height."""
        return float(self.position_a.max() + self.position_a.min()) / 2

    @property
    def thickness(self) -> float:
        """The distance along the normal between the outermost atoms."""
        return self.height * float(np.ptp(self.position_a))

    @property
    def needed_height(self) -> float:
        """The least height of a cell in half of which the atoms and their tails fit."""
        return 2 * (self.thickness + TAILS)

    def in_plane(self, vector_Gi: Array) -> Array:
        """Wave vectors without their component along the normal."""
        return vector_Gi * (np.arange(3) != self.axis)

    def along_normal(self, vector_Gi: Array) -> Array:
        """The component of fractional wave vectors along the normal, in 1/bohr."""
        return 2 * np.pi / self.height * vector_Gi[..., self.axis]


def widest_gap(position_a: Array) -> tuple[float, float]:
    """The width and the upper end of the widest gap between periodic fractional coordinates."""
    sorted_a = np.sort(position_a % 1)
    gap_a = np.diff(sorted_a, prepend=sorted_a[-1] - 1)
    return float(gap_a.max()), float(sorted_a[gap_a.argmax()])
