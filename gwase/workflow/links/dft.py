"""The link of the ground state, on which the chain rests."""

from collections import defaultdict
from collections.abc import Callable, MutableMapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from ase import Atoms

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.crystal.symmetry import Magnetism
from gwase.electrons.occupations import Occupations
from gwase.errors import GwaseError
from gwase.inputs import keywords
from gwase.inputs.basis import bands_near_the_gap, bands_of_each_spin
from gwase.inputs.ground_state import as_a_metal, resolve
from gwase.inputs.layers import as_computed, with_layer_cell
from gwase.inputs.magnetism import has_stated_moments
from gwase.inputs.setup import Imported, KohnShamSetup, Setup
from gwase.inputs.structure import DOUBTS, as_atoms, fingerprint
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.pseudo.choice import choose_potentials
from gwase.pseudo.potential import Potential
from gwase.workflow.forecast import bands_step, edges_step
from gwase.workflow.plan import Outputs, Plan
from gwase.workflow.stage import Cache, Holder, Runner, Stage
from gwase.workflow.stages.density_grid import DensityGrid
from gwase.workflow.stages.mean_field import KohnShamStage, MeanFieldStage
from gwase.workflow.stages.metal import NeedsSmearing
from gwase.workflow.stages.orbital_order import OrderStage
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.stable_moment import StableMoments
from gwase.workflow.stages.zone import MeanFieldEdges, ZoneEdges, refuse_a_metal

T = TypeVar("T")
Parameters = MutableMapping[str, Any]
_SAME_STRUCTURE = 0.15  # the most strain, or move in fractions of the cell, that keeps a grid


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


@dataclass(frozen=True, eq=False)
class ChosenGrid:
    """The setup whose default grids serve all structures like its own.

    A grid that changed within a scan or a relaxation would put a step into the energy.
    """

    setup: KohnShamSetup
    keywords: str

    def __deepcopy__(self, memo: dict[int, Any]) -> "ChosenGrid":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves behind all that the setup has worked out."""
        return ChosenGrid, (replace(self.setup), self.keywords)

    def serves(self, setup: KohnShamSetup, keywords: str) -> bool:
        then = self.setup.crystal
        now = setup.crystal
        if (keywords, now.symbols, now.open_axis) != (self.keywords, then.symbols, then.open_axis):
            return False
        length_2i = np.linalg.norm([now.reciprocal, then.reciprocal], axis=2)
        strain_i = length_2i[0] / length_2i[1] - 1
        moved_ai = (now.position_ai - then.position_ai + 0.5) % 1 - 0.5
        return bool(abs(np.vstack([strain_i, moved_ai])[:, now.periodic_i]).max() < _SAME_STRUCTURE)


class DFTLink:
    """It has the structure and the keywords of the run, for the whole chain."""

    is_imported = False

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.structure: Any = None  # the very Atoms or Structure that the user gave
        self.cache = Cache()
        self._team: Latest[Team] = Latest()
        self._sized: Latest[Team] = Latest()
        self._setups: dict[bool, Latest[KohnShamSetup]] = {False: Latest(), True: Latest()}
        self._variants: dict[str, Latest[KohnShamSetup]] = defaultdict(Latest)
        self._chosen_grid: ChosenGrid | None = None

    @property
    def dft(self) -> "DFTLink":
        return self

    @property
    def given(self) -> Atoms:
        """The structure as the user has it."""
        if self.structure is None:
            raise GwaseError(
                "The calculator has no structure. Pass one to DFT(atoms), or set atoms.calc to it."
            )
        return as_atoms(self.structure)

    @property
    def atoms(self) -> Atoms:
        """The structure as it is computed. With `ecut`, a layer's height is part of the basis."""
        if self.is_imported:
            return self.given
        return as_computed(self.given, self.parameters["kpts"], self.parameters["ecut"] is not None)

    def has_structure(self, structure: Any) -> bool:
        """Whether the one that is bound is the same in all that gwase reads."""
        if self.structure is None:
            return False
        return fingerprint(self.given) == fingerprint(as_atoms(structure))

    @property
    def team(self) -> Team:
        threads = self.parameters["threads"]
        memory = self.parameters["memory"]
        team = self._team.get(None, Team.create)
        self._sized.get((threads, memory), lambda: team.resize(threads, memory and memory * 1e9))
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
        parameters = self.parameters
        return choose_potentials(
            self.atoms.symbols, parameters["pseudopotentials"], parameters["xc"]
        )

    def doubts(self) -> list[str]:
        """About the files that the structure or the ground state came from."""
        info = self.atoms.info
        return [str(info[DOUBTS])] if DOUBTS in info else []

    def stage(self) -> MeanFieldStage:
        """The mean field for bands and all that is built on them."""
        return self._decided(surveyed=True)

    def energy_stage(self) -> KohnShamStage:
        """The ground state for the total energy and the forces, which need no further k-points."""
        return self._decided(surveyed=False)

    def expected_stage(self) -> MeanFieldStage:
        """`stage` without computing anything, so its grid may yet grow and a smearing be added."""
        return self._chosen(self.runner().peek, surveyed=True)

    def request(self) -> tuple[Any, ...]:
        """All that the user has said about the ground state."""
        digests = [potential.digest for potential in self.potentials().values()]
        return fingerprint(self.given), digests, self._keywords, self.doubts()

    def kohn_sham_setup(self, imported: Imported = None) -> KohnShamSetup:
        """Before any state is known."""

        def make() -> KohnShamSetup:
            if not np.allclose(with_layer_cell(self.given).cell, with_layer_cell(self.atoms).cell):
                self.team.log.info("The cell of the layer is made as high as its states need")
            given = (self.atoms, self.parameters, self.potentials(), self.doubts())
            return resolve(*given, self.team.log, imported, self.is_imported)

        return self._setups[bool(imported)].get(self.request(), make)

    @property
    def _keywords(self) -> str:
        return repr([self.parameters[name] for name in keywords.DFT])

    def _decided(self, surveyed: bool) -> KohnShamStage:
        run = self.runner()
        stage = self._chosen(run.get, surveyed)
        if self.parameters["kpts"] is None and not self._keeps_its_grid(stage.setup):
            self._chosen_grid = ChosenGrid(stage.setup, self._keywords)
        if not (self.is_imported or has_stated_moments(self.given)):
            StableMoments(stage).refuse_a_magnet(run)
        return stage

    def _chosen(self, get: Callable[[Stage[Any]], Any], surveyed: bool) -> KohnShamStage:
        """With the grid and the smearing that the bands ask for, as far as `get` knows those."""
        setup = self.kohn_sham_setup()
        is_open = self.parameters["kpts"] is None
        if is_open and self._keeps_its_grid(setup):
            setup = self._on_the_chosen_grid(setup)
            is_open = False
        stage = KohnShamStage(setup, self.parameters["maxiter"])
        may_order = setup.hubbard and setup.moments and not self.is_imported
        if may_order and (order := get(OrderStage(stage))):
            ordered = partial(replace, setup, orbital_order=order)
            setup = self._variants["order"].get((setup, order), ordered)
            stage = replace(stage, setup=setup)
        if setup.smearing:
            return stage
        unsmeared = DensityGrid(stage) if is_open else stage
        if self.parameters["smearing"] is None and any(
            get(NeedsSmearing(unsmeared, x)) for x in [False, True][: 1 + surveyed]
        ):
            metal = self._variants["metal"].get(setup, lambda: as_a_metal(setup, not is_open))
            return replace(stage, setup=metal)
        chosen = get(unsmeared) if is_open else None
        return stage if chosen is None else replace(chosen, iterations=stage.iterations)

    def _keeps_its_grid(self, setup: KohnShamSetup) -> bool:
        """Whether this is another structure than the one that the grid was chosen for, but near."""
        chosen = self._chosen_grid
        return (
            chosen is not None
            and not (
                np.array_equal(chosen.setup.cell, setup.cell)
                and np.array_equal(chosen.setup.positions, setup.positions)
            )
            and chosen.serves(setup, self._keywords)
        )

    def _on_the_chosen_grid(self, setup: KohnShamSetup) -> KohnShamSetup:
        assert self._chosen_grid is not None
        chosen = self._chosen_grid.setup
        kept: Any = {"grid": chosen.grid, "gw_grid": chosen.gw_grid, "smearing": chosen.smearing}
        return self._variants["grid"].get((setup, chosen), lambda: replace(setup, **kept))

    def settings(self) -> dict[str, Any]:
        """The keywords of the chain up to here, with the values chosen for those left open."""
        crystal = self.setup.crystal
        of_layer = {"pbc": crystal.periodic_i.tolist()} if crystal.layer else {}
        return {"dft": self.setup.settings | of_layer}

    def occupations(self) -> Occupations:
        """The verdict on the grid of the density."""
        return self.runner().get(self.stage()).occupations

    def edges(self) -> ZoneEdges:
        """Of the mean field over the whole zone."""
        run = self.runner()
        refuse_a_metal(run.get(Survey(self.stage())))
        return run.get(MeanFieldEdges(self.stage())).with_standard_points(self.setup.symmetry)

    def looks_between_the_points(self) -> bool:
        """Whether results on the grid take their gap from the whole zone. A given grid does not."""
        is_open = self.parameters["kpts"] is None and not self.is_imported
        return is_open and not self.runner().get(Survey(self.stage())).metal

    def stars(self) -> Stars:
        return self.setup.listed_stars(self.setup.stars)

    def edge_points(self) -> Array:
        """The band edges that the grid lacks."""
        if not self.looks_between_the_points():
            return np.zeros((0, 3))
        return self.edges().between(self.stars())

    def fermi_level(self) -> float:
        if self.looks_between_the_points():
            return self.edges().edges.middle
        return self.occupations().filling.fermi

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

    def plan(self, outputs: Outputs) -> Plan:
        return Plan.of([*self.steps(), *self.path_steps(outputs, interpolated=False)], self.team)

    def steps(self) -> list[Step]:
        """The ground state, and the edges of its bands unless it is known to be a metal."""
        stage = self.expected_stage()
        setup = stage.setup
        has_edges = setup.system is not None and not setup.filling.has_odd_count
        return [stage.step(self.team), *([edges_step(setup, self.team)] if has_edges else [])]

    def path_steps(self, outputs: Outputs, interpolated: bool) -> list[Step]:
        if outputs.path_ki is None:
            return []
        return [bands_step(self.expected_stage().setup, outputs.path_ki, interpolated, self.team)]
