"""The bare Coulomb kernel of a bulk crystal, v(K) = 4π/K² with K = q + G."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.grid_cell import GridCell

_ZERO = 1e-9  # a wave vector shorter than this, in 1/bohr, is K = 0
# Beyond this many cell radii, the expansion to second moments is good to 1e-4.
_NEAR = 5.03


@dataclass(frozen=True, eq=False)
class BulkKernel:
    crystal: Crystal

    def __call__(self, vector_Gi: Array) -> Array:
        """v(K), and 0 at K = 0."""
        return 4 * np.pi * (1 / self._squares(vector_Gi))

    def roots(self, vector_Gi: Array) -> Array:
        """√v(K), and 0 at K = 0."""
        return np.sqrt(4 * np.pi) / np.sqrt(self._squares(vector_Gi))

    def cell_mean(self, vector_Gi: Array, cell: GridCell) -> Array:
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

    def _squares(self, vector_Gi: Array) -> Array:
        """K², and infinity in place of zero."""
        square_G = np.square(vector_Gi @ self.crystal.reciprocal).sum(axis=1)
        return np.where(square_G < _ZERO**2, np.inf, square_G)
