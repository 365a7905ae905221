"""A mean field as it is specified: everything that is known before any state is computed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import Field
from gwase.crystal.symmetry.magnetic_group import magnetic_group
from gwase.crystal.symmetry.operations import Magnetism, Symmetry
from gwase.crystal.symmetry.space_group import lattice_symmetry, point_group
from gwase.crystal.zone.kpoints import Grid, Stars
from gwase.crystal.zone.sampling import Sampling
from gwase.dft.cost import Sizes
from gwase.dft.filling import Filling, LowestBands
from gwase.dft.system import System
from gwase.dft.terms.hubbard import HubbardShell
from gwase.errors import GwaseError
from gwase.formats.espresso_hubbard import HubbardRun
from gwase.inputs.layers import periodic_axes
from gwase.inputs.magnetism import Moments
from gwase.inputs.structure import as_crystal
from gwase.pseudo.potential import Potential
from gwase.storage.keys import NotInKey, Rounded, point_name

_FEWEST_EMPTY = 12  # bands for each spin in the default sums


class Setup(ABC):
    """Subclasses are frozen dataclasses, whose fields make the key of the mean field."""

    reduce: bool  # whether sums over k run over irreducible points
    symprec: float  # in Å
    grid: Grid
    cutoff: float
    spinors: int
    crystal: Crystal
    space_group: Symmetry  # of the crystal
    symmetry: Symmetry  # of the mean field
    filling: Filling
    system: System | None  # None for states read from files
    warnings: tuple[str, ...]

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The keywords with the values that were chosen, for people."""

    @property
    def magnetism(self) -> Magnetism:
        return self.space_group.magnetism

    @property
    def channels(self) -> int:
        """2 in a collinear magnet. Users count the bands of each, and all stages those of both."""
        return 2 if self.magnetism is Magnetism.COLLINEAR else 1

    @property
    def total_moment(self) -> float:
        """The initial one of a collinear magnet: about how many more bands one channel fills."""
        if self.system is None or self.system.moment_ac is None or self.channels == 1:
            return 0.0
        return float(abs(self.system.moment_ac.sum()))

    def whole_channels(self, count: int) -> int:
        """At least so many bands, and equally many for each channel."""
        return count + -count % self.channels

    @property
    def default_gw_grid(self) -> Grid:
        return self.grid

    @abstractmethod
    def default_bands(self, screening_cutoff: float) -> int:
        """For the sums of GW."""

    @abstractmethod
    def require_bands(self, grid: Grid, count: int) -> None:
        """Refuse more bands than there are."""

    @abstractmethod
    def require_velocity(self, direction_jc: Array, cure: str) -> None:
        """Refuse directions in which ∂H/∂k is not known."""

    @abstractmethod
    def require_potential(self, what: str) -> None:
        """Refuse to go on if V_xc is known only on its diagonal."""

    def sampling(self, grid: Grid) -> Sampling:
        if grid not in self._samplings:
            self._samplings[grid] = Sampling(self.crystal, grid, self.symmetry, self.reduce)
        return self._samplings[grid]

    def orbits(self, point_ki: Array) -> Stars:
        """Any points, reduced by all that relates their states."""
        return Stars(point_ki, self.symmetry if self.reduce else self.symmetry.trivial())

    def listed_stars(self, stars: Stars) -> Stars:
        """As users get them: each point with the same levels in each channel as its images."""
        return stars if self.channels == 1 else Stars(stars.point_ki, stars.symmetry.keeping_spins)

    @cached_property
    def stars(self) -> Stars:
        return self.orbits(self.grid.points)

    @cached_property
    def density_stars(self) -> Stars:
        """The points whose states make up the density."""
        return self.stars

    @cached_property
    def point_group(self) -> Array:
        """The rotations under which macroscopic tensors are unchanged."""
        return point_group(self.crystal, self.space_group, self.symprec / Bohr)

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(
            crystal=self.crystal,
            cutoff=self.cutoff,
            spinors=self.spinors,
            filled=self.filling.bands,
            projectors=self.system.projector_count if self.system else 0,
            has_inversion=self.symmetry.centre is not None,
            magnetism=self.magnetism,
            has_hamiltonian=self.system is not None,
        )

    @cached_property
    def _samplings(self) -> dict[Grid, Sampling]:
        return {}


class ImportedDensity(NamedTuple):
    density: Field
    xc_grid: tuple[int, ...]  # on which the other code evaluated exchange and correlation


class ImportedMagnet(NamedTuple):
    density: Field
    xc_grid: tuple[int, ...]
    spin_c: tuple[Field, ...]


class ImportedHubbard(NamedTuple):
    density: Field
    xc_grid: tuple[int, ...]
    spin_c: tuple[Field, ...]
    hubbard: HubbardRun


Imported = ImportedDensity | ImportedMagnet | ImportedHubbard | None


@dataclass(frozen=True, eq=False)
class OrbitalOrder:
    """The occupations from which the Hubbard shells start, whose symmetry the state then has."""

    occupation_PP: Array

    def as_key(self) -> str:
        return point_name(self.occupation_PP.round(3))


@dataclass(frozen=True, eq=False, kw_only=True)
class KohnShamSetup(Setup):
    """The structure is in the user's own numbers and in Å, since symmetrising it is not exact."""

    symbols: tuple[str, ...]
    cell: Annotated[Array, Rounded(10)]
    positions: Annotated[Array, Rounded(10)]
    symprec: float
    potentials: dict[str, Potential]
    functional: str
    cutoff: Annotated[float, Rounded(9)]
    grid: Grid
    soc: bool
    smearing: float | None  # in eV
    reduce: bool
    imported: Imported = None
    # The density sums over the grid's images under the symmetry of the bare lattice, as in pw.x.
    lattice_images: bool = False
    open_axis: int | None = None  # of a layer
    stacked: bool = False  # an imported density felt the layer's images
    moments: Annotated[Moments | None, Rounded(6)] = None  # the initial ones
    hubbard: dict[str, HubbardShell] | None = None
    orbital_order: OrbitalOrder | None = None
    gw_grid: Annotated[Grid | None, NotInKey("It is only a default of a later stage.")] = None
    warnings: Annotated[tuple[str, ...], NotInKey("They are about the other fields.")] = ()

    @cached_property
    def spinors(self) -> int:  # type: ignore[override]
        return 2 if self.soc or self.moments else 1

    @cached_property
    def crystal(self) -> Crystal:  # type: ignore[override]
        return self._symmetrized[0]

    @cached_property
    def space_group(self) -> Symmetry:  # type: ignore[override]
        if self.moments is None:
            return self._symmetrized[1]
        if self.orbital_order is not None:
            symmetric = replace(self, orbital_order=None)
            hubbard = symmetric.system.hubbard
            assert hubbard is not None
            group = symmetric.space_group
            order_PP = self.orbital_order.occupation_PP
            return group.subgroup(hubbard.is_kept_by(op, order_PP) for op in group)
        magnetism = Magnetism.NONCOLLINEAR if self.soc else Magnetism.COLLINEAR
        return magnetic_group(*self._symmetrized, np.array(self.moments), magnetism)

    @cached_property
    def symmetry(self) -> Symmetry:  # type: ignore[override]
        """An imported density has the crystal's, whatever its grid."""
        if self.imported or self.lattice_images:
            return self.space_group
        return Sampling(self.crystal, self.grid, self.space_group).group

    @cached_property
    def density_stars(self) -> Stars:
        return self.orbits(np.vstack(self._images)) if self.lattice_images else self.stars

    def with_lattice_images(self) -> "KohnShamSetup":
        """Itself if the crystal's own symmetry gives all of them."""
        if len(self._images) == len(self.grid.images(self.symmetry)):
            return self
        return replace(self, lattice_images=True)

    @cached_property
    def filling(self) -> Filling:  # type: ignore[override]
        electrons = sum(self.potentials[symbol].charge for symbol in self.symbols)
        step = 1 if self.moments else 2
        lowest = LowestBands(electrons=electrons, capacity=2 // self.spinors, step=step)
        return lowest if self.smearing is None else lowest.smeared(self.smearing / Hartree)

    @cached_property
    def system(self) -> System:  # type: ignore[override]
        return System(
            crystal=self.crystal,
            symmetry=self.symmetry,
            potentials=self.potentials,
            functional=self.functional,
            cutoff=self.cutoff,
            spinors=self.spinors,
            xc_grid=self.imported.xc_grid if self.imported else None,
            stacked=self.stacked,
            moment_ac=None if self.moments is None else np.array(self.moments),
            shells=self.hubbard or {},
            occupation_PP=self.orbital_order.occupation_PP if self.orbital_order else None,
        )

    @property
    def settings(self) -> dict[str, Any]:
        shells = (self.hubbard or {}).items()
        hubbard = {f"{name}-{x.orbital.name}": round(x.u * Hartree, 9) for name, x in shells}
        return {
            **({"hubbard": hubbard} if hubbard else {}),
            **({"initial_moments": self.moments} if self.moments else {}),
            "xc": self.functional,
            "ecut": self.cutoff * Hartree,
            "kpts": self.grid.as_keyword(),
            "soc": self.soc,
            "smearing": self.smearing,
            "symmetry": self.reduce,
            "pseudopotentials": {symbol: x.source for symbol, x in self.potentials.items()},
        }

    @property
    def default_gw_grid(self) -> Grid:
        """An imported ground state is often on a shifted grid, which would cost GW its Γ."""
        return self.gw_grid or (self.grid.transfers if self.imported else self.grid)

    def default_bands(self, screening_cutoff: float) -> int:
        """Half as many empty bands as the screening cutoff holds free-electron states."""
        empty = max(_FEWEST_EMPTY, round(self.crystal.sphere_size(screening_cutoff) / 2))
        return self.whole_channels(self.filling.bands + self.spinors * empty)

    def require_bands(self, grid: Grid, count: int) -> None:
        if count <= 0.7 * self.sizes.order:  # the size varies a little from point to point
            return
        point_pi = self.orbits(grid.points).irreducible_pi
        size = self.spinors * min(len(self.crystal.sphere(k, self.cutoff)) for k in point_pi)
        if count > size:
            raise GwaseError(
                f"nbands = {count // self.channels} is more than the {size // self.channels} "
                "states that the basis holds. Lower nbands, or raise ecut."
            )

    def require_velocity(self, direction_jc: Array, cure: str) -> None:
        """A Hamiltonian gives it in all directions."""

    def require_potential(self, what: str) -> None:
        """A Hamiltonian has all of it."""

    @cached_property
    def _symmetrized(self) -> tuple[Crystal, Symmetry]:
        pbc = periodic_axes(self.open_axis)
        return as_crystal(
            Atoms(self.symbols, self.positions, cell=self.cell, pbc=pbc), self.symprec
        )

    @cached_property
    def _images(self) -> list[Array]:
        return self.grid.images(lattice_symmetry(self.crystal, self.symprec / Bohr))
