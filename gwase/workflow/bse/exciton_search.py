"""The search for converged excitons as a stage, which stores the levels of each patch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.convergence.excitons.first_patch import FirstPatch, first_patch, periodic_grid
from gwase.convergence.excitons.levels import ExcitonLevels, exciton_levels
from gwase.convergence.excitons.search import ConvergedLevels, most_points, search_excitons
from gwase.crystal.zone.kpoints import Grid
from gwase.errors import GwaseError
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.storage.keys import NotInKey
from gwase.workflow.bse.graph import BSEGraph
from gwase.workflow.bse.kernel import Spin
from gwase.workflow.bse.patch import PatchWindow, pair_surface, pair_valleys
from gwase.workflow.bse.solutions import ExcitonTable
from gwase.workflow.bse.transitions import Selection
from gwase.workflow.gw.screening import ScreeningStage
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage
from gwase.workflow.valleys import EdgeBands

_EDGE_GRID = 480  # size of the grid on which the valleys are followed; holds the symmetric points
_EXCESS = 1.5  # a patch may exceed its most points by this factor, since the search only guesses


@dataclass(frozen=True, eq=False)
class ExcitonSearch(Stage[ConvergedLevels]):
    """The lowest `count` excitons, converged to an `accuracy` on ever finer patches.

    Its pieces are the levels of each patch. Without an accuracy, the search chooses one.
    """

    holder = Holder.BSE
    folder_name = "exciton-search"
    bands: EdgeBands
    screening: ScreeningStage
    selection: Selection
    keywords: dict[str, Any]
    count: int
    accuracy: float | None
    graph: Annotated[BSEGraph, NotInKey("The other fields hold all of it that counts.")]

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PatchWindow, ExcitonTable]

    @classmethod
    def of(cls, graph: BSEGraph, run: Runner, count: int) -> "ExcitonSearch":
        graph = replace(graph, depth=None)
        graph.require_an_insulator(run)
        names = ("tda", "dipoles", "spin", "direct", "kernel", "kernel_tolerance")
        keywords = {name: graph.parameters[name] for name in names}
        return cls(
            bands=graph.edge_bands(run),
            screening=graph.gw.screening.static_part,
            selection=graph.selection,
            keywords=keywords | {"coulomb_average": graph.gw.sigma.average},
            count=count,
            accuracy=graph.parameters["accuracy"] and graph.parameters["accuracy"] / Hartree,
            graph=graph,
        )

    @property
    def inputs(self) -> Sequence[Specification]:
        return [self.bands, self.graph.gw.screening]

    def compute(self, run: Runner) -> ConvergedLevels:
        setup = self.graph.setup
        folder = run.folder(self)
        fine = periodic_grid(setup.crystal, np.full(3, _EDGE_GRID))
        piece = folder.shared("edge", lambda: encode(self._first_patch(run, fine)), run.team)
        edge = decode(FirstPatch, piece)
        counts = (int(edge.count_s[0]), int(edge.count_s[1]))
        pairs = counts[0] * counts[1] * setup.channels
        most = most_points(self.selection.group(setup, fine), pairs, not self.accuracy)

        def solve(number: int, grid: Grid, window: float) -> tuple[ExcitonLevels, float, list[str]]:
            graph = replace(self.graph, grid=grid, depth=window, searched=counts)
            piece = folder.shared(
                f"patch-{number}",
                lambda: self._solve(self._affordable(graph, run, most), run),
                run.team,
            )
            warnings = piece["warnings"].tobytes().decode().splitlines()
            return decode(ExcitonLevels, piece), float(piece["window"]), warnings

        return search_excitons(setup.crystal, edge, solve, self.accuracy, most, run.team.log)

    def warnings(self, run: Runner) -> list[str]:
        found = run.get(self)
        return [*found.warnings, *found.shortfall()]

    def _affordable(self, graph: BSEGraph, run: Runner, most: int) -> BSEGraph:
        """Narrow the graph's window if flat bands or many valleys would bring too many points."""
        assert graph.depth is not None
        surface = pair_surface(run, self.bands, graph.grid, graph.selection)
        seed_ki = pair_valleys(run, self.bands, surface, graph.selection)
        most = round(_EXCESS * most)
        return replace(graph, depth=surface.depth_holding(seed_ki, graph.depth, most))

    def _solve(self, graph: BSEGraph, run: Runner) -> Piece:
        """Solve one patch, on a wider window if this one has too few transitions for the count."""
        assert graph.depth is not None
        stage = graph.window(run)
        window = run.get(stage)
        if len(window) < 8 * self.count and window.is_patch:
            return self._solve(replace(graph, depth=1.5 * graph.depth), run)
        if len(window) < self.count:
            raise GwaseError(f"{self.count} excitons are too many for an accuracy. Ask for fewer.")
        text = "\n".join(stage.warnings(run)).encode()
        more = {"window": np.array(graph.depth), "warnings": np.frombuffer(text, np.uint8)}
        return encode(lowest_levels(graph, run, self.count)) | more

    def _first_patch(self, run: Runner, fine: Grid) -> FirstPatch:
        bands, graph = self.bands, self.graph
        surface = pair_surface(run, bands, fine, self.selection)
        k = pair_valleys(run, bands, surface, self.selection)[0]
        most_s = np.minimum((bands.valence, bands.conduction), (graph.valence, graph.conduction))
        pair = (k, np.array(self.selection.momentum), bands.spin_change)
        return first_patch(graph.setup, run.get(bands), *pair, long_wave_tensor(graph, run), most_s)


def lowest_levels(graph: BSEGraph, run: Runner, count: int) -> ExcitonLevels:
    """The lowest excitons of one sampling, whose window must hold at least `count` transitions."""
    window = run.get(graph.window(run))
    found = graph.excitons(run, count).lowest(run, count)
    singlet = graph.spin is Spin.SINGLET
    tensor_cc = long_wave_tensor(graph, run)
    return exciton_levels(window, found, count, graph.dipoles(run), singlet, tensor_cc, run.team)


def long_wave_tensor(graph: BSEGraph, run: Runner) -> Array:
    """Return the tensor ε∞ as W has it, which for a layer is that of its cell."""
    screening = graph.gw.screening.static(run)
    return screening.as_seen(screening.long_wave().tensor_wcc[0].real)
