"""The local part of the ions' potential, E = ∫ ρ(r) Σ_a V_a(r - R_a) d³r."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.fields import FieldSpace
from gwase.dft.atomic import AtomicField
from gwase.dft.scf.density import Density
from gwase.dft.terms.term import Evaluated, Term
from gwase.pseudo.potential import Potential


class Local(Term):
    """The local part of the pseudopotentials, as a term of the energy."""

    def __init__(self, space: FieldSpace, potentials: dict[str, Potential]) -> None:
        self._volume = space.crystal.volume
        self._potential = AtomicField(space, potentials, Potential.local)

    def evaluate(self, density: Density) -> Evaluated:
        potential_G = self._potential.value_G
        return Evaluated(
            self._volume * float(np.vdot(density.charge_G, potential_G).real), potential_G
        )

    def forces(self, density: Density) -> Array:
        return self._potential.forces(density.charge_G)
