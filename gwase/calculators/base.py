"""What the three calculators share: ASE's interface, checked keywords, and stages that run once."""

import copy
import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ClassVar, Concatenate, ParamSpec, TypeVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes

from gwase import __version__
from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.errors import GwaseError
from gwase.inputs import keywords, values
from gwase.inputs.structure import as_atoms
from gwase.parallel.comm import share_world_with_ase
from gwase.parallel.journal import Timings
from gwase.parallel.team import Team
from gwase.results import BandStructure, DensityOfStates
from gwase.storage.checkpoint import Checkpoint
from gwase.storage.folder import locked, stage_folder
from gwase.workflow.plan import Plan

if TYPE_CHECKING:
    from gwase.calculators.dft import DFT

share_world_with_ase()

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound="Chained")
Key = dict[str, Any]


def computes(method: Callable[Concatenate[C, P], R]) -> Callable[Concatenate[C, P], R]:
    """Marks a public method that may run stages: it holds the folder, and BLAS leaves the cores to the tasks."""

    @functools.wraps(method)
    def wrapper(self: C, /, *args: P.args, **kwargs: P.kwargs) -> R:
        with self._locked(), self._team.blas(1):
            return method(self, *args, **kwargs)

    return wrapper


class Chained(Calculator):
    """A link of the chain DFT, GW, BSE. The DFT holds the structure and the run's keywords for all."""

    implemented_properties = ["energy", "free_energy", "forces"]  # noqa: RUF012
    accepts_bandpath_keyword = True
    _keywords: ClassVar[Mapping[str, keywords.Keyword]]
    _role: ClassVar[str]
    dft: "DFT"

    def __init__(self, **kwargs: Any) -> None:
        self._stages: dict[str, tuple[Any, Any]] = {}
        self._bandpath: Any = None
        self._results_key: Key | None = None
        super().__init__()
        self.set(**kwargs)

    def set(self, **kwargs: Any) -> dict[str, Any]:
        """Change keywords. Only the stages that depend on them run again."""
        path = kwargs.pop("bandpath", self._bandpath)
        given = keywords.checked(kwargs, {**self._keywords, **keywords.RUN}, self._role.upper())
        self._bandpath, changed = path, {}
        for name, value in given.items():
            owner = self.dft if name in keywords.RUN else self
            if owner.parameters[name] != value:
                owner.parameters[name] = changed[name] = value
        return changed

    def set_atoms(self, atoms: Any) -> None:
        """Bind a structure to the whole chain. Later changes to these Atoms are followed."""
        self.dft._structure = as_atoms(atoms)

    def get_atoms(self) -> Atoms:
        atoms = self._atoms.copy()
        atoms.calc = self
        return atoms

    def check_state(self, atoms: Any, tol: float = 1e-15) -> list[str]:
        changes = super().check_state(as_atoms(atoms), tol)
        return changes or (list(all_changes) if self._results_key != self.dft._setup().key else [])

    def get_property(self, name: str, atoms: Any = None, allow_calculation: bool = True) -> Any:
        return super().get_property(name, self._atoms if atoms is None else as_atoms(atoms), allow_calculation)

    def calculate(self, atoms: Any = None, properties: Any = None, system_changes: Any = None) -> None:
        """Energy and forces are those of the mean field, on every calculator."""
        if atoms is not None:
            self.set_atoms(atoms)
        self.results = self.dft._energy_and_forces()
        self.atoms, self._results_key = self._atoms.copy(), self.dft._setup().key

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        own = {
            name: x for name, x in self.parameters.items() if not (skip_default and x == self.default_parameters[name])
        }
        source = self._source()
        return own if source is None else {**own, source._role: source.todict(skip_default)}

    def get_spin_polarized(self) -> bool:
        return False

    def get_number_of_spins(self) -> int:
        return 1

    def get_number_of_bands(self) -> int:
        return self._levels()[1].shape[1]

    def get_bz_k_points(self) -> Array:
        return self._stars().point_ki.copy()

    def get_bz_to_ibz_map(self) -> Array:
        return self._stars().star_k.copy()

    def get_ibz_k_points(self) -> Array:
        return self._stars().irreducible_pi.copy()

    def get_k_point_weights(self) -> Array:
        return self._stars().weight_p.copy()

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Array:
        """At an irreducible point, in rising order."""
        return self._levels()[1][kpt].copy()

    def get_fermi_level(self) -> float:
        """The middle of the gap in an insulator."""
        return self._levels()[0]

    def dos(self, energies: Any = None, width: float = 0.1) -> DensityOfStates:
        """Gaussians of standard deviation `width` on the calculator's grid, up to where its bands end.

        Unlike ase.dft.DOS, this counts a spinor band once.
        """
        width = values.parse("width", width, values.energy(1e-4, 10))
        fermi, energy_pn = self._levels()
        complete = energy_pn[:, -1].min()
        if energies is None:
            energies = np.arange(energy_pn.min() - 5 * width, complete, width / 5)
        energy_w, warnings = values.parse("energies", energies, values.energies), []
        if energy_w.max() > complete:
            warnings.append(f"The density of states lacks bands above {complete:.2f} eV.")
        peaks = (np.exp(-0.5 * ((energy_w[:, None] - energy_n) / width) ** 2).sum(axis=1) for energy_n in energy_pn)
        scale = self.dft._setup().filling.capacity / (np.sqrt(2 * np.pi) * width)
        density_w = scale * sum(weight * peak_w for weight, peak_w in zip(self.get_k_point_weights(), peaks))
        return DensityOfStates(
            energies=energy_w, densities=density_w, fermi_level=fermi, **self._about(warnings, width=width)
        )

    def band_structure(self, path: Any = None, **options: Any) -> BandStructure:
        raise NotImplementedError

    def plan(self) -> Plan:
        """Sizes, memory, disk and time of the calculation, without running it."""
        raise NotImplementedError

    def timings(self) -> Timings:
        """Seconds, operations and peak memory by stage, for the whole chain so far. It prints as a table."""
        return copy.deepcopy(self._team.log.costs)

    def _source(self) -> "Chained | None":
        return None

    def _stars(self) -> Stars:
        raise NotImplementedError

    def _levels(self) -> tuple[float, Array]:
        """The Fermi level, and the levels [irreducible point, band] in eV."""
        raise NotImplementedError

    def _settings(self) -> Key:
        """The keywords of the chain up to here, with the values that were chosen for those left open."""
        raise NotImplementedError

    @property
    def _atoms(self) -> Atoms:
        if self.dft._structure is None:
            raise GwaseError("The calculator has no structure. Pass one to DFT(atoms), or set atoms.calc to it.")
        return self.dft._structure

    @property
    def _team(self) -> Team:
        return self.dft._crew()

    def _get_name(self) -> str:
        return f"gwase-{self._role}"

    def _locked(self) -> AbstractContextManager[None]:
        return locked(self.dft.parameters["directory"], self._team)

    def _stage(self, name: str, key: Any, compute: Callable[[], R]) -> R:
        """The result for this key, computed unless it is the one held."""
        if name not in self._stages or self._stages[name][0] != key:
            self._stages.pop(name, None)  # frees its memory before the new one takes any
            self._stages[name] = (copy.deepcopy(key), compute())
        return self._stages[name][1]

    def _folder(self, stage: str, key: Key) -> Checkpoint:
        return stage_folder(self.dft.parameters["directory"], stage, key, self._team.log)

    def _about(self, warnings: list[str] | None = None, **call: Any) -> dict[str, Any]:
        """The settings and warnings for a result."""
        for warning in warnings or []:
            self._team.log.warn(warning)
        settings = {
            "gwase": __version__,
            "formula": self._atoms.get_chemical_formula("metal"),
            **self._settings(),
            **call,
        }
        return {"settings": settings, "warnings": (*self.dft._setup().warnings, *(warnings or []))}
