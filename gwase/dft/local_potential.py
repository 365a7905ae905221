"""Local potentials as operators on states, with or without a magnetic field."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.box import Box
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import Field

# A coarse box holds the waves of a potential up to this many times those of the states, and at
# least up to this wave number in 1/bohr. States that longer ones connect have a far larger kinetic
# energy than coupling.
_COARSE_REACH = 1.2
_COARSE_WAVE_NUMBER = 6.0


def product_box(crystal: Crystal, cutoff: float) -> Box:
    """The smallest box that holds the product of two states without aliasing."""
    return Box(crystal, 4 * np.sqrt(2 * cutoff))


class LocalPotential:
    """A local potential V(r), which is applied to states on a real-space box."""

    def __init__(self, field: Field, crystal: Crystal, cutoff: float, reach: float = 2) -> None:
        """It keeps the waves up to `reach` times those of the states. Longer ones connect none."""
        self.field = field
        self._crystal = crystal
        self._cutoff = cutoff
        self.box = product_box(crystal, cutoff * (reach / 2) ** 2)
        miller_Gi = crystal.sphere(np.zeros(3), reach**2 * cutoff)
        along_edges = Field(self.box.indices(miller_Gi), field.at(miller_Gi))
        self.value_xyz = along_edges.on_box(self.box.shape)

    @cached_property
    def coarse(self) -> "LocalPotential":
        """The same on fewer points, with errors only between the shortest waves."""
        reach = np.clip(_COARSE_WAVE_NUMBER / np.sqrt(2 * self._cutoff), _COARSE_REACH, 2)
        return LocalPotential(self.field, self._crystal, self._cutoff, reach)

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

    @cached_property
    def coarse(self) -> "SpinPotential":
        return SpinPotential([part.coarse for part in self.parts])
