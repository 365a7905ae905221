"""The Hartree energy, E = (V/2) Σ_{G≠0} 4π |ρ(G)|² / G²."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.fields import FieldSpace
from gwase.dft.scf.density import Density
from gwase.dft.terms.term import Evaluated, Term


class Hartree(Term):
    def __init__(self, space: FieldSpace) -> None:
        self._volume = space.crystal.volume
        # G = 0 cancels against the ions.
        self._kernel_G = np.append(0.0, 4 * np.pi / space.square_G[1:])

    def energy(self, density_G: Array) -> float:
        return 0.5 * self._volume * float(self._kernel_G @ abs(density_G) ** 2)

    def evaluate(self, density: Density) -> Evaluated:
        return Evaluated(self.energy(density.charge_G), self._kernel_G * density.charge_G)
