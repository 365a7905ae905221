"""All that the many-body stages know about a ground state."""

from typing import Protocol

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import Field
from gwase.crystal.states import States
from gwase.crystal.symmetry import Symmetry
from gwase.dft.filling import Filling
from gwase.parallel.journal import Journal


class MeanField(Protocol):
    crystal: Crystal
    symmetry: Symmetry
    spinors: int
    cutoff: float
    filling: Filling  # of the ground state

    @property
    def density(self) -> Field:
        """Valence electrons per volume."""
        ...

    def states(self, k: Array, count: int, log: Journal | None = None) -> States:
        """The lowest `count` bands, and those above that complete the last multiplet."""
        ...

    def velocity(self, bra: States, ket: States) -> Array:
        """⟨n|∂H/∂k|m⟩[c, n, m] between states of one k-point."""
        ...

    def exchange_correlation(self, states: States) -> Array:
        """⟨n|V_xc|m⟩ for the valence density."""
        ...

    def diagonal_exchange_correlation(self, states: States) -> Array:
        """⟨n|V_xc|n⟩, which some files give without the rest."""
        ...
