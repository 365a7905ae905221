"""What the Coulomb interaction takes from the shape of a crystal, be it bulk or a layer.

The interaction is v(K) = 4π t(K)/K² with K = q + G, where t truncates it between the periodic
images of a layer. Near q = 0, all that changes fast is in one number: the interaction
v_f = Σ_G |f|² v between two unit charges with the profile f. Those are plane waves in a bulk
crystal, and sheets in a layer.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.zone.grid_cell import GridCell

_ZERO = 1e-9  # a wave vector shorter than this, in 1/bohr, is K = 0


class Average(StrEnum):
    """At which K = q + G the kernel is replaced by its mean over the cell of the grid."""

    ALL = "all"
    HEAD = "head"  # K = 0 alone


@dataclass(frozen=True, eq=False)
class Geometry(ABC):
    """The Coulomb interaction of one shape of crystal.

    Wave vectors are fractional unless their names end in c.
    """

    crystal: Crystal

    def __call__(self, vector_Gi: Array) -> Array:
        """The interaction v(K), with 0 in place of its value at K = 0."""
        return 4 * np.pi / self._squares(vector_Gi) * self.truncation(vector_Gi)

    def roots(self, vector_Gi: Array) -> Array:
        """The square root of v(K), and 0 at K = 0."""
        return np.sqrt(self(vector_Gi))

    def fractional(self, vector_Gc: Array) -> Array:
        """Convert Cartesian wave vectors to fractional ones."""
        return vector_Gc @ self.crystal.cell.T / (2 * np.pi)

    @abstractmethod
    def truncation(self, vector_Gi: Array) -> Array:
        """The factor t(K) by which v differs from 4π/K²."""

    @abstractmethod
    def averaged(self, vector_Gi: Array, cell: GridCell, average: Average) -> Array:
        """v(K) with its mean over the grid's `cell` where `average` asks, so finite at K = 0."""

    @abstractmethod
    def between_charges(self, vector_Gi: Array) -> Array:
        """The interaction v_f between two unit charges, without its term with K = 0."""

    @abstractmethod
    def uniform_charge(self, vector_Gi: Array) -> Array:
        """The Fourier components f of the unit charge that has q = 0."""

    def _squares(self, vector_Gi: Array) -> Array:
        """K², and infinity in place of zero."""
        square_G = np.square(vector_Gi @ self.crystal.reciprocal).sum(axis=1)
        return np.where(square_G < _ZERO**2, np.inf, square_G)
