"""All that the many-body stages know about a ground state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import Field
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Symmetry
from gwase.dft.filling import Filling
from gwase.parallel.team import Team

# A function from mean-field states to quasiparticles in rising order, and the lost weight of each.
Correct = Callable[[States], tuple[States, Array]]


class Solved(Protocol):
    """The levels of one k-point, whose states may be too large to be held at once."""

    @property
    def energy_n(self) -> Array: ...

    def blocks(self, count: int) -> Iterator[States]:
        """The lowest `count` states, some at a time."""
        ...


@dataclass(frozen=True, eq=False)
class AtHand:
    """States that are all in memory, as one block. Implements `Solved`."""

    states: States

    @property
    def energy_n(self) -> Array:
        return self.states.energy_n

    def blocks(self, count: int) -> Iterator[States]:
        yield self.states[:count]


class MeanField(Protocol):
    """A one-particle Hamiltonian, which supplies states and matrix elements to GW and the BSE."""

    crystal: Crystal
    symmetry: Symmetry
    spinors: int
    cutoff: float
    filling: Filling  # of the ground state
    has_density: bool
    is_divisible: bool  # whether `solve` takes a group of ranks, and gives each some blocks

    @property
    def density(self) -> Field:
        """The valence density, in electrons per volume."""
        ...

    def states(self, k: Array, count: int, team: Team | None = None) -> States:
        """The lowest `count` bands, and those above that complete the last multiplet."""
        ...

    def solve(self, k: Array, count: int, precise: int, team: Team) -> Solved:
        """Solve for at least `count` bands.

        Those above the lowest `precise` need only be good enough for sums.
        """
        ...

    def velocity(self, bra: States, ket: States) -> Array:
        """⟨n|∂H/∂k|m⟩[c, n, m] between states of one k-point."""
        ...

    def unshifted(self, states: States) -> tuple[States, "MeanField"]:
        """The states with the levels, and the mean field, that decide how they change with k.

        A correction that only shifts the levels is taken off both.
        """
        ...

    def exchange_correlation(self, states: States) -> Array:
        """⟨n|V_xc|m⟩ for the valence density."""
        ...

    def diagonal_exchange_correlation(self, states: States) -> Array:
        """⟨n|V_xc|n⟩, which some files give without the rest."""
        ...
