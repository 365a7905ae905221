"""The state behind the `DFT` calculator, on which those of GW and the BSE are built."""

from collections.abc import MutableMapping
from typing import Any

import numpy as np
from ase import Atoms

from gwase.analysis.band_edges import ZoneEdges, refuse_a_metal
from gwase.arrays import Array
from gwase.convergence.ground_state.moments import candidates, refuse_a_magnet
from gwase.crystal.symmetry.operations import Magnetism
from gwase.crystal.zone.kpoints import Stars
from gwase.electrons.occupations import Occupations
from gwase.errors import GwaseError
from gwase.inputs.basis import bands_near_the_gap, bands_of_each_spin
from gwase.inputs.ground_state import resolve
from gwase.inputs.layers import as_computed, with_layer_cell
from gwase.inputs.magnetism import has_stated_moments
from gwase.inputs.setup import Imported, KohnShamSetup, Setup
from gwase.inputs.structure import DOUBTS, as_atoms, fingerprint
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.pseudo.choice import choose_potentials
from gwase.pseudo.potential import Potential
from gwase.workflow.dft.graph import DFTGraph, Latest
from gwase.workflow.dft.mean_field import KohnShamStage, MeanFieldStage
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.dft.trials import GroundStateTrial, Question
from gwase.workflow.forecast import bands_step, edges_step
from gwase.workflow.plan import Outputs, Plan
from gwase.workflow.stage import Cache, Holder, Runner
from gwase.workflow.valleys import mean_field_edges

Parameters = MutableMapping[str, Any]


class DFTLink:
    """Holds the keywords and outputs of a `DFT` calculator.

    It also has the structure, the team and the directory for the whole chain of calculators.
    """

    is_imported = False

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.structure: Any = None  # the very Atoms or Structure that the user gave
        self.cache = Cache()
        self._team: Latest[Team] = Latest()
        self._sized: Latest[Team] = Latest()
        self._setups: dict[bool, Latest[KohnShamSetup]] = {False: Latest(), True: Latest()}
        self._graph = DFTGraph(parameters)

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
        """Return whether a structure equals the calculator's own in all that gwase reads."""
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
        """Return the mean field whose density the crystal has in the end."""
        return self.stage()

    def potentials(self) -> dict[str, Potential]:
        parameters = self.parameters
        return choose_potentials(
            self.atoms.symbols, parameters["pseudopotentials"], parameters["xc"]
        )

    def doubts(self) -> list[str]:
        """Return the warnings about the files that the structure or the ground state came from."""
        info = self.atoms.info
        return [str(info[DOUBTS])] if DOUBTS in info else []

    def stage(self) -> MeanFieldStage:
        """The mean field for bands and all that is built on them."""
        return self._decided(surveyed=True)

    def energy_stage(self) -> KohnShamStage:
        """The ground state for the total energy and the forces, which need no further k-points."""
        return self._decided(surveyed=False)

    def expected_stage(self) -> MeanFieldStage:
        """Return `stage` as far as it is known without computing anything.

        Its grid may yet grow, and a smearing be added.
        """
        return self._graph.chosen(
            self.runner().peek, self.kohn_sham_setup(), self.is_imported, True
        )

    def request(self) -> tuple[Any, ...]:
        """Return all that the user has said about the ground state, so that a change shows."""
        digests = [potential.digest for potential in self.potentials().values()]
        return fingerprint(self.given), digests, self._graph.keywords, self.doubts()

    def kohn_sham_setup(self, imported: Imported = None) -> KohnShamSetup:
        """Return the setup that follows from structure and keywords, before any state is known."""

        def make() -> KohnShamSetup:
            if not np.allclose(with_layer_cell(self.given).cell, with_layer_cell(self.atoms).cell):
                self.team.log.info("The cell of the layer is made as high as its states need")
            given = (self.atoms, self.parameters, self.potentials(), self.doubts())
            return resolve(*given, self.team.log, imported, self.is_imported)

        return self._setups[bool(imported)].get(self.request(), make)

    def _decided(self, surveyed: bool) -> KohnShamStage:
        run = self.runner()
        stage = self._graph.decided(run, self.kohn_sham_setup(), self.is_imported, surveyed)
        symbols = stage.setup.symbols
        if not (self.is_imported or has_stated_moments(self.given)) and candidates(symbols).any():
            refuse_a_magnet(symbols, run.get(GroundStateTrial(stage, Question.STABLE_MOMENTS)))
        return stage

    def settings(self) -> dict[str, Any]:
        """The keywords of the chain up to here, with the values chosen for those left open."""
        crystal = self.setup.crystal
        of_layer = {"pbc": crystal.periodic_i.tolist()} if crystal.layer else {}
        return {"dft": self.setup.settings | of_layer}

    def occupations(self) -> Occupations:
        """Return the filling on the grid of the density, and whether it is that of a metal."""
        return self.runner().get(self.stage()).occupations

    def edges(self) -> ZoneEdges:
        """Return the band edges of the mean field over the whole zone. A metal is refused."""
        run = self.runner()
        refuse_a_metal(run.get(Metallicity(self.stage())))
        return mean_field_edges(run, self.stage()).with_standard_points(self.setup.symmetry)

    def looks_between_the_points(self) -> bool:
        """Whether results on the grid take their gap from the whole zone. A given grid does not."""
        is_open = self.parameters["kpts"] is None and not self.is_imported
        return is_open and not self.runner().get(Metallicity(self.stage())).metal

    def stars(self) -> Stars:
        """Return the points of the ground state's grid, reduced as users get them."""
        return self.setup.listed_stars(self.setup.stars)

    def edge_points(self) -> Array:
        """Return the k-points of the band edges that the grid lacks."""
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
        """Convert band numbers of the merged list of both spins to those that users count."""
        return bands_of_each_spin(self.setup, merged_n, self.moments()[0][2])

    def moments(self) -> tuple[Array, Array]:
        """Return the magnetic moment of the cell and those of the atoms, as Cartesian vectors."""
        if self.expected_stage().setup.magnetism is Magnetism.NONE:
            return np.zeros(3), np.zeros((len(self.atoms), 3))
        stage = self.stage()
        assert isinstance(stage, KohnShamStage)
        return stage.moments(self.runner())

    def plan(self, outputs: Outputs) -> Plan:
        return Plan.of([*self.steps(), *self.path_steps(outputs, interpolated=False)], self.team)

    def steps(self) -> list[Step]:
        """Return the costs of the ground state and, unless it is a known metal, of the edges."""
        stage = self.expected_stage()
        setup = stage.setup
        has_edges = setup.system is not None and not setup.filling.has_odd_count
        return [stage.step(self.team), *([edges_step(setup, self.team)] if has_edges else [])]

    def path_steps(self, outputs: Outputs, interpolated: bool) -> list[Step]:
        """Return the cost of the bands along a path, if one is asked for."""
        if outputs.path_ki is None:
            return []
        return [bands_step(self.expected_stage().setup, outputs.path_ki, interpolated, self.team)]
