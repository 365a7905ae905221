"""The lowest excitons to an accuracy, from the patches that `refinement.py` asks for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.convergence.excitons.first_patch import SIZES, FirstPatch, periodic_grid
from gwase.convergence.excitons.levels import OF_THE_LEVEL, ExcitonLevels
from gwase.convergence.excitons.refinement import FINER, Refined, Trial, refine
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.kpoints import Grid
from gwase.parallel.log import Log

# The accuracy by default: this share of the binding energy that the first patch expects, within the
# limits.
_DEFAULT_SHARE = 0.1
_DEFAULT_LIMITS = (0.001 / Hartree, 0.05 / Hartree)
_MOST_POINTS = 12_000
_MOST_TRANSITIONS = 70_000
_MOST_BY_DEFAULT = 18_000  # transitions, whose square is the cost of a step toward the excitons
_MOST_ELEMENTS = 4e8  # in the rows of the kernel
# From the number of a patch, its grid and its window, to its levels, the window that it had in the
# end, and the warnings about it.
SolvePatch = Callable[[int, Grid, float], tuple[ExcitonLevels, float, list[str]]]


@dataclass(frozen=True, eq=False)
class ConvergedLevels:
    """The result of a search for the lowest excitons, with the patches that it has tried."""

    levels: ExcitonLevels  # with the weights of the last patch
    edge: FirstPatch
    refined: Refined
    size_ti: Array  # the size of the grid of each trial
    accuracy: float
    warnings: tuple[str, ...]

    def raised(self, offset: float) -> "ConvergedLevels":
        """Return the result with all energies higher by `offset`, and so the same binding."""
        levels = self.levels
        trials = [replace(x, energy_s=x.energy_s + offset) for x in self.refined.trials]
        return replace(
            self,
            levels=replace(levels, energy_s=levels.energy_s + offset, gap=levels.gap + offset),
            refined=replace(self.refined, trials=trials),
        )

    def shortfall(self) -> list[str]:
        """Return a warning if the search ended before it reached its accuracy."""
        error_s = self.refined.error_s
        if error_s.max() <= self.accuracy:
            return []
        return [
            f"From exciton {np.argmax(error_s > self.accuracy)} on, the errors are up to "
            f"{error_s.max() * Hartree:.2g} eV, and not the {self.accuracy * Hartree:.2g} aimed "
            "at: larger patches would take too long. Ask for fewer excitons or bands, set accuracy "
            "to allow larger ones, or give a size and a window in kpts.",
        ]


def most_points(group: Symmetry, pairs: int, by_default: bool) -> int:
    """The most points that a patch may have, with so many pairs of bands at each."""
    images = len(np.unique(group.matrices, axis=0))
    most = _MOST_BY_DEFAULT if by_default else _MOST_TRANSITIONS
    return int(min(_MOST_POINTS, min(most, np.sqrt(_MOST_ELEMENTS * images)) / pairs))


def search_excitons(
    crystal: Crystal,
    edge: FirstPatch,
    solve_patch: SolvePatch,
    accuracy: float | None,
    most: int,
    log: Log,
) -> ConvergedLevels:
    """Converge the lowest excitons on patches of up to about `most` points.

    Without an `accuracy`, the search aims at a share of the expected binding energy.
    """
    levels_t: list[ExcitonLevels] = []
    warnings: dict[str, None] = {}

    def solve(number: int, window: float) -> Trial:
        size_i = np.rint(edge.size_i * FINER**number / edge.multiple_i) * edge.multiple_i
        grid = periodic_grid(crystal, np.maximum(size_i, SIZES[0] + number * edge.multiple_i))
        levels, window, doubts = solve_patch(len(levels_t), grid, window)
        warnings.update(dict.fromkeys(doubts))
        levels = levels.extrapolated()
        levels_t.append(levels)
        points = len(levels.point_ki)
        log.info(
            f"  {points} points of {grid} bind the lowest exciton by "
            f"{(edge.gap - levels.energy_s[0]) * Hartree:.4f} eV"
        )
        return Trial(window, points, len(grid), levels.energy_s, levels.lowering_s, levels.fine_s)

    binding = edge.binding(crystal.dimension)
    accuracy = accuracy or float(np.clip(_DEFAULT_SHARE * binding, *_DEFAULT_LIMITS))
    refined = refine(solve, edge.window, edge.gap, accuracy, crystal.dimension, most)
    log.info("  each level is taken from the first patch on which it has converged")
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
