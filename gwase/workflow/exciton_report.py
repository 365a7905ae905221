"""The lowest excitons of a calculator, with all that is known about how far they hold."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.symmetry import Magnetism
from gwase.errors import GwaseError
from gwase.workflow.bse_graph import BSEGraph
from gwase.workflow.exciton_levels import ExcitonLevels, long_wave_tensor, lowest_levels
from gwase.workflow.exciton_search import ConvergedLevels, ExcitonSearch
from gwase.workflow.stage import Runner

NOT_POSITIVE = (
    "The lowest exciton has no positive energy: the gap is too small for this grid, or the crystal "
    "is unstable."
)
_CURE = "Set accuracy=0.002 in the BSE, which chooses a sampling that does."


@dataclass(frozen=True, eq=False)
class ExcitonReport:
    levels: ExcitonLevels
    resolved_s: Array | None  # None where nothing binds
    epsilon: float | None  # the mean ε∞ of a bulk insulator
    images: Array | None  # the crystal's rotations, if the Hamiltonian lacks some of its symmetry
    search: ConvergedLevels | None
    warnings: tuple[str, ...]


def report(graph: BSEGraph, run: Runner, count: int | None) -> ExcitonReport:
    """The lowest `count`, or all."""
    if graph.parameters["accuracy"] is not None:
        return _converged(graph, run, count)
    window = run.get(graph.window(run))
    count = min(count or len(window), len(window))
    levels = lowest_levels(graph, run, count)
    table = graph.excitons(run, count)
    warnings = [*run.warnings(table), *[NOT_POSITIVE] * bool(levels.energy_s[0] <= 0)]
    resolved_s = None
    if graph.parameters["direct"] and not window.occupations.metal:
        resolved_s = levels.fine_s & levels.wide_s
        warnings += _unresolved(
            levels, str(window.grid), _CURE if graph.setup.channels == 1 else "Raise its kpts."
        )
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
    )


def _converged(graph: BSEGraph, run: Runner, count: int | None) -> ExcitonReport:
    if count is None or not graph.parameters["direct"]:
        raise GwaseError("An accuracy is for bound excitons: give a count, and keep direct=True.")
    stage = ExcitonSearch.of(graph, run, count)
    found = run.get(stage)
    levels = found.levels
    warnings = (*run.warnings(stage), *[NOT_POSITIVE] * bool(levels.energy_s[0] <= 0))
    return ExcitonReport(levels, levels.fine_s, _epsilon(graph, run), None, found, warnings)


def _epsilon(graph: BSEGraph, run: Runner) -> float | None:
    bulk = graph.setup.crystal.layer is None
    return float(np.trace(long_wave_tensor(graph, run)) / 3) if bulk else None


def _unresolved(levels: ExcitonLevels, grid: str, cure: str) -> list[str]:
    """For the lowest level and the bound ones. Those above the gap have no binding to resolve."""
    bound_s = levels.energy_s < levels.gap
    bound_s[0] = True
    found = []
    for passes_s, what in (
        (levels.fine_s, f"The {grid} grid is too coarse"),
        (levels.wide_s, "The window of kpts is too narrow"),
    ):
        failed_s = np.flatnonzero(bound_s & ~passes_s)
        if len(failed_s):
            which = f"exciton {failed_s[0]}" + " and higher ones" * (len(failed_s) > 1)
            found.append(
                f"{what} for the binding energy of {which}, and does not resolve it. {cure}"
            )
    return found
