"""The link of the ground state, on which the chain rests."""

from collections.abc import Callable, MutableMapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
from ase import Atoms

from gwase.arrays import Array
from gwase.crystal.symmetry import Magnetism
from gwase.electrons.occupations import Occupations
from gwase.errors import GwaseError
from gwase.inputs import keywords
from gwase.inputs.basis import bands_near_the_gap, bands_of_each_spin
from gwase.inputs.ground_state import resolve
from gwase.inputs.setup import Imported, KohnShamSetup, Setup
from gwase.inputs.structure import DOUBTS, as_atoms, fingerprint
from gwase.parallel.team import Team
from gwase.pseudo.choice import choose_potentials
from gwase.pseudo.potential import Potential
from gwase.workflow.plan import Plan
from gwase.workflow.stage import Cache, Holder, Runner
from gwase.workflow.stages.density_grid import DensityGrid
from gwase.workflow.stages.mean_field import KohnShamStage, MeanFieldStage

T = TypeVar("T")
Parameters = MutableMapping[str, Any]


class Latest(Generic[T]):
    """One value, made again when what it is made from has changed."""

    def __init__(self) -> None:
        self._held: tuple[Any, T] | None = None

    def get(self, source: Any, make: Callable[[], T]) -> T:
        if self._held is None or self._held[0] != source:
            self._held = (source, make())
        return self._held[1]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty."""
        return type(self), ()


class DFTLink:
    """It has the structure and the keywords of the run, for the whole chain."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.structure: Any = None  # the very Atoms or Structure that the user gave
        self.cache = Cache()
        self._team: Latest[Team] = Latest()
        self._setups: dict[bool, Latest[KohnShamSetup]] = {False: Latest(), True: Latest()}

    @property
    def dft(self) -> "DFTLink":
        return self

    @property
    def atoms(self) -> Atoms:
        if self.structure is None:
            raise GwaseError(
                "The calculator has no structure. Pass one to DFT(atoms), or set atoms.calc to it."
            )
        return as_atoms(self.structure)

    def has_structure(self, structure: Any) -> bool:
        """Whether the one that is bound is the same in all that gwase reads."""
        if self.structure is None:
            return False
        return fingerprint(self.atoms) == fingerprint(as_atoms(structure))

    @property
    def team(self) -> Team:
        threads = self.parameters["threads"]
        memory = self.parameters["memory"]
        team = self._team.get(
            (threads, memory), lambda: Team.create(threads, memory and memory * 1e9)
        )
        team.log.quiet = self.parameters["quiet"]
        return team

    @property
    def setup(self) -> Setup:
        return self.stage().setup

    def runner(self) -> Runner:
        return Runner(self.team, self.parameters["directory"], {Holder.DFT: self.cache})

    def final_field(self) -> MeanFieldStage:
        """Whose density the crystal has in the end."""
        return self.stage()

    def potentials(self) -> dict[str, Potential]:
        return choose_potentials(self.atoms.symbols, self.parameters["pseudopotentials"])

    def doubts(self) -> list[str]:
        """About the files that the structure or the ground state came from."""
        info = self.atoms.info
        return [str(info[DOUBTS])] if DOUBTS in info else []

    def stage(self) -> MeanFieldStage:
        """The mean field for bands and all that is built on them."""
        return self.energy_stage()

    def energy_stage(self) -> KohnShamStage:
        """The ground state for the total energy and the forces."""
        first = self._on_the_first_grid()
        if not self._chooses_its_grid():
            return first
        chosen = self.runner().get(DensityGrid(first))
        return first if chosen.same_as(first) else replace(chosen, iterations=first.iterations)

    def expected_stage(self) -> MeanFieldStage:
        """`stage` without computing anything, so its grid may yet grow."""
        if not self._chooses_its_grid():
            return self.stage()
        choice = DensityGrid(self._on_the_first_grid())
        held = self.runner().held(choice)
        return self.stage() if held is not None and held.same_as(choice) else choice.first

    def _on_the_first_grid(self) -> KohnShamStage:
        return KohnShamStage(self.kohn_sham_setup(), self.parameters["maxiter"])

    def _chooses_its_grid(self) -> bool:
        return self.parameters["kpts"] is None and not self.parameters["smearing"]

    def kohn_sham_setup(self, imported: Imported = None) -> KohnShamSetup:
        atoms = self.atoms
        potentials = self.potentials()
        parameters = {name: self.parameters[name] for name in keywords.DFT}
        doubts = self.doubts()
        digests = [potential.digest for potential in potentials.values()]
        return self._setups[bool(imported)].get(
            (fingerprint(atoms), digests, repr(parameters), doubts),
            lambda: resolve(atoms, parameters, potentials, doubts, self.team.log, imported),
        )

    def settings(self) -> dict[str, Any]:
        """The keywords of the chain up to here, with the values chosen for those left open."""
        crystal = self.setup.crystal
        of_layer = {"pbc": crystal.periodic_i.tolist()} if crystal.layer else {}
        return {"dft": self.setup.settings | of_layer}

    def occupations(self) -> Occupations:
        """The verdict on the grid of the density."""
        return self.runner().get(self.stage()).occupations

    def default_bands(self) -> Array:
        return bands_near_the_gap(self.setup, self.occupations().metal)

    def listed_bands(self, merged_n: Array) -> Array:
        """Such bands as users count them."""
        return bands_of_each_spin(self.setup, merged_n, self.moments()[0][2])

    def moments(self) -> tuple[Array, Array]:
        """The vectors of the cell and of each atom."""
        if self.expected_stage().setup.magnetism is Magnetism.NONE:
            return np.zeros(3), np.zeros((len(self.atoms), 3))
        stage = self.stage()
        assert isinstance(stage, KohnShamStage)
        return stage.moments(self.runner())

    def plan(self) -> Plan:
        return Plan.of([self.expected_stage().step(self.team)], self.team)
