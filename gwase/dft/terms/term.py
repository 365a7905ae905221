"""What every part of the energy offers to the self-consistent field.

The total energy is that of Harris and Foulkes (Phys. Rev. B 39, 12520 (1989)),

    E = Σ f ε + Σ_terms (E_term[ρ] - ∫ ρ V_term),

where the band energies ε hold the terms that act on orbitals, and the potentials of all others.
"""

from typing import NamedTuple

from gwase.arrays import Array
from gwase.dft.scf.density import Density


class Evaluated(NamedTuple):
    """The energy per cell, and its derivatives by the three parts of a `Density`."""

    energy: float
    potential_G: Array | float = 0.0
    field_cG: Array | float = 0.0
    coupling_PP: Array | float = 0.0


class Term:
    """One part of the total energy. A subclass overrides what it has, and the rest is zero."""

    def evaluate(self, density: Density) -> Evaluated:
        """E[ρ] and its derivative V = δE/δρ, for a valence density."""
        return Evaluated(0.0)

    def forces(self, density: Density) -> Array | float:
        """Return -∂E/∂R as [atom, Cartesian axis], at a fixed density.

        The forces of the projectors need the states, and come from `Projectors.orbital_forces`.
        """
        return 0.0
