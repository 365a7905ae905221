"""What every part of the energy offers to the self-consistent field.

The total energy is that of Harris and Foulkes (Phys. Rev. B 39, 12520 (1989)),

    E = Σ f ε + Σ_terms (E_term[ρ] - ∫ ρ V_term),

where the band energies ε hold the terms that act on orbitals, and the potentials of all others.
"""

from typing import NamedTuple

from gwase.arrays import Array
from gwase.crystal.states import States


class Evaluated(NamedTuple):
    energy: float  # per cell
    potential_G: Array | float


class Term:
    """A term overrides what it has. The rest is zero."""

    def evaluate(self, density_G: Array) -> Evaluated:
        """E[ρ] and its derivative V = δE/δρ, for a valence density."""
        return Evaluated(0.0, 0.0)

    def forces(self, density_G: Array) -> Array | float:
        """-∂E/∂R[atom, Cartesian axis] at a fixed density."""
        return 0.0

    def orbital_forces(self, weighted: States) -> Array | float:
        """The same at fixed orbitals of one k-point, which carry the root of their weight."""
        return 0.0
