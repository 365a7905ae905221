"""The steps of a plan whose sizes follow from results, as they turn out in most crystals.

A search stops when it has converged, and a patch is as large as its excitons need. The constants
here are rough, and not fitted.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from gwase.analysis.scan import scan_points
from gwase.arrays import Array
from gwase.convergence.gaps.series import FIRST_RUNS, GrowingSettings
from gwase.dft.cost import solver_cost
from gwase.inputs.basis import Basis, bands_near_the_gap
from gwase.inputs.setup import Setup
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.sigma.cost import Request
from gwase.workflow.bse.graph import BSEGraph
from gwase.workflow.gw.graph import GWGraph

_VALLEY_POINTS = 10  # a guess: following the valleys costs as much as the states of so many
_INTERPOLATION_WORK = 6e9  # a guess: the overlaps of one point with those of the grid
_SPECTRA = 4  # whose products with the Hamiltonian find the lowest twenty excitons
_PATCHES = 3  # of a search


def expected_choice(start: GWGraph) -> GWGraph:
    """Return what a search usually ends with: the largest of its first bases, on its first grid."""
    return replace(start, basis=_first_bases(start)[-1])


def search_step(start: GWGraph, team: Team) -> Step:
    """Return the cost of the runs that every search makes.

    Those are three bases, and two or three grids.
    """
    setup = start.dft.setup
    bases = _first_bases(start)
    growing = _growing(start)
    grids = list(islice(growing.grids(), growing.fewest_grids(setup.filling.has_odd_count)))
    edge_n = setup.filling.bands + np.array([-setup.spinors, 0])
    at_the_edges = Request(np.array([[0, 0, 0], 0.5 * setup.crystal.periodic_i]), edge_n)

    def run(graph: GWGraph, basis: Basis) -> list[Step]:
        return replace(graph, basis=basis).steps(team, at_the_edges)

    one_shot = replace(start, parameters={**start.parameters, "self_consistency": "none"})
    # The smaller bases take their states and χ from the largest.
    needed = [*run(one_shot, bases[-1]), *(run(one_shot, x)[-1] for x in bases[:-1])]
    # A finer grid that does not fit into the memory is left out.
    finer = [step for grid in grids[1:] for step in run(one_shot, replace(bases[0], grid=grid))]
    steps = needed + finer
    largest = max(needed, key=lambda step: step.memory)
    return replace(
        largest,
        name="search",
        sizes=f"up to {bases[-1].nbands // setup.channels} bands and {grids[-1]}",
        flexible=max(step.memory + step.flexible for step in steps) - largest.memory,
        stored=sum(step.stored for step in steps),
        work=sum(step.work for step in steps),
    )


def edges_step(setup: Setup, team: Team) -> Step:
    """Return the cost of scanning the zone for its valleys, and of following each down."""
    points = len(setup.orbits(scan_points(setup)))
    step = _states_at(setup, "band edges", points, setup.filling.bands + 3 * setup.spinors, team)
    return replace(step, work=step.work * (1 + _VALLEY_POINTS / points))


def bands_step(setup: Setup, point_ki: Array, interpolated: bool, team: Team) -> Step:
    """Return the cost of the states on a path, and of any `interpolated` GW corrections."""
    points = len(setup.orbits(point_ki))
    count = int(bands_near_the_gap(setup, metal=False)[-1]) + 1
    step = _states_at(setup, "bands", points, count, team)
    return replace(step, work=step.work + interpolated * points * _INTERPOLATION_WORK)


def exciton_step(graph: BSEGraph, on_patches: bool, team: Team) -> Step:
    """Return the cost of the lowest excitons, on patches or with the kernel of the spectrum."""
    problem = graph.problem(team)
    if not on_patches:
        spectrum = (problem.exact_steps() if graph.exact else problem.factorized_steps())[-1]
        sizes = f"the lowest of {problem.transitions}"
        return replace(spectrum, name="excitons", sizes=sizes, work=_SPECTRA * spectrum.work)
    return problem.patches_step(len(graph.setup.symmetry), 1 if graph.depth else _PATCHES)


def _states_at(setup: Setup, name: str, points: int, count: int, team: Team) -> Step:
    each = solver_cost(setup.sizes, count, count, team)
    at_once = min(team.threads, points)
    return Step(
        name=name,
        sizes=f"{count // setup.channels} bands at {points} k-points",
        memory=at_once * each.memory,
        flexible=at_once * each.flexible,
        stored=16 * points * setup.sizes.order * count,
        work=points * each.work,
        threads=at_once,
    )


def _growing(start: GWGraph) -> GrowingSettings:
    return GrowingSettings(start.dft.setup, start.parameters, start.basis)


def _first_bases(start: GWGraph) -> list[Basis]:
    growing = _growing(start)
    return list(islice(growing.bases(next(growing.grids())), FIRST_RUNS))
