"""The Kohn-Sham problem: ions, functional and basis, and the potential that a density makes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import FieldSpace
from gwase.crystal.symmetry.operations import Magnetism, Symmetry
from gwase.dft.atomic import AtomicField
from gwase.dft.hamiltonian import Hamiltonian
from gwase.dft.local_potential import LocalPotential, SpinPotential
from gwase.dft.scf.density import Density, nothing
from gwase.dft.terms.ewald import Ewald
from gwase.dft.terms.exchange_correlation import ExchangeCorrelation
from gwase.dft.terms.hartree import Hartree
from gwase.dft.terms.hubbard import Hubbard, HubbardShell
from gwase.dft.terms.kinetic import Kinetic
from gwase.dft.terms.local import Local
from gwase.dft.terms.open_boundary import OpenBoundary
from gwase.dft.terms.projectors import Projectors
from gwase.dft.terms.term import Term
from gwase.parallel.rows import ALONE, Rows
from gwase.pseudo.atom import first_density
from gwase.pseudo.potential import Potential

FEWEST_SHARED_WAVES = 2000


@dataclass(frozen=True, eq=False)
class Effective:
    """The potential of one density, as it acts on states."""

    local: LocalPotential
    projectors: Projectors


@dataclass(frozen=True, eq=False)
class System:
    """The ions, functional and basis of a Kohn-Sham calculation, and the terms of its energy.

    The states of a collinear magnet count as spinors too, each with one non-zero component.
    """

    crystal: Crystal
    symmetry: Symmetry
    potentials: dict[str, Potential]
    functional: str
    cutoff: float
    spinors: int
    xc_grid: tuple[int, ...] | None = None  # another code's FFT grid, where V_xc depends on it
    stacked: bool = False  # another code made the density of this layer among its images
    moment_ac: Array | None = None  # the initial moments of a magnet
    shells: Mapping[str, HubbardShell] = field(default_factory=dict)
    occupation_PP: Array | None = None  # initial Hubbard occupations; None for spherical shells

    @property
    def magnetism(self) -> Magnetism:
        return self.symmetry.magnetism

    @cached_property
    def ions(self) -> dict[str, Potential]:
        """The potentials with the projectors that act here.

        A collinear magnet has no spin-orbit coupling, and a Hubbard shell adds its orbitals.
        """
        ions = dict(self.potentials)
        if self.magnetism is Magnetism.COLLINEAR:
            ions = {symbol: ion.without_spin_orbit() for symbol, ion in ions.items()}
        return ions | {symbol: x.added_to(ions[symbol]) for symbol, x in self.shells.items()}

    @cached_property
    def charge_a(self) -> Array:
        return np.array([self.potentials[symbol].charge for symbol in self.crystal.symbols])

    @property
    def projector_count(self) -> int:
        channels = (c for symbol in self.crystal.symbols for c in self.ions[symbol].channels)
        return sum(len(channel.h_ij) * (2 * channel.l + 1) for channel in channels)

    @property
    def is_divisible(self) -> bool:
        """Whether a k-point is so large that several ranks gain by solving it together."""
        return self.crystal.sphere_size(self.cutoff) > FEWEST_SHARED_WAVES

    @cached_property
    def space(self) -> FieldSpace:
        """The plane waves of densities and potentials, up to four times the states' cutoff."""
        return FieldSpace(self.crystal, 4 * self.cutoff, self.symmetry, self.xc_grid)

    @cached_property
    def projectors(self) -> Projectors:
        return Projectors(self.crystal, self.ions, self.cutoff, self.spinors)

    @cached_property
    def hubbard(self) -> Hubbard | None:
        return Hubbard(self.shells, self.projectors, self.symmetry) if self.shells else None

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
            *([self.hubbard] if self.hubbard else []),
        )

    @property
    def _boundaries(self) -> list[Term]:
        isolated = self.crystal.layer is not None and not self.stacked
        return [self.boundary] if isolated else []

    def field_of_change(self, density_G: Array, change_G: Array) -> LocalPotential:
        """What a change of the density adds to the electrostatic potential."""

        def potential(value_G: Array) -> Array:
            terms = (self.hartree, *self._boundaries)
            return np.asarray(sum(term.evaluate(Density(value_G)).potential_G for term in terms))

        return self.operator(potential(density_G + change_G) - potential(density_G))

    def vacuum_levels(self, density_G: Array) -> tuple[float, float]:
        """Return the electrostatic potential far below a layer and far above it."""
        density = Density(density_G)
        parts = (term.evaluate(density).potential_G for term in (self.local, self.hartree))
        return self.boundary.vacuum_levels(density_G, np.asarray(sum(parts)))

    @cached_property
    def _free_atoms(self) -> AtomicField:
        return AtomicField(self.space, self.potentials, first_density)

    def atomic_density(self) -> Density:
        """Return the sum of the densities of free atoms with their moments, as a first guess."""
        atoms = self._free_atoms
        moment_ac = np.zeros((len(self.charge_a), 3))
        spin_cG = nothing()
        if self.moment_ac is not None:
            moment_ac = self.moment_ac
            share_ac = moment_ac[:, 3 - self.magnetism.value :] / self.charge_a[:, None]
            spin_cG = atoms.weighted(share_ac)
        occupation_PP = self.hubbard.of_atoms(moment_ac) if self.hubbard else nothing()
        if self.occupation_PP is not None:
            occupation_PP = self.occupation_PP
        return Density(atoms.value_G, spin_cG, occupation_PP)

    def symmetrize(self, density: Density) -> Density:
        spin_cG = density.spin_cG
        return Density(
            self.space.symmetrize(density.charge_G),
            self.space.symmetrize_spin(spin_cG) if len(spin_cG) else nothing(),
            self.hubbard.symmetrize(density.occupation_PP) if self.hubbard else nothing(),
        )

    def operator(self, value_G: Array, field_cG: Array | None = None) -> LocalPotential:
        """Return V + B·σ as an operator on states. A field of one component lies along z."""
        if field_cG is None or not len(field_cG):
            return LocalPotential(self.space.field(value_G), self.crystal, self.cutoff)
        field_cG = np.pad(field_cG, ((3 - len(field_cG), 0), (0, 0)))
        return SpinPotential([self.operator(x_G) for x_G in (value_G, *field_cG)])

    def effective(self, density: Density) -> tuple[Effective, float]:
        """The potential of a density, and what the band energies miss of the total."""
        parts = [term.evaluate(density) for term in self.terms]
        derivative = Density(
            np.asarray(sum(part.potential_G for part in parts)),
            np.zeros_like(density.spin_cG) + sum(part.field_cG for part in parts),
            np.zeros_like(density.occupation_PP) + sum(part.coupling_PP for part in parts),
        )
        counted = self.crystal.volume * np.vdot(density.charge_G, derivative.charge_G)
        counted += self.crystal.volume * np.vdot(density.spin_cG, derivative.spin_cG)
        counted += np.vdot(density.occupation_PP, derivative.occupation_PP)
        projectors = self.projectors
        if self.hubbard:
            added = self.hubbard.among_the_projectors(derivative.occupation_PP)
            projectors = projectors.with_coupling(projectors.coupling + added)
        found = Effective(self.operator(derivative.charge_G, derivative.spin_cG), projectors)
        return found, float(sum(part.energy for part in parts) - counted.real)

    def channels(self, effective: Effective) -> list[Effective]:
        """Return the potentials that are solved separately.

        A collinear magnet has a scalar one for each spin, and any other crystal the whole one.
        """
        local = effective.local
        if self.magnetism is not Magnetism.COLLINEAR:
            return [effective]
        assert isinstance(local, SpinPotential)
        value_G, _, _, field_G = (part.field.value_G for part in local.parts)
        return [
            Effective(self.operator(value_G + sign * field_G), effective.projectors.of_channel(s))
            for s, sign in enumerate((1, -1))
        ]

    def hamiltonian(self, k: Array, effective: Effective, rows: Rows = ALONE) -> Hamiltonian:
        return Hamiltonian(
            k,
            self.cutoff,
            self.kinetic,
            effective.local,
            effective.projectors,
            self.symmetry.centre,
            rows,
        )
