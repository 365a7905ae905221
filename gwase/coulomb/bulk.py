"""The Coulomb interaction of a bulk crystal, v(K) = 4π/K²."""

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.geometry import Average, Geometry
from gwase.crystal.zone.grid_cell import GridCell

# Beyond this many cell radii, the expansion to second moments is good to 1e-4.
_NEAR = 5.03


class Bulk(Geometry):
    """The geometry of a bulk crystal: v is not truncated, and the unit charges are plane waves."""

    def truncation(self, vector_Gi: Array) -> Array:
        return np.ones(len(vector_Gi))

    def averaged(self, vector_Gi: Array, cell: GridCell, average: Average) -> Array:
        value_G = self(vector_Gi)
        mean_G = (value_G == 0) | (average is Average.ALL)
        value_G[mean_G] = self._cell_mean(vector_Gi[mean_G], cell)
        return value_G

    def between_charges(self, vector_Gi: Array) -> Array:
        return self(vector_Gi)

    def uniform_charge(self, vector_Gi: Array) -> Array:
        return np.where(vector_Gi.any(axis=1), 0.0, 1.0)

    def _cell_mean(self, vector_Gi: Array, cell: GridCell) -> Array:
        """The mean of v(K + q) over the q of a cell.

        Far from K = 0 it is v(K) [1 + (4 K̂·⟨q⊗q⟩·K̂ - ⟨q²⟩) / K²]. Near it, 1/K² is the divergence
        of K/K², which turns the mean into an integral over the surface of the cell.
        """
        vector_Gc = vector_Gi @ self.crystal.reciprocal
        inverse_G = 1 / self._squares(vector_Gi)
        along_G = ((vector_Gc @ cell.moment_cc) * vector_Gc).sum(axis=1) * inverse_G
        mean_G = inverse_G + (4 * along_G - np.trace(cell.moment_cc)) * inverse_G**2
        reach = _NEAR**2 * np.square(cell.surface_jc).sum(axis=1).max()
        for G in np.flatnonzero(np.square(vector_Gc).sum(axis=1) < reach):
            point_jc = cell.surface_jc + vector_Gc[G]
            flux_j = np.einsum("jc,jc->j", point_jc, cell.area_jc)
            mean_G[G] = flux_j @ (1 / np.einsum("jc,jc->j", point_jc, point_jc))
        return 4 * np.pi * mean_G
