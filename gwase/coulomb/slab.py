"""The Coulomb interaction of a layer, which ends at half the height L of its cell.

    v(K) = 4π/K² [1 - exp(-K∥ L/2) cos(K_z L/2)]

(Ismail-Beigi, Phys. Rev. B 73, 233103 (2006)). It is exact between charges that lie within L/2 of
each other along the normal. At K∥ = 0 it vanishes for every second G_z, so never divide by it.
"""

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.geometry import Average, Geometry
from gwase.crystal.layer import Layer
from gwase.crystal.zone.grid_cell import GridCell

_ATOM_WIDTH = 1.3  # bohr: the standard deviation along the normal of a typical valence orbital
_FAINT = 1e-3  # a form factor below this adds nothing


class Slab(Geometry):
    """The geometry of a layer: v is truncated along the normal, and the unit charges are sheets."""

    @property
    def layer(self) -> Layer:
        assert self.crystal.layer is not None
        return self.crystal.layer

    def truncation(self, vector_Gi: Array) -> Array:
        layer = self.layer
        length_G = np.linalg.norm(layer.in_plane(vector_Gi) @ self.crystal.reciprocal, axis=-1)
        decay_G = np.exp(-length_G * layer.height / 2)
        return 1 - decay_G * np.cos(np.pi * vector_Gi[..., layer.axis])

    def averaged(self, vector_Gi: Array, cell: GridCell, average: Average) -> Array:
        """Average v at K = 0 alone, since in a layer the mean of W is not that of v times ε⁻¹."""
        value_G = self(vector_Gi)
        value_G[~vector_Gi.any(axis=1)] = self.head_mean(cell)
        return value_G

    def head_mean(self, cell: GridCell) -> float:
        """The mean of v(q) over the cell at q = 0."""
        point_jc, weight_j = cell.interior
        return float(weight_j @ self(self.fractional(point_jc)))

    def profile(self, vector_Gi: Array) -> Array:
        """f(K_z) = ⟨exp(i K_z z)⟩ of a sheet of unit charge, spread along z as the atoms are."""
        layer = self.layer
        along_G = layer.along_normal(vector_Gi)
        phase_Ga = np.exp(1j * np.multiply.outer(along_G, layer.position_a * layer.height))
        return phase_Ga.mean(axis=-1) * np.exp(-np.square(_ATOM_WIDTH * along_G) / 2)

    def uniform_charge(self, vector_Gi: Array) -> Array:
        return self.profile(vector_Gi) * ~self.layer.in_plane(vector_Gi).any(axis=1)

    def between_charges(self, vector_Gi: Array) -> Array:
        """v_f(K∥) = Σ_Gz |f|² v, between two sheets. Divided by L, it does not depend on L."""
        layer = self.layer
        longest = np.sqrt(-2 * np.log(_FAINT)) / _ATOM_WIDTH
        reach = int(longest * layer.height / (2 * np.pi))
        normal_zi = np.outer(np.arange(-reach, reach + 1), np.eye(3)[layer.axis])
        column_Gzi = layer.in_plane(vector_Gi)[:, None] + normal_zi
        value_Gz = self(column_Gzi.reshape(-1, 3)).reshape(column_Gzi.shape[:2])
        return value_Gz @ np.square(abs(self.profile(normal_zi)))
