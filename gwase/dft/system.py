"""The Kohn-Sham problem: ions, functional and basis, and the potential that a density makes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import FieldSpace
from gwase.crystal.symmetry import Symmetry
from gwase.dft.hamiltonian import Hamiltonian, LocalPotential
from gwase.dft.projectors import Projectors
from gwase.pseudo.potential import Potential
from gwase.xc.functionals import exchange_correlation


@dataclass(frozen=True, eq=False)
class System:
    crystal: Crystal
    symmetry: Symmetry
    potentials: dict[str, Potential]
    functional: str
    cutoff: float
    spinors: int
    xc_grid: tuple[int, ...] | None = None  # that of another code, where the result depends on it

    @cached_property
    def charge_a(self) -> Array:
        return np.array([self.potentials[symbol].charge for symbol in self.crystal.symbols])

    @cached_property
    def space(self) -> FieldSpace:
        return FieldSpace(self.crystal, 4 * self.cutoff, self.symmetry, self.xc_grid)

    @cached_property
    def projectors(self) -> Projectors:
        return Projectors(self.crystal, self.potentials, self.cutoff, self.spinors)

    @cached_property
    def hartree_G(self) -> Array:
        """4π/G², without G = 0."""
        return np.append(0.0, 4 * np.pi / self.space.square_G[1:])

    @cached_property
    def ionic_G(self) -> Array:
        return sum(self.atomic("local"), np.zeros(1))

    @cached_property
    def core_G(self) -> Array:
        return sum(self.atomic("core"), np.zeros(1))

    def atomic(self, name: str) -> list[Array]:
        """Each atom's Fourier coefficients of its "local" potential, "core" or "valence" density."""
        length_G, crystal = np.sqrt(self.space.square_G), self.crystal
        shapes = {s: getattr(potential, name)(length_G) / crystal.volume for s, potential in self.potentials.items()}
        return [
            shapes[symbol] * np.exp(-2j * np.pi * (self.space.miller_Gi @ position))
            for symbol, position in zip(crystal.symbols, crystal.position_ai)
        ]

    def operator(self, value_G: Array) -> LocalPotential:
        return LocalPotential(self.space.field(value_G), self.crystal, self.cutoff)

    def effective(self, density_G: Array) -> tuple[LocalPotential, float]:
        """The local potential of a valence density, and the double-counting term of the total energy."""
        energy, xc_G = exchange_correlation(self.functional, self.space, density_G + self.core_G)
        hartree_G = self.hartree_G * density_G
        counted = self.crystal.volume * np.vdot(density_G, hartree_G / 2 + xc_G).real
        return self.operator(self.ionic_G + hartree_G + xc_G), float(energy - counted)

    def hamiltonian(self, k: Array, local: LocalPotential) -> Hamiltonian:
        return Hamiltonian(k, self.cutoff, local, self.projectors, self.spinors, self.symmetry.centre)
