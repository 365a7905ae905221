"""The search for patches on which the lowest excitons are converged.

A level needs a wide window if it is tightly bound, and a fine grid if it is weakly bound. So the
grid is refined step by step, each level is kept as soon as it has converged, and the window follows
the levels that are still open. What lies beyond the window is extrapolated (`resolution.py`).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.convergence.excitons.resolution import TAIL_ERROR

FINER = 1.3  # the ratio of the sizes of successive grids
_TAIL_SHARE = 0.4  # of the accuracy, for the error of the extrapolation
# The power of the window with which a tail falls: Coulomb's in a crystal, Keldysh's in a layer.
_TAIL_POWER = {3: 1.5, 2: 3.0}
_WIDENING = (1.25, 2.0)  # a window's growth in a step. With more, flat bands bring too many points.
_WIDEST_TAIL = 0.25  # of the binding energy: beyond it the extrapolation is not to be trusted
_MOST_GRIDS = 14


@dataclass(frozen=True, eq=False)
class Trial:
    """The lowest levels on one patch, with the `lowering_s` by the rest of the zone taken off."""

    window: float
    points: int
    zone: int  # the points of the whole grid
    energy_s: Array
    lowering_s: Array
    resolved_s: Array


@dataclass(frozen=True, eq=False)
class Refined:
    """The patches that a search has tried, and the estimated error of each level."""

    trials: list[Trial]
    trial_s: Array  # the trial that each level is taken from
    error_s: Array


def refine(
    solve: Callable[[int, float], Trial],
    window: float,
    gap: float,
    accuracy: float,
    dimension: int,
    most_points: int,
) -> Refined:
    """Refine the grid and adapt the window until each level has converged to the `accuracy`.

    `solve` takes the number of a grid, from 0, and a window. The search also ends when a patch
    would need more than about `most_points`. The errors are estimates.
    """
    trials = [solve(0, window)]
    count = len(trials[0].energy_s)
    trial_s = np.zeros(count, int)
    error_s = np.full(count, np.inf)
    open_s = np.ones(count, bool)
    coarser: Trial | None = None

    def wanted(trial: Trial) -> float:
        """The factor on its window that the open levels ask for, with a margin."""
        return float((1.15 * _need(trial, open_s, gap, accuracy)) ** (1 / _TAIL_POWER[dimension]))

    def affordable(trial: Trial) -> float:
        return float((most_points / trial.points) ** (2 / dimension))

    for grid in range(_MOST_GRIDS):
        last = trials[-1]
        while _need(last, open_s, gap, accuracy) > 1 and last.points < last.zone:
            factor = min(np.clip(wanted(last), *_WIDENING), affordable(last))
            if factor < 1.15:
                break
            last = solve(grid, last.window * factor)
            trials.append(last)

        trial_s[open_s] = len(trials) - 1
        if coarser is not None:
            error_s[open_s] = _errors(coarser, last, gap)[open_s]
            done_s = (error_s <= accuracy) & (last.resolved_s | (np.arange(count) > 0))
            # Levels are told apart by their order alone, so those above an open one stay open.
            open_s &= ~np.logical_and.accumulate(done_s | ~open_s)
        if not open_s.any() or grid == _MOST_GRIDS - 1:
            break

        # The same window if the open levels need it, and never fewer points.
        factor = min(wanted(last), 1.0)
        room = affordable(last) / FINER**2
        if coarser is not None and factor > 1.3 * room:
            break
        coarser = last
        trials.append(solve(grid + 1, last.window * max(min(factor, room), 1 / FINER**2)))
    return Refined(trials, trial_s, error_s)


def _need(trial: Trial, open_s: Array, gap: float, accuracy: float) -> float:
    """By what factor the largest tail of an open level is too large."""
    by_accuracy = _TAIL_SHARE * accuracy / TAIL_ERROR
    allowed_s = np.minimum(by_accuracy, _WIDEST_TAIL * np.maximum(gap - trial.energy_s, accuracy))
    return float((trial.lowering_s / allowed_s)[open_s].max())


def _errors(coarser: Trial, finer: Trial, gap: float) -> Array:
    """Estimate the error of each level of the finer trial, from its grid and from its tail.

    The error of the grid falls very fast once it resolves a level, and until then as its step. None
    of the lowest levels truly lies above the gap, since the series of bound ones has no end.
    """
    change_s = abs(finer.energy_s - coarser.energy_s)
    binding_s = gap - finer.energy_s
    unresolved_s = np.maximum(change_s / (FINER - 1), abs(binding_s) / 3 - np.minimum(binding_s, 0))
    return np.where(finer.resolved_s, change_s, unresolved_s) + TAIL_ERROR * finer.lowering_s
