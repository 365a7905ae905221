"""Σ_c split by its inner levels, which gives it again after all levels have moved.

With fixed states and a fixed W, each term depends on one difference of energies alone:

    Σ_c,n = Σ_m F_nm(E_n - E_m).

The sum for Z has F at two energies a step apart. One pole, for which 1/F is linear, continues it.
"""

import threading

import numpy as np

from gwase.arrays import Array
from gwase.parallel.comm import Communicator
from gwase.sigma.dyson import STEP

# A term that changes by more over one step lies among poles, and is continued as a line.
_SMOOTH = 0.15
_MOST_STEPS = 4  # beyond which nothing is continued


class PairValues:
    """The terms F[energy, outer state, star, inner band] of Σ_c for each target.

    `outer_t` is the number of outer states of each target. The inner bands are the lowest `count`,
    and then all the others as one.
    """

    def __init__(self, outer_t: list[int], stars: int, count: int) -> None:
        self.count = count
        self._value_twnpm = [np.zeros((2, outer, stars, count + 1)) for outer in outer_t]
        self._lock = threading.Lock()

    def add(self, target: int, row_n: Array, p: int, band_m: Array, value_wnm: Array) -> None:
        """Add the real terms of some outer states `row_n` with some inner bands of star p."""
        column_mb = np.minimum(band_m, self.count)[:, None] == np.arange(self.count + 1)
        value_wnb = value_wnm.real @ column_mb
        with self._lock:
            self._value_twnpm[target][:, row_n, p] += value_wnb

    def gather(self, comm: Communicator) -> None:
        """Sum the terms over the ranks."""
        self._value_twnpm = [comm.sum(x) for x in self._value_twnpm]

    def change(self, target: int, outer_n: Array, inner_pm: Array) -> Array:
        """The change of Re Σ_c if the outer levels move by `outer_n`, the inner by `inner_pm`."""
        value_npm, next_npm = self._value_twnpm[target]
        steps_npm = np.clip((outer_n[:, None, None] - inner_pm) / STEP, -_MOST_STEPS, _MOST_STEPS)
        rise_npm = next_npm - value_npm
        smooth_npm = abs(rise_npm) < _SMOOTH * abs(next_npm)
        bend_npm = smooth_npm * rise_npm / np.where(smooth_npm, next_npm, 1.0)
        line_npm = rise_npm * steps_npm
        return (line_npm * (1 - bend_npm) / (1 - bend_npm * steps_npm)).sum(axis=(1, 2))
