"""The state behind the `BSE` calculator."""

from collections import defaultdict
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.calculators.links.dft import DFTLink, Parameters
from gwase.calculators.links.gw import GWLink
from gwase.convergence.spectra import grids
from gwase.crystal.symmetry.magnetic_group import gyration_axes
from gwase.inputs.structure import as_grid
from gwase.workflow.bse.excitons import ExcitonReport, report
from gwase.workflow.bse.graph import BSEGraph
from gwase.workflow.bse.optics import Optics
from gwase.workflow.bse.spectra import Spectra
from gwase.workflow.forecast import exciton_step
from gwase.workflow.gw.graph import GWGraph
from gwase.workflow.plan import Outputs, Plan
from gwase.workflow.stage import Cache, Holder, Runner

_UNKNOWN_PATCH = (
    "The size of a patch follows from the bands, so its row is a rough guess. Flat bands and many "
    "valleys take several times as long."
)


class BSELink:
    """Holds the keywords and outputs of a `BSE` calculator, on top of those of its GW."""

    def __init__(self, gw: GWLink, parameters: Parameters) -> None:
        self.gw = gw
        self.parameters = parameters
        self.cache = Cache()
        self._of_the_grids: dict[int, Cache] = defaultdict(Cache)

    @property
    def dft(self) -> DFTLink:
        return self.gw.dft

    def runner(self, grid: int = 0) -> Runner:
        """Return a runner. Each further `grid` of a spectrum has its outputs held apart."""
        below = self.gw.runner()
        cache = self._of_the_grids[grid] if grid else self.cache
        return Runner(below.team, below.directory, {**below.caches, Holder.BSE: cache})

    def graph(self, momentum: Array | None = None) -> BSEGraph:
        """Return the stages for the present keywords, and for pairs of any `momentum`."""
        graph = self._on(self.gw.graph())
        return graph if momentum is None else graph.at(momentum)

    def settings(self, graph: BSEGraph | None = None) -> dict[str, Any]:
        """Return the keywords of DFT, GW and the BSE, with the values chosen for open ones."""
        return self.gw.settings() | {"bse": (graph or self.graph()).settings}

    def spectra(self, momentum: Array | None = None) -> Spectra:
        graph = self.graph(momentum)
        first = int(graph.chooses_its_grid)  # the excitons then have other states, and keep theirs
        return Spectra(graph, lambda number: self.runner(first + number))

    def optics(self) -> Optics:
        """Return the optics on the given grid or patch, or else on the first grid of a spectrum."""
        spectra = self.spectra()
        return Optics(spectra.on_the_first_grid(), spectra.runner(0))

    def polar_axis(self) -> Array | None:
        """Return the axis along which a magnet is looked at, or None if it is not gyrotropic.

        The axis stays the same if all moments are reversed.
        """
        setup = self.dft.setup
        axis_xc = gyration_axes(setup.space_group)
        if not len(axis_xc):
            return None
        if setup.crystal.layer is not None:
            return setup.crystal.layer.normal_c
        moment_c = axis_xc.T @ axis_xc @ self.dft.moments()[0]
        length = np.linalg.norm(moment_c)
        axis_c = moment_c / length if length > 1e-3 else axis_xc[-1]
        return axis_c * np.sign(axis_c[abs(axis_c).round(4).argmax()])

    def excitons(self, count: int | None, momentum: Array | None) -> ExcitonReport:
        return report(self.graph(momentum), self.runner(), count)

    def plan(self, outputs: Outputs) -> Plan:
        """Estimate the cost of the whole chain up to the BSE, without computing anything."""
        team = self.dft.team
        graph = self._on(self.gw.planned_graph())
        has_patches = graph.has_patches and not graph.setup.filling.has_odd_count
        steps = graph.steps(team)
        if graph.chooses_its_grid:  # a spectrum takes at least two
            first, last = (
                replace(graph, grid=grid).steps(team)
                for grid in islice(grids(graph.setup.crystal, True), 2)
            )
            before = {step.name: step.work for step in first}
            steps = [replace(x, work=x.work + before.get(x.name, 0)) for x in last]
        if outputs.exciton_points or graph.depth is not None:
            step = exciton_step(graph, has_patches, team)
            steps.append(replace(step, work=max(outputs.exciton_points, 1) * step.work))
        interpolates = has_patches or graph.chooses_its_grid or graph.grid != graph.gw.basis.grid
        earlier = self.gw.steps(outputs, interpolates, self.parameters["scissor"] is not None)
        caveats = [*self.gw.caveats, *[_UNKNOWN_PATCH] * has_patches]
        return Plan.of(earlier + steps, team, caveats=caveats)

    def _on(self, gw: GWGraph) -> BSEGraph:
        kpts = self.parameters["kpts"]
        grid = gw.basis.grid if kpts is None else as_grid(kpts, self.dft.atoms)
        window = kpts.get("window") if isinstance(kpts, dict) else None
        return BSEGraph(gw, dict(self.parameters), grid, window and window / Hartree)
