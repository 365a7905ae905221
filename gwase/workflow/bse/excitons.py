"""The lowest excitons of a calculator, with all that is known about how far they hold."""

from dataclasses import dataclass, replace

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse.solvers.solutions import NOT_POSITIVE
from gwase.convergence.excitons.levels import ExcitonLevels, unresolved_warnings
from gwase.convergence.excitons.search import ConvergedLevels
from gwase.crystal.symmetry.operations import Magnetism
from gwase.errors import GwaseError
from gwase.workflow.bse.exciton_search import ExcitonSearch, long_wave_tensor, lowest_levels
from gwase.workflow.bse.graph import BSEGraph
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.stage import Runner


@dataclass(frozen=True, eq=False)
class ExcitonReport:
    """The lowest excitons, with how well they are resolved and the settings that gave them."""

    levels: ExcitonLevels
    resolved_s: Array | None  # whether the sampling resolves each; None where nothing binds
    epsilon: float | None  # the mean ε∞ of a bulk insulator
    images: Array | None  # the crystal's rotations, if the Hamiltonian lacks some of its symmetry
    search: ConvergedLevels | None
    warnings: tuple[str, ...]
    graph: BSEGraph  # with the settings that were used


def report(graph: BSEGraph, run: Runner, count: int | None) -> ExcitonReport:
    """Return the lowest `count` excitons, or all, from a search or on the one given sampling."""
    if graph.parameters["accuracy"] is not None or _converges_by_default(graph, run, count):
        return _converged(graph, run, count)
    window = run.get(graph.window(run))
    count = min(count or len(window), len(window))
    levels = lowest_levels(graph, run, count)
    table = graph.excitons(run, count)
    warnings = [*run.warnings(table), *[NOT_POSITIVE] * bool(levels.energy_s[0] <= 0)]
    resolved_s = None
    if graph.parameters["direct"] and not window.occupations.metal:
        resolved_s = levels.fine_s & levels.wide_s
        warnings += unresolved_warnings(levels, str(window.grid))
    group = table.hamiltonian.kernel.group(window)
    rotation_gcc = graph.setup.point_group
    symmetric = bool(group.time_reversal) and len(group.rotations) == len(rotation_gcc)
    if graph.setup.magnetism is not Magnetism.NONE:
        symmetric = len(group) == len(graph.setup.space_group)
    return ExcitonReport(
        levels=levels,
        resolved_s=resolved_s,
        epsilon=None if window.occupations.metal else _epsilon(graph, run),
        images=None if symmetric or window.momentum.any() else rotation_gcc,
        search=None,
        warnings=tuple(warnings),
        graph=graph.as_solved(run),
    )


def _converges_by_default(graph: BSEGraph, run: Runner, count: int | None) -> bool:
    """Return whether to search for converged excitons although no accuracy was given.

    There is no search if a grid is given, patches cannot be used, all excitons are asked for, or
    nothing binds.
    """
    has_patches = graph.chooses_its_grid and graph.has_patches
    return has_patches and count is not None and not run.get(Metallicity(graph.field)).metal


def _converged(graph: BSEGraph, run: Runner, count: int | None) -> ExcitonReport:
    if count is None or not graph.parameters["direct"]:
        raise GwaseError("An accuracy is for bound excitons: give a count, and keep direct=True.")
    stage = ExcitonSearch.of(graph, run, count)
    found = run.get(stage).raised(_offset(graph, run, stage))
    levels = found.levels
    warnings = (*run.warnings(stage), *[NOT_POSITIVE] * bool(levels.energy_s[0] <= 0))
    last = found.refined.trials[-1]
    kpts = {"size": found.size_ti[-1].tolist(), "window": last.window * Hartree}
    valence, conduction = found.edge.count_s.tolist()
    chosen = {"kpts": kpts, "accuracy": found.accuracy * Hartree}
    parameters = {**graph.parameters, **chosen, "valence": valence, "conduction": conduction}
    used = replace(graph, parameters=parameters, depth=last.window, on_a_patch=True)
    # A level that binds by less than the accuracy needs no grid that shows its shape.
    resolved_s = levels.fine_s | (found.refined.error_s <= found.accuracy)
    return ExcitonReport(levels, resolved_s, _epsilon(graph, run), None, found, warnings, used)


def _offset(graph: BSEGraph, run: Runner, stage: ExcitonSearch) -> float:
    """What the pairs of a patch lack of the direct gap of GW.

    Their bands always mix, and have plane waves of their own. That is right for their shape, but
    may move the edges by some tens of meV.
    """
    if graph.parameters["scissor"] is not None or graph.gw.like_other_codes:
        return 0.0
    zone = graph.gw.edges(run)
    k = zone.extreme_k[2]
    (top,), (bottom,) = run.get(stage.bands).edges(zone.point_ki[k, None])
    return float(zone.bottom_k[k] - zone.top_k[k] - (bottom - top))


def _epsilon(graph: BSEGraph, run: Runner) -> float | None:
    bulk = graph.setup.crystal.layer is None
    return float(np.trace(long_wave_tensor(graph, run)) / 3) if bulk else None
