"""The lowest excitons to an accuracy: the patches of `bse/refinement.py`, for a crystal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Annotated, Any

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse.edge_source import EdgeSource
from gwase.bse.refinement import FINER, Refined, Trial, refine
from gwase.bse.resolution import wall_energy
from gwase.crystal.kpoints import Grid
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.crystal.subdivision import nearest_steps
from gwase.errors import GwaseError
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.storage.keys import NotInKey
from gwase.workflow.bse_graph import BSEGraph
from gwase.workflow.exciton_levels import (
    OF_THE_LEVEL,
    ExcitonLevels,
    long_wave_tensor,
    lowest_levels,
)
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage
from gwase.workflow.stages.excitons import ExcitonTable
from gwase.workflow.stages.patch import EdgeBands, PatchWindow
from gwase.workflow.stages.screening import ScreeningStage
from gwase.workflow.stages.window import Dipoles, Selection, require_a_gap

_EDGE_GRID = 480  # on which the bottom of the valleys is sought. It holds the symmetric points.
_SIZES = (6, 4000)
# By the dimension, from hydrogen and from Keldysh's potential: the first grid's kinetic step, the
# binding energy and the first window, each over the attraction at the wall of its supercell.
_FIRST_STEP = {3: 1.4, 2: 0.4}
_BINDING = {3: 1.75, 2: 1.2}
_FIRST_WINDOW = {3: 17.0, 2: 3.0}
# The accuracy by default: this share of the binding energy that the first patch expects, within the
# limits.
_DEFAULT_SHARE = 0.1
_DEFAULT_LIMITS = (0.001 / Hartree, 0.05 / Hartree)
_BAND_REACH = 6  # in binding energies: bands further from their edge are left out
_MOST_POINTS = 12_000
_MOST_TRANSITIONS = 70_000
_MOST_BY_DEFAULT = 18_000  # transitions, whose square is the cost of a step toward the excitons
_EXCESS = 1.5  # over those limits, which the search foresees only roughly
_MOST_ELEMENTS = 4e8  # in the rows of the kernel


@dataclass(frozen=True, eq=False)
class Edge:
    """The bottom of the pairs' lowest valley, and the first patch that its shape suggests."""

    gap: float
    mass_s: Array  # of the hole and the electron
    size_i: Array  # before rounding
    multiple_i: Array  # of sizes that hold the bottom
    window: float
    count_s: Array  # of valence and conduction bands


@dataclass(frozen=True, eq=False)
class ConvergedLevels:
    levels: ExcitonLevels  # with the weights of the last patch
    edge: Edge
    refined: Refined
    size_ti: Array  # of each trial
    accuracy: float
    warnings: tuple[str, ...]

    def raised(self, offset: float) -> "ConvergedLevels":
        """With all energies higher by so much, which leaves the binding as it is."""
        levels = self.levels
        trials = [replace(x, energy_s=x.energy_s + offset) for x in self.refined.trials]
        return replace(
            self,
            levels=replace(levels, energy_s=levels.energy_s + offset, gap=levels.gap + offset),
            refined=replace(self.refined, trials=trials),
        )


@dataclass(frozen=True, eq=False)
class ExcitonSearch(Stage[ConvergedLevels]):
    """Its pieces are the levels of each patch."""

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
        return [PatchWindow, ExcitonTable, Dipoles]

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
        folder = run.folder(self)
        edge = decode(Edge, folder.shared("edge", lambda: encode(self._edge(run)), run.team))
        levels_t: list[ExcitonLevels] = []
        warnings: dict[str, None] = {}

        def solve(number: int, window: float) -> Trial:
            size_i = np.rint(edge.size_i * FINER**number / edge.multiple_i) * edge.multiple_i
            grid = self._grid(np.maximum(size_i, _SIZES[0] + number * edge.multiple_i))
            searched = (int(edge.count_s[0]), int(edge.count_s[1]))
            graph = replace(self.graph, grid=grid, depth=window, searched=searched)
            piece = folder.shared(
                f"patch-{len(levels_t)}",
                lambda: self._solve(self._affordable(graph, run, edge), run),
                run.team,
            )
            warnings.update(dict.fromkeys(piece["warnings"].tobytes().decode().splitlines()))
            levels = decode(ExcitonLevels, piece).extrapolated()
            levels_t.append(levels)
            run.team.log.info(
                f"  {len(levels.point_ki)} points of {grid} bind the lowest exciton by "
                f"{(edge.gap - levels.energy_s[0]) * Hartree:.4f} eV"
            )
            points = len(levels.point_ki)
            window = float(piece["window"])
            return Trial(
                window, points, len(grid), levels.energy_s, levels.lowering_s, levels.fine_s
            )

        dimension = self.graph.setup.crystal.dimension
        binding = edge.window * _BINDING[dimension] / _FIRST_WINDOW[dimension]
        accuracy = self.accuracy or float(np.clip(_DEFAULT_SHARE * binding, *_DEFAULT_LIMITS))
        refined = refine(solve, edge.window, edge.gap, accuracy, dimension, self._most_points(edge))
        run.team.log.info("  each level is taken from the first patch on which it has converged")
        own: dict[str, Any] = {
            name: np.array([getattr(levels_t[t], name)[s] for s, t in enumerate(refined.trial_s)])
            for name in OF_THE_LEVEL
        }
        gap = min(edge.gap, *(levels.gap for levels in levels_t))
        order = np.argsort(own["energy_s"], kind="stable")
        levels = replace(levels_t[-1], gap=gap, **own).of(order)
        refined = replace(refined, trial_s=refined.trial_s[order], error_s=refined.error_s[order])
        size_ti = np.array([levels.size_i for levels in levels_t])
        return ConvergedLevels(levels, edge, refined, size_ti, accuracy, tuple(warnings))

    def warnings(self, run: Runner) -> list[str]:
        found = run.get(self)
        error_s = found.refined.error_s
        if error_s.max() <= found.accuracy:
            return list(found.warnings)
        return [
            *found.warnings,
            f"From exciton {np.argmax(error_s > found.accuracy)} on, the errors are up to "
            f"{error_s.max() * Hartree:.2g} eV, and not the {found.accuracy * Hartree:.2g} aimed "
            "at: larger patches would take too long. Ask for fewer excitons or bands, set accuracy "
            "to allow larger ones, or give a size and a window in kpts.",
        ]

    def _affordable(self, graph: BSEGraph, run: Runner, edge: Edge) -> BSEGraph:
        """With a narrower window, if flat bands or many valleys would bring too many points."""
        assert graph.depth is not None
        landscape = self.bands.landscape(run, graph.grid, graph.selection)
        seed_ki = self.bands.valleys(run, landscape, graph.selection)
        most = round(_EXCESS * self._most_points(edge))
        return replace(graph, depth=landscape.depth_holding(seed_ki, graph.depth, most))

    def _solve(self, graph: BSEGraph, run: Runner) -> Piece:
        """On a wider window, if this one has too few transitions for the count."""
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

    def _grid(self, size_i: Array) -> Grid:
        periodic_i = self.graph.setup.crystal.periodic_i
        return Grid(tuple(np.where(periodic_i, np.rint(size_i), 1).astype(int).tolist()))

    def _most_points(self, edge: Edge) -> int:
        group = self.selection.group(self.graph.setup, self._grid(np.full(3, _EDGE_GRID)))
        images = len(np.unique(group.matrices, axis=0))
        most = _MOST_TRANSITIONS if self.accuracy else _MOST_BY_DEFAULT
        transitions = min(most, np.sqrt(_MOST_ELEMENTS * images))
        pairs = edge.count_s.prod() * self.graph.setup.channels
        return int(min(_MOST_POINTS, transitions / pairs))

    def _edge(self, run: Runner) -> Edge:
        setup = self.graph.setup
        crystal = setup.crystal
        source = run.get(self.bands)
        landscape = self.bands.landscape(run, self._grid(np.full(3, _EDGE_GRID)), self.selection)
        k = self.bands.valleys(run, landscape, self.selection)[0]
        gap = float(landscape.height(k[None])[0])
        require_a_gap(np.array([gap]))

        # Each size is set so that a step along its axis has the kinetic energy that is wanted.
        tensor_cc = long_wave_tensor(self.graph, run)
        linked_ii = (setup.symmetry.matrices != 0).any(axis=0)
        axis_xi = np.eye(3)[crystal.periodic_i]
        size_i = np.linalg.norm(crystal.reciprocal, axis=1) / 0.04
        for _ in range(6):
            step_xi = axis_xi / size_i
            step_x = (landscape.height(k + step_xi) + landscape.height(k - step_xi)) / 2 - gap
            supercell = (size_i * np.linalg.norm(crystal.cell, axis=1))[crystal.periodic_i].min()
            wall = wall_energy(crystal, tensor_cc, supercell)
            factor_x = np.clip(step_x / (_FIRST_STEP[crystal.dimension] * wall), 0.25, 4) ** 0.6
            size_i[crystal.periodic_i] *= factor_x
            size_i = np.clip((linked_ii * size_i).max(axis=1), *_SIZES)

        multiple_i = np.array([_denominator(x) for x in k])
        momentum = np.array(self.selection.momentum)
        reach = _BAND_REACH * _BINDING[crystal.dimension] * wall
        channels = self._channels(source, k)
        holes = source.levels(k).in_channel(channels[0])
        electrons = source.levels(k + momentum).in_channel(channels[1])
        outward = (holes.from_the_edge(0), electrons.from_the_edge(1))
        count_s = [np.count_nonzero(abs(x_n - x_n[0]) < reach) for x_n in outward]
        most = np.minimum((self.bands.valence, self.bands.conduction), self._most_bands)
        return Edge(
            gap=gap,
            mass_s=self._masses(source, k, self._grid(size_i)),
            size_i=size_i,
            multiple_i=np.array([np.lcm.reduce(multiple_i[linked_i]) for linked_i in linked_ii]),
            window=_FIRST_WINDOW[crystal.dimension] * wall,
            count_s=np.minimum(count_s, most),
        )

    @property
    def _most_bands(self) -> tuple[int, int]:
        """Of each channel."""
        return self.graph.valence, self.graph.conduction

    def _channels(self, source: EdgeSource, k: Array) -> tuple[int, int]:
        """Of the hole and the electron in the lowest pair, which matter in a collinear magnet."""
        holes = source.levels(k)
        electrons = source.levels(k + np.array(self.selection.momentum))
        pairs = [(s, (s + self.bands.spin_change) % 2) for s in (0, 1)]
        return min(
            pairs,
            key=lambda x: electrons.in_channel(x[1]).edges[1] - holes.in_channel(x[0]).edges[0],
        )

    def _masses(self, source: EdgeSource, k: Array, grid: Grid) -> Array:
        """From the mean of 1/m over directions and the multiplet of an edge, at these steps."""
        sampling = self.graph.setup.sampling(grid)
        step_ji = nearest_steps(sampling)
        step_jc = step_ji @ sampling.crystal.reciprocal
        momentum = np.array(self.selection.momentum)
        source.gaps(k + step_ji, momentum)
        masses = []
        for side, centre, channel in zip((0, 1), (k, k + momentum), self._channels(source, k)):
            # From the edge outward, since the ends of the list may trade bands with the other spin.
            energy_n, *around_jn = (
                source.levels(x).in_channel(channel).from_the_edge(side)
                for x in (centre, *(centre + step_ji))
            )
            members = np.count_nonzero(abs(energy_n - energy_n[0]) < SAME_LEVEL)
            rise_j = [x_n[:members].mean() - energy_n[:members].mean() for x_n in around_jn]
            design_jx = (step_jc[:, :, None] * step_jc[:, None]).reshape(-1, 9) / 2
            inverse_cc = np.linalg.lstsq(design_jx, rise_j, rcond=1e-8)[0].reshape(3, 3)
            masses.append(sampling.crystal.dimension / max(abs(np.trace(inverse_cc)), 1e-6))
        return np.array(masses)


def _denominator(x: float) -> int:
    """Of a coordinate of a symmetric point, and otherwise 1."""
    fraction = Fraction(x).limit_denominator(6)
    return fraction.denominator if abs(fraction - x) < 1e-6 else 1
