"""The kinetic energy, E = Σ f |c(G)|² |k + G|²/2. It exerts no forces."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.dft.terms.term import Term


@dataclass(frozen=True, eq=False)
class Kinetic(Term):
    crystal: Crystal

    def diagonal(self, vector_Gi: Array) -> Array:
        """Return |k + G|²/2 for the fractional wave vectors k + G."""
        return 0.5 * np.square(vector_Gi @ self.crystal.reciprocal).sum(axis=1)
