"""Local potentials as operators on states, with or without a magnetic field."""

from collections.abc import Sequence

import numpy as np

from gwase.arrays import Array
from gwase.crystal.box import Box
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import Field


def product_box(crystal: Crystal, cutoff: float) -> Box:
    """The smallest box that holds the product of two states without aliasing."""
    return Box(crystal, 4 * np.sqrt(2 * cutoff))


class LocalPotential:
    """A local potential V(r), which is applied to states on a real-space box."""

    def __init__(self, field: Field, crystal: Crystal, cutoff: float) -> None:
        self.field = field
        self.box = product_box(crystal, cutoff)
        # Longer waves connect no two states, and would alias.
        miller_Gi = crystal.sphere(np.zeros(3), 4 * cutoff)
        along_edges = Field(self.box.indices(miller_Gi), field.at(miller_Gi))
        self.value_xyz = along_edges.on_box(self.box.shape)

    def __call__(self, value_Gn: Array, miller_Gi: Array) -> Array:
        return self.box.multiply(self.value_xyz, value_Gn, miller_Gi)

    def expectation(self, miller_Gi: Array, coeff_Gsn: Array) -> Array:
        """Return the matrix ⟨n|V|m⟩, always in double precision."""
        coeff_Gsn = coeff_Gsn.astype(complex, copy=False)
        image = self(coeff_Gsn.reshape(len(coeff_Gsn), -1), miller_Gi)
        count = coeff_Gsn.shape[2]
        return coeff_Gsn.reshape(-1, count).conj().T @ image.reshape(-1, count)


class SpinPotential(LocalPotential):
    """The operator V + B·σ on values [G, (s, n)]. `parts` are V and the three components of B."""

    def __init__(self, parts: Sequence[LocalPotential]) -> None:
        self.parts = parts
        self.field = parts[0].field
        self.box = parts[0].box
        self.value_xyz = np.stack([part.value_xyz for part in parts], axis=3)
