"""The link of the quasiparticles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.electrons.occupations import Occupations
from gwase.inputs import keywords
from gwase.inputs.basis import bands_near_the_gap, resolve_basis
from gwase.inputs.layers import require_a_crystal
from gwase.sigma.cost import NEAR_THE_GAP, Request
from gwase.sigma.dyson import Solution
from gwase.sigma.iterated.updates import Consistency
from gwase.workflow.consistent_gaps import MAGNIFICATION
from gwase.workflow.gw_graph import GWGraph
from gwase.workflow.links.dft import DFTLink, Parameters
from gwase.workflow.listed_levels import Listed, ListedQuasiparticles
from gwase.workflow.orbital_window import window_for
from gwase.workflow.plan import Plan
from gwase.workflow.stage import Cache, Holder, Runner, Specification, Stage
from gwase.workflow.stages.channels import ChannelStage
from gwase.workflow.stages.consistent_levels import ConsistentGridLevels
from gwase.workflow.stages.convergence import SearchStage
from gwase.workflow.stages.corrections import GridCorrections
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.quasiparticles import FilledLevels, GridLevels, assumed_occupations
from gwase.workflow.stages.self_energy import SpinOrbit

_UNSEARCHED = (
    "That is for one run in the default basis. The search for an accuracy, and the basis that it "
    "chooses, can take many times as long."
)


class GWLink:
    def __init__(self, dft: DFTLink, parameters: Parameters) -> None:
        self.dft = dft
        self.parameters = parameters
        self.cache = Cache()

    def runner(self) -> Runner:
        below = self.dft.runner()
        return Runner(below.team, below.directory, {**below.caches, Holder.GW: self.cache})

    def graph(self) -> GWGraph:
        """With the basis that a search chooses, if an accuracy is asked for."""
        if self.parameters["accuracy"] is None:
            return self.graph_before_search()
        search = self.search()
        record = self.runner().get(search)
        parameters = {**self.parameters, **search.parameters}
        if parameters["self_consistency"] == Consistency.QSGW and not parameters["updated_bands"]:
            accuracy = self.parameters["accuracy"] / Hartree
            parameters["updated_bands"] = window_for(accuracy, record, search.dft.setup)
        return GWGraph(search.dft, parameters, record.chosen, search)

    def final_field(self) -> MeanFieldStage:
        one_shot = self.parameters["self_consistency"] == Consistency.NONE
        return self.dft.stage() if one_shot else self.graph().field

    def graph_before_search(self) -> GWGraph:
        return self._on(self.dft.stage())

    def expected_graph(self) -> GWGraph:
        """Without computing anything."""
        return self._on(self.dft.expected_stage())

    def search(self) -> SearchStage:
        """It is always one of one-shot GW, whose errors self-consistency magnifies."""
        start = self.graph_before_search()
        parameters = {
            name: x for name, x in start.parameters.items() if name not in keywords.SELF_CONSISTENCY
        }
        magnification = MAGNIFICATION[start.consistency]
        parameters["accuracy"] /= magnification
        return SearchStage(start.dft, parameters, start.basis, magnification)

    def settings(self) -> dict[str, Any]:
        asked = {"accuracy": self.parameters["accuracy"]}
        return self.dft.settings() | {"gw": self.graph().settings | asked}

    def occupations(self) -> Occupations:
        """The verdict on the crystal."""
        return self.runner().get(Survey(self.final_field()))

    def default_bands(self) -> Array:
        """They stop where the sums do."""
        nbands = self.graph().basis.nbands
        band_n = bands_near_the_gap(self.dft.setup, self.occupations().metal)
        return band_n[band_n < nbands]

    def listed_bands(self) -> Array:
        """The same as users count them. Each channel must have them within the sums."""
        band_n = self.dft.listed_bands(self.default_bands())
        setup = self.dft.setup
        if setup.channels == 1:
            return band_n
        stage = ChannelStage(self.final_field(), self.stars().irreducible_pi, int(band_n[-1]) + 1)
        last_n = self.runner().get(stage).position_skn.max(axis=(0, 1))
        return band_n[last_n[band_n] < self.graph().basis.nbands]

    def stars(self) -> Stars:
        setup = self.dft.setup
        return setup.listed_stars(setup.sampling(self.graph().basis.grid).stars)

    def grid_levels(self) -> Stage[FilledLevels]:
        graph = self.graph()
        count = int(self.default_bands()[-1]) + 1
        if graph.fixed_point is not None:
            return ConsistentGridLevels(graph.fixed_point, count)
        return GridLevels.of(graph.sigma, count)

    def levels(self) -> tuple[Specification, Array]:
        """[channel, irreducible point, band] in rising order, with the stage that gives them."""
        run = self.runner()
        if self.dft.setup.channels == 1:
            stage = self.grid_levels()
            return stage, run.get(stage).energy_pn[None]
        band_n = np.arange(self.listed_bands()[-1] + 1)
        point_pi = self.stars().irreducible_pi
        listed = Listed(run, self.dft.stage(), self.final_field(), point_pi, band_n)
        found = ListedQuasiparticles.of(self.graph(), listed, Solution.LINEARIZED)
        return found.stage, np.sort([[x.energy_n for x in x_p] for x_p in found.levels_sk])

    def reorders_the_gap(self, point_ki: Array, band_n: Sequence[int] | None) -> bool:
        """Whether Σ as a matrix, which these bands are interpolated from, moves one across it."""
        sigma = self.graph().sigma
        if sigma.spin_orbit is SpinOrbit.PERTURBATIVE or self.graph().fixed_point:
            return False
        run = self.runner()
        wanted_n = self.listed_bands() if band_n is None else np.array(band_n)
        listed = Listed(run, self.dft.stage(), self.final_field(), point_ki, wanted_n)
        span = listed.span(self.graph().basis.nbands)
        stage = GridCorrections.covering(sigma, span.start, span.stop)
        return run.get(stage).reorder(assumed_occupations(run, sigma))

    def plan(self, request: Request = NEAR_THE_GAP) -> Plan:
        team = self.dft.team
        graph = self.expected_graph()
        if request.band_n is not None:  # which users count in each channel
            channels = graph.dft.setup.channels
            merged_n = np.arange(channels * request.band_n[0], channels * (request.band_n[-1] + 1))
            request = request._replace(band_n=request.band_n if channels == 1 else merged_n)
        plan = self.dft.plan().then(graph.steps(team, request), team)
        return (
            plan if self.parameters["accuracy"] is None else replace(plan, caveats=(_UNSEARCHED,))
        )

    def _on(self, stage: MeanFieldStage) -> GWGraph:
        require_a_crystal(self.dft.atoms)
        basis = resolve_basis(self.parameters, stage.setup, self.dft.atoms)
        return GWGraph(stage, dict(self.parameters), basis)
