"""What the three calculators share: ASE's protocol, and checked keywords."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Concatenate, ParamSpec, TypeVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.units import Bohr, Hartree

from gwase import __version__
from gwase.arrays import Array
from gwase.calculators.annotations import AnyStructure, FilePath
from gwase.calculators.band_paths import checked_path
from gwase.calculators.binding import is_handed_on
from gwase.calculators.links.bse import BSELink
from gwase.calculators.links.dft import DFTLink
from gwase.calculators.links.gw import GWLink
from gwase.inputs import keywords
from gwase.inputs.parsing import ParsesArguments
from gwase.inputs.structure import as_atoms
from gwase.parallel.comm import share_world_with_ase
from gwase.parallel.log import Timings
from gwase.results.citations import citations
from gwase.storage.keys import Key
from gwase.workflow.plan import Outputs, Plan

share_world_with_ase()

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound="Chained")


def computes(method: Callable[Concatenate[C, P], R]) -> Callable[Concatenate[C, P], R]:
    """Marks a public method that works between its stages too, and holds the folder meanwhile."""

    @functools.wraps(method)
    def wrapper(self: C, /, *args: P.args, **kwargs: P.kwargs) -> R:
        with self.link.runner().working():
            return method(self, *args, **kwargs)

    return wrapper


def sets_keywords(init: Callable[Concatenate[C, P], None]) -> Callable[Concatenate[C, P], None]:
    """Hands the keywords that a constructor is given to `set`.

    Its signature lists them for people and editors. Those that are not given are left alone, since
    a GW calculator must not reset the `directory` of its DFT.
    """
    first = list(inspect.signature(init).parameters)[1]
    call: Callable[..., None] = init

    @functools.wraps(init)
    def wrapper(self: C, /, *args: P.args, **kwargs: P.kwargs) -> None:
        given = {name: value for name, value in kwargs.items() if name != first}
        self._checked(given)  # before any Atoms are bound to it
        call(self, *args, **{name: value for name, value in kwargs.items() if name == first})
        self.set(**given)

    return wrapper


class Chained(ParsesArguments, Calculator):
    """One of the chain DFT, GW, BSE. Its `link` does the work, and is not public."""

    implemented_properties = ["energy", "free_energy", "forces", "magmom", "magmoms"]  # noqa: RUF012
    accepts_bandpath_keyword = True
    _keywords: ClassVar[Mapping[str, keywords.Keyword]]
    _role: ClassVar[str]
    link: DFTLink | GWLink | BSELink

    def __init__(self) -> None:
        self._bandpath: Any = None
        self._request: tuple[Any, ...] | None = None  # that the results answer
        self._results_atoms: Atoms | None = None
        super().__init__()

    @property
    def directory(self) -> str:
        """The keyword as ASE's attribute, which is "." while nothing is stored."""
        given = self.link.dft.parameters["directory"] if hasattr(self, "link") else None
        return given or "."

    @directory.setter
    def directory(self, directory: FilePath | None) -> None:
        if hasattr(self, "link"):  # ASE's constructor sets its default before there is one
            self.set(directory=directory)

    @property
    def atoms(self) -> Atoms | None:
        """A copy of the structure of the last energy or, before any, of the one that is bound."""
        if self._results_atoms is not None or self.link.dft.structure is None:
            return self._results_atoms
        return self.link.dft.given.copy()

    @atoms.setter
    def atoms(self, atoms: Atoms | None) -> None:
        self._results_atoms = atoms

    def set(self, **kwargs: Any) -> dict[str, Any]:
        """Change any keywords of the constructor, and return those that differ.

        Only the stages that depend on them run again.
        """
        given = self._checked(kwargs)
        self._bandpath = kwargs.get("bandpath", self._bandpath)
        changed = {}
        for name, value in given.items():
            parameters = self.link.dft.parameters if name in keywords.RUN else self.parameters
            if parameters[name] != value:
                parameters[name] = changed[name] = value
        return changed

    def set_atoms(self, atoms: AnyStructure) -> None:
        """Bind a structure to the whole chain. Later changes to it are followed.

        Args:
            atoms: ASE Atoms or a pymatgen Structure
        """
        as_atoms(atoms)  # so that what is no structure is refused at once
        if not is_handed_on(self, atoms):
            self.link.dft.structure = atoms

    def get_atoms(self) -> Atoms:
        """A copy of the structure, with this calculator on it, which still follows the original."""
        bound = self.link.dft.structure
        atoms = self.link.dft.given.copy()
        atoms.calc = self
        self.link.dft.structure = bound
        return atoms

    def check_state(self, atoms: AnyStructure, tol: float = 1e-15) -> list[str]:
        """What has changed since energy and forces were computed, in ASE's words.

        Args:
            atoms: ASE Atoms or a pymatgen Structure
            tol: the change of a position or the cell, in Å, that counts as none
        """
        changes = super().check_state(as_atoms(atoms), tol)
        return changes or (list(all_changes) if self._request != self.link.dft.request() else [])

    def get_property(
        self, name: str, atoms: AnyStructure | None = None, allow_calculation: bool = True
    ) -> Any:
        """One of ASE's properties: an energy in eV, forces in eV/Å, or a magnet's moments in μB.

        As in ASE, magmom is a number, and magmoms are vectors only if the initial moments are.

        Args:
            name: energy, free_energy, forces, magmom or magmoms
            atoms: ASE Atoms or a pymatgen Structure
            allow_calculation: compute it if it is not known, and else return None
        """
        return super().get_property(
            name, self.link.dft.given if atoms is None else atoms, allow_calculation
        )

    def calculate(
        self,
        atoms: AnyStructure | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] | None = None,
    ) -> None:
        """Fill ASE's `results`. Energy and forces are the mean field's, on every calculator.

        Args:
            atoms: ASE Atoms or a pymatgen Structure
            properties: ASE's list of what is wanted; all are computed
            system_changes: ASE's list of what has changed; gwase finds that itself
        """
        dft = self.link.dft
        if atoms is not None and not dft.has_structure(atoms):
            self.set_atoms(atoms)  # as in ASE, later results are those of the last structure
        stage = dft.energy_stage()
        found = dft.runner().get(stage).ground_state
        assert found is not None
        self.results = {
            "energy": found.energy_without_smearing * Hartree,
            "free_energy": found.free_energy * Hartree,
            "forces": found.force_ac * Hartree / Bohr,
        }
        if stage.setup.moments is not None:
            self.results |= self._moments_for_ase(*stage.moments(dft.runner()))
        self.atoms = self.link.dft.given.copy()
        self._request = dft.request()

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """The keywords, with those of the calculators below under "gw" and "dft".

        Args:
            skip_default: leave out the keywords that have their defaults
        """
        own = {
            name: value
            for name, value in self.parameters.items()
            if not (skip_default and value == self.default_parameters[name])
        }
        return own | {name: source.todict(skip_default) for name, source in self._sources().items()}

    def get_magnetic_moment(self, atoms: AnyStructure | None = None) -> Any:
        """The mean field's spin moment of the cell in μB: a vector, or with soc=False a number.

        Args:
            atoms: ASE Atoms or a pymatgen Structure
        """
        return self._moments(atoms)[0]

    def get_magnetic_moments(self, atoms: AnyStructure | None = None) -> Any:
        """The same for each atom, within spheres that touch.

        Args:
            atoms: ASE Atoms or a pymatgen Structure
        """
        return self._moments(atoms)[1]

    def plan(self, *, path: Any = None) -> Plan:
        """Sizes, memory, disk and time of all that it computes, without running it.

        Args:
            path: that of a band structure, which is then planned too
        """
        return self.link.plan(Outputs(path_ki=self._planned_path(path)))

    def _planned_path(self, path: Any) -> Array | None:
        path = self._bandpath if path is None else path
        return None if path is None else checked_path(path, None, self.link.dft).kpts

    def timings(self) -> Timings:
        """Seconds, operations and peak bytes by stage, for the whole chain so far, as a table."""
        return copy.deepcopy(self.link.dft.team.log.costs)

    @computes
    def citations(self) -> dict[str, str]:
        """The papers to cite, by the method or the potentials that the chain uses."""
        system = self.link.dft.setup.system
        return citations(self.link.settings(), system.potentials if system else {})

    @property
    def _atoms(self) -> Atoms:
        return self.link.dft.atoms

    def _attach(self) -> None:
        """Become the calculator of the Atoms that are bound. A Structure is left as it is."""
        if isinstance(self.link.dft.structure, Atoms):
            self.link.dft.structure.calc = self

    def _get_name(self) -> str:
        return f"gwase-{self._role}"

    def _checked(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """ASE's `calculate_band_structure` sets `bandpath`, which is not a keyword of ours."""
        ours = {name: value for name, value in given.items() if name != "bandpath"}
        return keywords.checked(ours, {**self._keywords, **keywords.RUN}, self._role.upper())

    def _sources(self) -> dict[str, "Chained"]:
        return {}

    def _moments(self, atoms: AnyStructure | None) -> list[Any]:
        dft = self.link.dft
        if atoms is not None and not dft.has_structure(atoms):
            self.set_atoms(atoms)
        return [self._as_given(moment_xc) for moment_xc in dft.moments()]

    def _as_given(self, moment_xc: Array) -> Any:
        """Vectors with spin-orbit coupling, and numbers without."""
        with_vectors = self.link.dft.setup.settings["soc"]
        return moment_xc if with_vectors else moment_xc[..., 2][()]

    def _moments_for_ase(self, total_c: Array, moment_ac: Array) -> dict[str, Any]:
        """ASE's magmom is one number, and its magmoms have the form of the initial moments.

        For vectors that number is the length of the total moment, and else its part along z.
        """
        dft = self.link.dft
        if (
            dft.expected_stage().setup.settings["soc"]
            and dft.given.get_initial_magnetic_moments().ndim == 2
        ):
            return {"magmom": float(np.linalg.norm(total_c)), "magmoms": moment_ac}
        return {"magmom": float(total_c[2]), "magmoms": moment_ac[:, 2]}

    def _about(
        self, warnings: Sequence[str], settings: Key | None = None, **call: Any
    ) -> dict[str, Any]:
        """The settings and warnings for a result."""
        for warning in warnings:
            self.link.dft.team.log.warn(warning)
        everything = {
            "gwase": __version__,
            "formula": self._atoms.get_chemical_formula("metal"),
            **(settings or self.link.settings()),
            **call,
        }
        return {"settings": everything, "warnings": warnings}
