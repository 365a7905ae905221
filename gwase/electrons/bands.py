"""Bands on a set of k-points: all that a sum over states needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import lowest_weights
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import Stars
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.electrons.occupations import Edges, Occupations, occupy, resolved
from gwase.electrons.orbitals import Orbitals
from gwase.electrons.windows import Windows
from gwase.errors import GwaseError


@dataclass(frozen=True, eq=False)
class Bands:
    """Orbitals with their energies and occupations. Lists run over the irreducible points p.

    The orbitals carry the reference energies, of which they are eigenstates; those give the
    dipoles. The poles of χ and of the Green's function are at the current ones, `energy_pn`.
    """

    orbitals: Orbitals
    energy_pn: list[Array]
    occupations: Occupations
    count: int  # sums over states end here
    below: int = 0  # and start here
    windows: Windows | None = None  # if bands of different energies are summed on different points
    reach: float | None = None  # the longest wave vector that counts in their products
    full_reach: float | None = None  # and that beyond which those have next to nothing

    @classmethod
    def filled(cls, orbitals: Orbitals, known: Edges) -> "Bands":
        """Fill the orbitals of a grid, as a metal or an insulator according to their energies.

        `known` are the band edges found at other k-points, which count in that verdict too.
        """
        energy_pn = orbitals.lowest_energies()
        weight_p = orbitals.stars.weight_p
        found = occupy(energy_pn, weight_p, orbitals.mean_field.filling, known)
        return cls(
            orbitals, orbitals.energy_pn, resolved(found, energy_pn, weight_p), orbitals.count
        )

    @classmethod
    def filled_like(cls, orbitals: Orbitals, weight_p: Array, other: Occupations) -> "Bands":
        """Fill the orbitals of a shifted copy of the grid that has the occupations `other`.

        They take its smearing and its band edges, but get a Fermi level of their own.
        """
        ground = other.filling if other.metal else orbitals.mean_field.filling
        found = occupy(orbitals.lowest_energies(), weight_p, ground, other.edges)
        return cls(orbitals, orbitals.energy_pn, found, orbitals.count)

    @property
    def mean_field(self) -> MeanField:
        return self.orbitals.mean_field

    @property
    def stars(self) -> Stars:
        return self.orbitals.stars

    @property
    def dtype(self) -> Any:
        return self.orbitals.dtype

    @cached_property
    def occupation_pn(self) -> list[Array]:
        return [self.occupations.filling.occupation(energy_n) for energy_n in self.energy_pn]

    @cached_property
    def share_pn(self) -> list[Array]:
        """How much of each band lies within the sums over states."""
        return [
            lowest_weights(energy_n, self.count) - lowest_weights(energy_n, self.below)
            for energy_n in self.orbitals.energy_pn
        ]

    @cached_property
    def weight_pn(self) -> list[Array]:
        """The factor of each band in a sum over states and k-points."""
        if self.windows is None:
            return self.share_pn
        return [
            share_n * self.windows.factor(p, energy_n)
            for p, (share_n, energy_n) in enumerate(zip(self.share_pn, self.orbitals.energy_pn))
        ]

    def truncated(self, count: int, below: int = 0) -> "Bands":
        """The same bands, with only those from `below` up to `count` in the sums."""
        return replace(self, count=count, below=below)

    def occupied(self, p: int) -> States:
        """The states of the irreducible point p that are at least partly filled."""
        return self.orbitals.low(p)[: np.count_nonzero(self.occupation_pn[p])]

    def require_empty_bands(self) -> None:
        """Refuse bands that leave no empty one at some point, or fill more than the low ones."""
        for k, occupation_n in zip(self.stars.irreducible_pi, self.occupation_pn):
            if occupation_n.all():
                raise GwaseError(
                    f"nbands = {self.count} leaves no empty band. Raise it: it counts all bands."
                )
            if not self.orbitals.covers(k, int(np.count_nonzero(occupation_n))):
                raise GwaseError(
                    "The Fermi level of this k-grid is far above that of the density. Raise kpts."
                )
