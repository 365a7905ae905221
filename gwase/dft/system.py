"""The Kohn-Sham problem: ions, functional and basis, and the potential that a density makes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import FieldSpace
from gwase.crystal.symmetry import Symmetry
from gwase.dft.atomic import AtomicField
from gwase.dft.hamiltonian import Hamiltonian, LocalPotential
from gwase.dft.terms.ewald import Ewald
from gwase.dft.terms.exchange_correlation import ExchangeCorrelation
from gwase.dft.terms.hartree import Hartree
from gwase.dft.terms.kinetic import Kinetic
from gwase.dft.terms.local import Local
from gwase.dft.terms.open_boundary import OpenBoundary
from gwase.dft.terms.projectors import Projectors
from gwase.dft.terms.term import Term
from gwase.pseudo.potential import Potential


@dataclass(frozen=True, eq=False)
class System:
    crystal: Crystal
    symmetry: Symmetry
    potentials: dict[str, Potential]
    functional: str
    cutoff: float
    spinors: int
    xc_grid: tuple[int, ...] | None = None  # that of another code, where the result depends on it
    stacked: bool = False  # another code made the density of this layer among its images

    @cached_property
    def charge_a(self) -> Array:
        return np.array([self.potentials[symbol].charge for symbol in self.crystal.symbols])

    @property
    def projector_count(self) -> int:
        channels = (c for symbol in self.crystal.symbols for c in self.potentials[symbol].channels)
        return sum(len(channel.h_ij) * (2 * channel.l + 1) for channel in channels)

    @cached_property
    def space(self) -> FieldSpace:
        return FieldSpace(self.crystal, 4 * self.cutoff, self.symmetry, self.xc_grid)

    @cached_property
    def projectors(self) -> Projectors:
        return Projectors(self.crystal, self.potentials, self.cutoff, self.spinors)

    @cached_property
    def kinetic(self) -> Kinetic:
        return Kinetic(self.crystal)

    @cached_property
    def hartree(self) -> Hartree:
        return Hartree(self.space)

    @cached_property
    def local(self) -> Local:
        return Local(self.space, self.potentials)

    @cached_property
    def boundary(self) -> OpenBoundary:
        assert self.crystal.layer is not None
        return OpenBoundary(self.space, self.crystal.layer, self.charge_a)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return (
            self.kinetic,
            self.projectors,
            self.local,
            self.hartree,
            ExchangeCorrelation(self.functional, self.space, self.potentials),
            Ewald(self.crystal, self.charge_a),
            *self._boundaries,
        )

    @property
    def _boundaries(self) -> list[Term]:
        isolated = self.crystal.layer is not None and not self.stacked
        return [self.boundary] if isolated else []

    def field_of_change(self, density_G: Array, change_G: Array) -> LocalPotential:
        """What a change of the density adds to the electrostatic potential."""

        def potential(value_G: Array) -> Array:
            terms = (self.hartree, *self._boundaries)
            return np.asarray(sum(term.evaluate(value_G).potential_G for term in terms))

        return self.operator(potential(density_G + change_G) - potential(density_G))

    def vacuum_levels(self, density_G: Array) -> tuple[float, float]:
        """Of a layer: the potential far below it and far above."""
        parts = (term.evaluate(density_G).potential_G for term in (self.local, self.hartree))
        return self.boundary.vacuum_levels(density_G, np.asarray(sum(parts)))

    def atomic_density(self) -> Array:
        """The valence densities of free atoms, as a first guess."""
        return AtomicField(self.space, self.potentials, Potential.valence).value_G

    def operator(self, value_G: Array) -> LocalPotential:
        return LocalPotential(self.space.field(value_G), self.crystal, self.cutoff)

    def effective(self, density_G: Array) -> tuple[LocalPotential, float]:
        """The local potential of a density, and what the band energies miss of the total."""
        parts = [term.evaluate(density_G) for term in self.terms]
        potential_G = np.asarray(sum(part.potential_G for part in parts))
        counted = self.crystal.volume * np.vdot(density_G, potential_G).real
        return self.operator(potential_G), float(sum(part.energy for part in parts) - counted)

    def hamiltonian(self, k: Array, local: LocalPotential) -> Hamiltonian:
        return Hamiltonian(
            k, self.cutoff, self.kinetic, local, self.projectors, self.spinors, self.symmetry.centre
        )
