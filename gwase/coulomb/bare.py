"""The bare interaction as it enters a sum over a q-grid, with its singularity averaged out."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.bulk import Bulk
from gwase.coulomb.geometry import Average, Geometry
from gwase.coulomb.slab import Slab
from gwase.crystal.cell import Crystal
from gwase.crystal.zone.sampling import Sampling


def geometry_of(crystal: Crystal) -> Geometry:
    return Bulk(crystal) if crystal.layer is None else Slab(crystal)


@dataclass(frozen=True, eq=False)
class BareInteraction:
    """The interaction v(q + G)/V of a sum over the q-grid, with V the volume of the unit cell.

    `average` says at which q + G the mean over the cell of the grid replaces v.
    """

    sampling: Sampling
    average: Average

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.sampling.crystal)

    def __call__(self, vector_Gi: Array) -> Array:
        mean_G = self.geometry.averaged(vector_Gi, self.sampling.cell, self.average)
        return mean_G / self.sampling.crystal.volume

    def roots(self, vector_Gi: Array) -> Array:
        """The square root of v(q + G)/V."""
        return np.sqrt(self(vector_Gi))

    def dress(self, matrix_GG: Array, vector_Gi: Array) -> Array:
        """Return √v X √v / V for a matrix X between the vectors q + G.

        In a bulk crystal ε⁻¹ is smooth, so for X = ε⁻¹ this is the mean of W/V over the cell of the
        grid.
        """
        root_G = self.roots(vector_Gi)
        return matrix_GG * np.outer(root_G, root_G)
