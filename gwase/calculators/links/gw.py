"""The state behind the `GW` calculator."""

from dataclasses import replace
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.analysis.band_edges import ZoneEdges, refuse_a_metal
from gwase.analysis.fermi_level import LEFT_OUT, FilledLevels
from gwase.analysis.path import PathBands
from gwase.arrays import Array
from gwase.calculators.links.dft import DFTLink, Parameters
from gwase.convergence.extrapolation import UNKNOWN
from gwase.convergence.gaps.limit import MAGNIFICATION
from gwase.convergence.gaps.orbital_window import window_for
from gwase.convergence.gaps.search import interpolation_error
from gwase.crystal.zone.kpoints import Stars
from gwase.electrons.cost import distinct_transfers
from gwase.electrons.occupations import Occupations
from gwase.electrons.windows import deep_shells
from gwase.inputs import keywords
from gwase.inputs.basis import Basis, bands_near_the_gap, resolve_basis
from gwase.inputs.layers import require_a_crystal
from gwase.parallel.cost import Step
from gwase.sigma.correlation.scheme import Scheme
from gwase.sigma.cost import MATRIX_FACTOR, Request
from gwase.sigma.dyson import Solution
from gwase.sigma.self_consistency.updates import Consistency
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.dft.points import Metallicity, channel_bands
from gwase.workflow.forecast import expected_choice, search_step
from gwase.workflow.gw.edges import bands_at_the_edges
from gwase.workflow.gw.graph import GWGraph
from gwase.workflow.gw.listed import ListedBands, ListedQuasiparticles
from gwase.workflow.gw.quasiparticles import grid_levels
from gwase.workflow.gw.search import LimitStage, SearchStage, potential_errors
from gwase.workflow.plan import Outputs, Plan
from gwase.workflow.stage import Cache, Doubts, Holder, Runner

_UNSEARCHED = (
    "The search is planned with only the runs that every search needs. Many oxides and layers need "
    "more, and then take several times as long."
)

_ACCURACY = 0.1  # eV, by default
_RISE_OF_A_SHELL = 5 / Hartree  # more than GW lifts a deep shell


class GWLink:
    """Holds the keywords and outputs of a `GW` calculator, on top of those of its DFT."""

    def __init__(self, dft: DFTLink, parameters: Parameters) -> None:
        self.dft = dft
        self.parameters = parameters
        self.cache = Cache()

    def runner(self) -> Runner:
        below = self.dft.runner()
        return Runner(below.team, below.directory, {**below.caches, Holder.GW: self.cache})

    @property
    def accuracy(self) -> float | None:
        """The accuracy in eV that a search aims at, or None if there is no search.

        By default there is none for a basis that is given, or for plain sums.
        """
        parameters = self.parameters
        if parameters["accuracy"] is not None:
            return parameters["accuracy"]
        is_open = parameters["ecut_screening"] is None and parameters["nbands"] is None
        return _ACCURACY if is_open and not self.expected_graph().like_other_codes else None

    def graph(self) -> GWGraph:
        """Return the stages of GW, with the settings that any search chooses and its shift."""
        if self.accuracy is None:
            return self.graph_before_search()
        return self._shifted(self._chosen_graph())

    def graph_of_the_gap(self, direct: bool) -> GWGraph:
        """Return `graph`, or a run that the search has made already if that gives the same gap."""
        self._require_a_gap()
        if self.accuracy is not None and self.parameters["self_consistency"] == Consistency.NONE:
            run = self.runner()
            chosen = self._chosen_graph()
            made = self._chosen_graph(run.get(self.search()).at_hand)
            is_new = made.basis != chosen.basis and run.peek(self._limit_of(chosen)) is None
            if is_new and self._limit_of(made).gives_the_gap(run, direct):
                return self._shifted(made)
        return self.graph()

    def limit(self) -> LimitStage | None:
        """Return the stage of the shift to the limit of the search, or None without a search."""
        return None if self.accuracy is None else self._limit_of(self._chosen_graph())

    def _limit_of(self, graph: GWGraph) -> LimitStage:
        return LimitStage(self.search(), graph.one_shot, graph.fixed_point)

    def _shifted(self, graph: GWGraph) -> GWGraph:
        limit = self._limit_of(graph)
        return replace(graph, shift=self.runner().get(limit).shift, limit=limit)

    def _chosen_graph(self, instead: Basis | None = None) -> GWGraph:
        assert self.accuracy is not None
        search = self.search()
        record = self.runner().get(search)
        parameters = {**self.parameters, **search.parameters}
        is_qsgw = parameters["self_consistency"] == Consistency.QSGW
        if is_qsgw and not (parameters["updated_bands"] or record.metal):
            window = window_for(self.accuracy / Hartree, record, search.dft.setup)
            parameters["updated_bands"] = window
        basis = instead or record.chosen
        within = record.solved_bands(basis.grid)
        return GWGraph(search.dft, parameters, basis, search, within=within)

    def final_field(self) -> MeanFieldStage:
        """Return the self-consistent mean field, or for one-shot GW that of DFT."""
        one_shot = self.parameters["self_consistency"] == Consistency.NONE
        return self.dft.stage() if one_shot else self.graph().field

    def graph_before_search(self) -> GWGraph:
        """Return the stages of GW with the given or default settings, on the final ground state."""
        self.expected_graph()  # which refuses wrong keywords before the ground state is computed
        return self._on(self.dft.stage())

    def expected_graph(self) -> GWGraph:
        """Return `graph_before_search` as far as it is known without computing anything."""
        return self._on(self.dft.expected_stage())

    def search(self) -> SearchStage:
        """Return the stage of the search for the accuracy.

        It always runs one-shot GW. Self-consistency magnifies the errors, so it then aims lower.
        """
        start = self.graph_before_search()
        parameters = {
            name: x
            for name, x in self._searched(start).parameters.items()
            if name not in keywords.SELF_CONSISTENCY
        }
        magnification = MAGNIFICATION[start.consistency]
        assert self.accuracy is not None
        parameters["accuracy"] = self.accuracy / magnification
        return SearchStage(start.dft, parameters, start.basis, magnification)

    def settings(self) -> dict[str, Any]:
        """Return the keywords of DFT and GW, with the values chosen for those left open."""
        asked = {"accuracy": self.accuracy}
        return self.dft.settings() | {"gw": self.graph().settings | asked}

    def occupations(self) -> Occupations:
        """Return the filling of the final mean field, and whether that has a gap or is a metal."""
        return self.runner().get(Metallicity(self.final_field()))

    def default_bands(self) -> Array:
        """Return the bands near the gap that results have by default, as far as the sums go."""
        nbands = self.graph().basis.nbands
        band_n = bands_near_the_gap(self.dft.setup, self.occupations().metal)
        return band_n[band_n < nbands]

    def listed_bands(self) -> Array:
        """Return the default bands as users count them. Each channel must have them in the sums."""
        band_n = self.dft.listed_bands(self.default_bands())
        setup = self.dft.setup
        if setup.channels == 1:
            return band_n
        asked = (self.final_field(), self.stars().irreducible_pi, int(band_n[-1]) + 1)
        last_n = channel_bands(self.runner(), *asked).position_skn.max(axis=(0, 1))
        return band_n[last_n[band_n] < self.graph().basis.nbands]

    def stars(self) -> Stars:
        """Return the points of the grid of GW, reduced as users get them."""
        setup = self.dft.setup
        return setup.listed_stars(setup.sampling(self.graph().basis.grid).stars)

    def first_band(self, lowest: float | None = None) -> int:
        """Return the first band above the deep shells, or 0 if those may reach `lowest`."""
        stage = self.dft.stage()
        found = self.runner().get(stage).ground_state
        start = 0 if found is None else deep_shells(found.energy_pn, stage.setup.filling.bands)[-1]
        if found is None or not start or lowest is None:
            return start
        return start * bool(lowest > found.energy_pn[:, start - 1].max() + _RISE_OF_A_SHELL)

    def grid_levels(self, start: int | None = None) -> tuple[Doubts, FilledLevels]:
        """The lowest bands on the grid, before any shift to the limit of a search."""
        graph = self.graph()
        count = int(self.default_bands()[-1]) + 1
        start = self.first_band() if start is None else start
        found = grid_levels(self.runner(), graph.one_shot, graph.fixed_point, start, count)
        return (graph.fixed_point or graph.one_shot, *found.warnings), found

    def edges(self, graph: GWGraph | None = None) -> ZoneEdges:
        """Return the quasiparticle band edges over the whole zone, at the limit of any search."""
        self._require_a_gap()
        graph = graph or self.graph()
        return graph.edges(self.runner()).with_standard_points(graph.sigma.bands.sampling.group)

    def _require_a_gap(self) -> None:
        self.expected_graph()  # which refuses wrong keywords before the ground state is computed
        refuse_a_metal(self.occupations())

    def gap_errors(self, graph: GWGraph | None = None) -> Array:
        """Return the errors of the fundamental and the direct gap, unknown without a search."""
        graph = graph or self.graph()
        limit = graph.limit
        if not isinstance(limit, LimitStage):
            return np.full(2, UNKNOWN)
        sampling = graph.sigma.bands.sampling
        extreme_3i = self.edges(graph).extreme_3i
        between_3 = sampling.closed_stars.find(extreme_3i) < 0
        between_g = np.array([between_3[:2].any(), between_3[2]])
        between_g &= self.parameters["kpts"] is None  # the error leaves out what a set grid costs
        error_g = self.runner().get(limit).error_g
        error_g = np.hypot(error_g, between_g * interpolation_error(sampling))
        of_potentials_g = potential_errors(self.runner(), graph.dft, extreme_3i, graph.all_electron)
        return np.hypot(error_g, of_potentials_g)

    def looks_between_the_points(self) -> bool:
        """Whether results on the grid take their gap from the whole zone."""
        return not (self.graph().like_other_codes or self.occupations().metal)

    def edge_points(self) -> Array:
        """Return the k-points of the band edges that the grid lacks."""
        if not self.looks_between_the_points():
            return np.zeros((0, 3))
        return self.edges().between(self.stars())

    def fermi_level(self, mean_field: bool) -> float:
        """Return the Fermi level of the quasiparticles, or that of the `mean_field`."""
        if not self.looks_between_the_points():
            found = self.grid_levels()[1]
            if mean_field:
                return found.mean_field_fermi
            shift = self.graph().shift
            return found.fermi + (shift.valence + shift.conduction) / 2
        return (self.dft.edges() if mean_field else self.edges()).edges.middle

    def levels(self, lowest: float | None) -> tuple[Doubts, Array]:
        """Return the sources of warnings, and the sorted energies as [channel, point, band].

        The points are the irreducible ones of the grid, and then the `edge_points`. Deep shells
        below the energy `lowest`, or all if that is None, may have the level `LEFT_OUT`.
        """
        graph = self.graph()
        start = 0 if graph.fixed_point else self.first_band(lowest)
        first = start // self.dft.setup.channels
        if self.dft.setup.channels == 1:
            doubts, on_the_grid = self.grid_levels(start)
            energy_spn = graph.shift(on_the_grid.energy_pn[None])
        else:
            listed = self._bands_at(self.stars().irreducible_pi, first)
            found = ListedQuasiparticles.of(graph, listed, Solution.LINEARIZED)
            doubts = found.doubts
            energy_spn = _padded(
                np.sort([[x.energy_n for x in x_p] for x_p in found.levels_sk]), first
            )
        point_ki = self.edge_points()
        if not len(point_ki):
            return doubts, energy_spn
        span = self._bands_at(point_ki, first).span(graph.basis.nbands)
        path = PathBands(point_ki, span.start, span.stop)
        edges = bands_at_the_edges(self.runner(), graph.sigma, graph.fixed_point, path)
        edges = edges.shifted(graph.shift)
        apart_2skn = edges.by_channel_2skn
        if apart_2skn is None:
            edge_skn = _padded(edges.energy_kn[None], first)
        else:
            edge_skn = _padded(apart_2skn[0, ..., first:], first)
        return doubts, np.hstack([energy_spn, edge_skn[..., : energy_spn.shape[2]]])

    def _bands_at(self, point_ki: Array, first: int) -> ListedBands:
        band_n = np.arange(first, self.listed_bands()[-1] + 1)
        return ListedBands(self.runner(), self.dft.stage(), self.final_field(), point_ki, band_n)

    def plan(self, outputs: Outputs) -> Plan:
        return Plan.of(self.steps(outputs), self.dft.team, caveats=self.caveats)

    @property
    def caveats(self) -> list[str]:
        """The remarks that go with a plan."""
        return [] if self.accuracy is None else [_UNSEARCHED]

    def planned_graph(self) -> GWGraph:
        """Return the graph for a plan: nothing is computed, so a search makes its usual choice."""
        return self.expected_graph() if self.accuracy is None else expected_choice(self._start)

    def steps(
        self, outputs: Outputs, interpolates: bool = False, scissor: bool = False
    ) -> list[Step]:
        """Return the costs of all steps up to the quasiparticles and their bands.

        An interpolation, to a path or for the BSE, needs Σ as a matrix. A scissor needs no Σ.
        """
        team = self.dft.team
        graph = self.planned_graph()
        setup = graph.dft.setup
        band_n = outputs.band_n
        if band_n is not None and setup.channels == 2:  # users count those of each channel
            band_n = np.arange(2 * band_n[0], 2 * (band_n[-1] + 1))
        states, screening, sigma = graph.steps(team, Request(outputs.point_ki, band_n))
        steps = self.dft.steps()
        if self.accuracy is not None:
            steps.append(search_step(self._start, team))
        elif graph.like_other_codes or outputs.point_ki is not None:
            del steps[1:]  # the band edges
        steps += [states, screening]
        on_a_path = outputs.path_ki is not None and not scissor
        if not scissor:
            interpolates = interpolates or (on_a_path and not outputs.direct)
            factor = MATRIX_FACTOR if interpolates and graph.fixed_point is None else 1.0
            steps.append(replace(sigma, work=factor * sigma.work))
        steps += self.dft.path_steps(outputs, on_a_path and not outputs.direct)
        if on_a_path and outputs.direct:
            # Each point needs states on a whole grid around it.
            assert outputs.path_ki is not None
            point_pi = setup.orbits(outputs.path_ki).irreducible_pi
            direct = graph.steps(team, Request(point_pi, band_n))[-1]
            terms = distinct_transfers(point_pi, graph.one_shot.bands.sampling.transfers).sum()
            share = terms / len(graph.one_shot.bands.sampling.stars)
            work = steps[-1].work + direct.work + share * states.work
            steps[-1] = replace(steps[-1], work=work, stored=share * states.stored)
        return steps

    @property
    def _start(self) -> GWGraph:
        return self._searched(self.expected_graph())

    def _searched(self, graph: GWGraph) -> GWGraph:
        """The graph with the accuracy that applies, and by default with contour deformation."""
        scheme = graph.parameters["frequency"] or Scheme.CONTOUR_DEFORMATION.value
        return replace(
            graph, parameters={**graph.parameters, "accuracy": self.accuracy, "frequency": scheme}
        )

    def _on(self, stage: MeanFieldStage) -> GWGraph:
        require_a_crystal(self.dft.atoms)
        basis = resolve_basis(self.parameters, stage.setup, self.dft.atoms)
        return GWGraph(stage, dict(self.parameters), basis)


def _padded(energy_skn: Array, first: int) -> Array:
    return np.pad(energy_skn, ((0, 0), (0, 0), (first, 0)), constant_values=LEFT_OUT)
