"""Filled and empty levels that trade places again and again, so that no density can settle."""

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.errors import ConvergenceError, GwaseError

_SWAPS = 4  # so many swaps at one k-point, without progress, end the iteration
_LASTING = 15  # iterations with the overlap of a metal. Most have converged or crossed by then.
_SETTLED = 1e-3  # the residual above which a healthy run has swaps too
_STALLED = 0.1  # the residual has not fallen below this share of its best before those swaps


class BandsOverlap(GwaseError):
    """Raised when the bands show a metal, and it was given no smearing."""

    @classmethod
    def by(cls, overlap: float) -> "BandsOverlap":
        return cls(
            f"Filled and empty bands overlap by {overlap * Hartree:.2f} eV, so this is a metal. "
            "Leave out smearing, or set it, e.g. to 0.1. A magnet that should have a gap "
            "needs a U in hubbard, or a larger one."
        )


class LevelsCross(ConvergenceError):
    """Raised when a filled and an empty level keep trading places at the irreducible `point`."""

    point: int


def swapped(before_n: Array, after_m: Array, overlap_nm: Array) -> bool:
    """Whether the density matrices Σ f |ψ⟩⟨ψ| of two iterations differ by about a whole state."""
    shared = before_n @ np.square(abs(overlap_nm)) @ after_m
    return bool(before_n @ before_n + after_m @ after_m - 2 * shared > 1)


class CrossingWatch:
    """Stops an iteration that cannot converge because levels cross or overlap at the gap."""

    def __init__(self, point_pi: Array, filled: int) -> None:
        self._point_pi = point_pi
        self._filled = filled
        self._overlapping = 0
        self._residuals: list[float] = []
        self._swaps_p: list[list[int]] = [[] for _ in point_pi]

    def check(self, swapped_p: Array, residual: float) -> None:
        """Record the swaps of one iteration, and raise `LevelsCross` if they have stalled it."""
        self._residuals.append(residual)
        for p in np.flatnonzero(swapped_p * (residual < _SETTLED)).tolist():
            swaps = self._swaps_p[p]
            swaps.append(len(self._residuals) - 1)
            if len(swaps) >= _SWAPS and self._has_stalled(swaps[-_SWAPS]):
                raise self._error(p)

    def check_overlap(self, overlap: float, limit: float) -> None:
        """Raise `BandsOverlap` once the overlap has exceeded the `limit` for many iterations.

        It is called after each iteration without a smearing, which a metal may never finish. If
        levels have traded places more than once meanwhile, the overlap may be their doing.
        """
        self._overlapping = self._overlapping + 1 if overlap > limit else 0
        if self._overlapping >= _LASTING:
            count_p = [len(swaps) for swaps in self._swaps_p]
            if max(count_p) > 1:
                raise self._error(int(np.argmax(count_p)))
            raise BandsOverlap.by(overlap)

    def _has_stalled(self, since: int) -> bool:
        return min(self._residuals[since + 1 :]) > _STALLED * min(self._residuals[: since + 1])

    def _error(self, p: int) -> LevelsCross:
        k = ", ".join(f"{x + 0.0:g}" for x in self._point_pi[p].round(4))
        error = LevelsCross(
            f"The density cannot converge on this grid: bands {self._filled - 1} and "
            f"{self._filled} cross at the gap at k = ({k}), and trade their electrons from one "
            "iteration to the next. Give that point less weight with a finer or a shifted grid, "
            "leave kpts open, or use smearing=0.1 if this is a metal."
        )
        error.point = p
        return error
