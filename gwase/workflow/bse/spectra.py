"""A spectrum with all that the user has left open: its axis, its bands and its grid.

The axis follows the gap, and the bands follow the axis. The grid is refined until the spectrum
changes little, and the last change is its error. docs/equations.md has the rules.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from ase.units import Hartree

from gwase.analysis.band_edges import ZoneEdges
from gwase.analysis.pockets import SMALLEST_OVERLAP
from gwase.analysis.scan import DOUBT
from gwase.arrays import Array
from gwase.bse.optics.absorption import Absorption, Light
from gwase.bse.optics.interband import Background
from gwase.convergence.extrapolation import UNKNOWN
from gwase.convergence.spectra import (
    TOP_IN_A_METAL,
    TOP_OF_PLAIN_SUMS,
    compared_response,
    grids,
    top_of_the_axis,
)
from gwase.crystal.symmetry.tensors import symmetrized_tensor
from gwase.crystal.zone.kpoints import Grid
from gwase.parallel.cost import fits
from gwase.workflow.bse.background import InterbandStage, Pockets
from gwase.workflow.bse.graph import BSEGraph
from gwase.workflow.bse.kernel import Spin
from gwase.workflow.bse.optics import Optics
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.gw.edges import corrected_edge_bands
from gwase.workflow.stage import Holder, Runner
from gwase.workflow.valleys import bands_at_the_gap, mean_field_edges

TOLERANCE = 0.1  # the relative change from one grid to the next that ends the refinement
_MOST_TRANSITIONS = 250_000  # of any grid after the second


@dataclass(frozen=True, eq=False)
class Converged:
    """A spectrum, with the graph of its last grid.

    `error` is the share by which it differs from the spectrum of the grid before, and `background`
    what the bands outside the window add.
    """

    absorption: Absorption
    graph: BSEGraph
    error: float
    background: Background | None


@dataclass(frozen=True, eq=False)
class Spectra:
    """Computes spectra, and chooses the axis, bands and grid where those are open.

    `runner` gives the runner that holds the outputs of each grid, by its number.
    """

    graph: BSEGraph
    runner: Callable[[int], Runner]

    @cached_property
    def top(self) -> float:
        """The default end of the energy axis, which is a whole number of eV, in Hartree."""
        if self.graph.gw.like_other_codes:
            return TOP_OF_PLAIN_SUMS / Hartree
        if self._is_metal:
            return TOP_IN_A_METAL / Hartree
        return top_of_the_axis(self.graph.setup.crystal, self._edges.direct_gap)

    @cached_property
    def has_carriers(self) -> bool:
        """Whether the crystal has free carriers, as a metal or a semimetal does."""
        return self._is_metal or self._overlap > SMALLEST_OVERLAP

    @property
    def takes_a_drude_term(self) -> bool:
        """Whether a Drude term is added by default. The plain sums of other codes have none."""
        return not self.graph.gw.like_other_codes and self.has_carriers

    def on_the_first_grid(self) -> BSEGraph:
        """Return the graph on the given grid, or else on the first that a spectrum tries."""
        graph = self.graph
        return replace(graph, grid=next(self._grids(None))) if graph.chooses_its_grid else graph

    def converged(self, light: Light) -> Converged:
        """Return the spectrum, on ever finer grids until it changes little if the grid is open."""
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
        return self._run.get(Metallicity(self.graph.field)).metal

    @cached_property
    def _mean_field_edges(self) -> ZoneEdges:
        return mean_field_edges(self._run, self.graph.gw.dft)

    @cached_property
    def _edges(self) -> ZoneEdges:
        """The band edges of the levels that the transitions are made of."""
        scissor = self.graph.parameters["scissor"]
        if scissor is None:
            return self.graph.gw.edges(self._run)
        before = self._mean_field_edges
        return replace(before, bottom_k=before.bottom_k + scissor / Hartree)

    @cached_property
    def _opening(self) -> float:
        """What GW or the scissor adds to the transitions of the mean field."""
        if self._is_metal or self._run.get(Metallicity(self.graph.gw.dft)).metal:
            return 0.0
        return self._edges.direct_gap - self._mean_field_edges.direct_gap

    @cached_property
    def _overlap(self) -> float:
        """The overlap of the bands of a semimetal. GW widens gaps, so an insulator gets none."""
        if self.graph.gw.like_other_codes or self.graph.setup.crystal.layer is not None:
            return 0.0
        if self._run.get(Metallicity(self.graph.gw.dft)).edges.overlap < -DOUBT:
            return 0.0
        return self._edges.edges.overlap if self._mean_field_edges.edges.overlap > 0 else 0.0

    def _plasma_of_the_pockets(self) -> Array:
        graph = self.graph
        run = self._run
        near = bands_at_the_gap(graph.field, 0.0)
        if graph.parameters["scissor"] is None:
            near = corrected_edge_bands(run, graph.gw.sigma, graph.gw.fixed_point)
        found = run.get(Pockets(near, self._edges.point_ki, self._overlap))
        return symmetrized_tensor(found.plasma_cc, graph.setup.point_group)

    def _interband(self, top: float) -> InterbandStage:
        return InterbandStage.reaching(self.graph.gw.dft, top, self.graph.momentum)

    def _needed_bands(self, light: Light) -> tuple[int, int]:
        """Return the numbers of valence and conduction bands that the energy axis needs.

        They cover at least the default axis, since excitons draw on those bands. The attraction
        takes back a part of what GW adds to the transitions, at most about half.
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
        """Return a warning if the sums of GW end before the window that the axis needs."""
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
        """Refine the grid, and return the last graph, its spectrum, its error and its runner."""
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
            if number > 1 and not fits(steps, team.memory):
                break
            # The earlier grids are kept for further calls, if there is plenty of room.
            held += sum(step.memory for step in steps)
            if number and 2 * held > team.memory:
                self.runner(number - 1).caches[Holder.BSE].clear()
            graph = replace(graph, grid=grid)
            run = self.runner(number)
            found = Optics.of(graph, run, light).absorption(whole_axis)
            after_w = compared_response(found, light, probe_w)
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
