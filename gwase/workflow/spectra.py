"""A spectrum with all that the user has left open: its axis, its bands and its grid.

The axis follows the gap, and the bands follow the axis. The grid is refined until the spectrum
changes little, and the last change is its error. docs/optics.md describes the rules.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.bse.interband import Background
from gwase.bse.oscillators import strength_per_square
from gwase.crystal.cell import Crystal
from gwase.crystal.kpoints import Grid
from gwase.crystal.tensors import symmetrized_tensor
from gwase.inputs.structure import grid_with_spacing, layer_grid
from gwase.workflow.bse_graph import BSEGraph
from gwase.workflow.extrapolation import UNKNOWN
from gwase.workflow.optics import Absorption, Light, Optics
from gwase.workflow.plan import fits
from gwase.workflow.stage import Holder, Runner
from gwase.workflow.stages.corrections import GridCorrections
from gwase.workflow.stages.interband import InterbandStage
from gwase.workflow.stages.kernel import Spin
from gwase.workflow.stages.pockets import SMALLEST_OVERLAP, Pockets
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.scan import DOUBT
from gwase.workflow.stages.zone import MeanFieldEdges, ZoneEdges, bands_at_the_gap

# The axis ends this far above the direct gap, by the dimension, in eV. That takes in the main peaks
# of a crystal. Those of a layer are its excitons, which lie below the gap.
_BEYOND_THE_GAP = {3: 5.0, 2: 2.0}
_TOP_IN_A_METAL = 6.0
_TOP_OF_PLAIN_SUMS = 10.0
# The first step of the grid in 1/Å, by the dimension. The excitons of a layer are narrow in k.
_FIRST_SPACING = {3: 0.25, 2: 0.16}
_FINER = 1.25  # each grid than the one before
TOLERANCE = 0.1  # of the change from one grid to the next
_MOST_TRANSITIONS = 250_000  # of any grid after the second


@dataclass(frozen=True, eq=False)
class Converged:
    """With the graph of its last grid, and the share by which it differs from the one before."""

    absorption: Absorption
    graph: BSEGraph
    error: float
    background: Background | None


@dataclass(frozen=True, eq=False)
class Spectra:
    """`runner` gives the runner that holds the outputs of each grid, by its number."""

    graph: BSEGraph
    runner: Callable[[int], Runner]

    @cached_property
    def top(self) -> float:
        """The default end of the axis, in whole eV."""
        if self.graph.gw.like_other_codes:
            return _TOP_OF_PLAIN_SUMS / Hartree
        if self._is_metal:
            return _TOP_IN_A_METAL / Hartree
        beyond = _BEYOND_THE_GAP[self.graph.setup.crystal.dimension]
        return float(np.ceil(self._edges.direct_gap * Hartree + beyond)) / Hartree

    @cached_property
    def has_carriers(self) -> bool:
        return self._is_metal or self._overlap > SMALLEST_OVERLAP

    @property
    def takes_a_drude_term(self) -> bool:
        """By default. The plain sums of other codes have none."""
        return not self.graph.gw.like_other_codes and self.has_carriers

    def on_the_first_grid(self) -> BSEGraph:
        graph = self.graph
        return replace(graph, grid=next(self._grids(None))) if graph.chooses_its_grid else graph

    def converged(self, light: Light) -> Converged:
        graph = self._with_bands(light)
        error = UNKNOWN
        if graph.chooses_its_grid:
            graph, found, error, run = self._refined(graph, light)
        else:
            run = self._run
            found = Optics.of(graph, run, light).absorption(light)
        if self.has_carriers and not self._is_metal:
            found = replace(found, plasma_cc=self._plasma_of_the_pockets())
        warnings = (*found.warnings, *self._lacking_bands(graph, light))
        background = self._background(graph, run, light)
        return Converged(replace(found, warnings=warnings), graph.as_solved(run), error, background)

    @property
    def _run(self) -> Runner:
        return self.runner(0)

    @cached_property
    def _is_metal(self) -> bool:
        return self._run.get(Survey(self.graph.field)).metal

    @cached_property
    def _mean_field_edges(self) -> ZoneEdges:
        return self._run.get(MeanFieldEdges(self.graph.gw.dft))

    @cached_property
    def _edges(self) -> ZoneEdges:
        """Of the levels that the transitions are made of."""
        scissor = self.graph.parameters["scissor"]
        if scissor is None:
            return self._run.get(self.graph.gw.edges).shifted(self.graph.shift)
        before = self._mean_field_edges
        return replace(before, bottom_k=before.bottom_k + scissor / Hartree)

    @cached_property
    def _opening(self) -> float:
        """What GW or the scissor adds to the transitions of the mean field."""
        if self._is_metal or self._run.get(Survey(self.graph.gw.dft)).metal:
            return 0.0
        return self._edges.direct_gap - self._mean_field_edges.direct_gap

    @cached_property
    def _overlap(self) -> float:
        """Of the bands of a semimetal. GW widens gaps, so it makes none of an insulator."""
        if self.graph.gw.like_other_codes or self.graph.setup.crystal.layer is not None:
            return 0.0
        if self._run.get(Survey(self.graph.gw.dft)).edges.overlap < -DOUBT:
            return 0.0
        return self._edges.edges.overlap if self._mean_field_edges.edges.overlap > 0 else 0.0

    def _plasma_of_the_pockets(self) -> Array:
        graph = self.graph
        run = self._run
        if graph.scissor is None:
            bands = graph.gw.edges.default_bands
            levels = GridCorrections.covering(graph.gw.sigma, bands.start, bands.stop)
            near = bands_at_the_gap(graph.field, levels, range(levels.start, levels.stop))
        elif graph.field is graph.gw.fixed_point:
            window = graph.gw.fixed_point.field(run).correction.window
            near = bands_at_the_gap(graph.field, 0.0, window)
        else:
            near = bands_at_the_gap(graph.field, 0.0)
        found = run.get(Pockets(near, self._edges.point_ki, self._overlap))
        return symmetrized_tensor(found.plasma_cc, graph.setup.point_group)

    def _interband(self, top: float) -> InterbandStage:
        return InterbandStage.reaching(self.graph.gw.dft, top, self.graph.momentum)

    def _needed_bands(self, light: Light) -> tuple[int, int]:
        """For the axis, and at least for the default one, since excitons draw on those bands.

        The attraction takes back a part of what GW adds to the transitions, at most about half.
        """
        top = max(self.top, light.energy_w.max())
        reach = top + 2 * light.line.width - max(self._opening, 0) / 2
        setup = self.graph.setup
        interband = self._run.get(self._interband(top))
        return interband.window(reach, setup.spinors // setup.channels)

    def _with_bands(self, light: Light) -> BSEGraph:
        graph = self.graph
        if not graph.chooses_its_bands:
            return graph
        valence, conduction = self._needed_bands(light)
        return replace(graph, default_bands=(valence, min(conduction, graph.most_conduction)))

    def _lacking_bands(self, graph: BSEGraph, light: Light) -> list[str]:
        """If the sums of GW end before the window that the axis needs."""
        is_open = graph.chooses_its_bands and graph.parameters["conduction"] is None
        if not is_open or self._needed_bands(light)[1] <= graph.conduction:
            return []
        return [
            f"The sums of GW leave only {graph.conduction} conduction bands, so ε₂ is too low "
            "toward the end of the axis. Raise nbands."
        ]

    def _background(self, graph: BSEGraph, run: Runner, light: Light) -> Background | None:
        """What the bands outside the window add to ε₁, for the light of the whole zone."""
        whole = light.valley is None and graph.depth is None
        if graph.gw.like_other_codes or not whole or graph.spin is not Spin.SINGLET:
            return None
        top = float(light.energy_w.max())
        interband = run.get(self._interband(top))
        found = interband.outside(
            graph.valence, graph.conduction, run.get(graph.window(run)).opening, top
        )
        static_cc = found.static_cc
        if not any(graph.momentum):
            static_cc = symmetrized_tensor(static_cc, graph.setup.point_group)
        if light.interaction:
            # Local fields weaken the field that reaches these transitions, and that which they send
            # out, each by about as much as they lower the static susceptibility.
            factor_cc = graph.gw.screening.local_field_factor(run)
            static_cc = factor_cc @ static_cc @ factor_cc.T
        return replace(found, static_cc=static_cc)

    def _grids(self, integrate: bool | None) -> Iterator[Grid]:
        integrated = self.graph.integrates_by_default and integrate is not False
        return grids(self.graph.setup.crystal, integrated)

    def _refined(self, graph: BSEGraph, light: Light) -> tuple[BSEGraph, Absorption, float, Runner]:
        log = self._run.team.log
        # Up to the end of the axis, whichever energies were asked for.
        probe_w = np.arange(0, max(self.top, light.energy_w.max()), light.line.width / 2)
        whole_axis = replace(light, energy_w=np.append(probe_w, light.energy_w.max()))
        before_w = None
        held = 0.0
        error = UNKNOWN
        team = self._run.team
        replace(graph, grid=list(islice(self._grids(light.integrate), 2))[1]).require_memory(team)
        for number, grid in enumerate(self._grids(light.integrate)):
            pairs = graph.valence * graph.conduction * graph.setup.channels
            if number > 1 and (error <= TOLERANCE or len(grid) * pairs > _MOST_TRANSITIONS):
                break
            steps = replace(graph, grid=grid).steps(team)
            steps[-1] = replace(steps[-1], memory=steps[-1].memory + steps[-1].flexible)
            if number > 1 and not fits(steps, team):
                break
            # The earlier grids are kept for further calls, if there is plenty of room.
            held += sum(step.memory for step in steps)
            if number and 2 * held > team.memory:
                self.runner(number - 1).caches[Holder.BSE].clear()
            graph = replace(graph, grid=grid)
            run = self.runner(number)
            found = Optics.of(graph, run, light).absorption(whole_axis)
            after_w = _response(found, light, probe_w)
            if before_w is not None:
                change = abs(after_w - before_w).sum() / max(abs(after_w).sum(), 1e-300)
                error = run.team.comm.broadcast(float(change))
                name = "Spectrum" + " without the interaction" * (not light.interaction)
                log.info(f"{name}: it changes by {error:.1%} on the way to the {grid} grid")
            before_w = after_w
        if error > TOLERANCE:
            warning = (
                f"The spectrum still changes by {error:.0%} on the way to the {graph.grid} grid, "
                "and a finer one would take long or exceed the memory budget. Raise the "
                "broadening, or give kpts."
            )
            found = replace(found, warnings=(*found.warnings, warning))
        return graph, found, error, run


def grids(crystal: Crystal, integrated: bool) -> Iterator[Grid]:
    """Ever finer ones. They hold Γ, except that a plain sum in a crystal gains from a shift."""
    length = np.linalg.norm(crystal.reciprocal[crystal.periodic_i], axis=1).max() / Bohr
    steps = int(np.ceil(length / _FIRST_SPACING[crystal.dimension] - 0.1))
    while True:
        if crystal.layer is not None:
            grid = layer_grid(crystal, length / steps)
        else:
            size = grid_with_spacing(crystal, length / steps).size
            grid = Grid(size) if integrated else Grid(size, (0.5, 0.5, 0.5))
        yield grid
        steps = int(np.ceil(_FINER * max(grid.size)))


def _response(found: Absorption, light: Light, energy_w: Array) -> Array:
    """ε - 1, or in a metal ω (ε - 1), in which the pole of the carriers does not drown the rest."""
    strength_s = found.polarized.square_s * strength_per_square(found.window)
    interband_w = light.line.broadened(found.polarized.pole_s, strength_s, energy_w)
    if found.plasma_cc is None:
        return interband_w
    plasma_squared = (light.unit_c.conj() @ found.plasma_cc @ light.unit_c).real
    return energy_w * interband_w - plasma_squared / (energy_w + 1j * light.line.width)
