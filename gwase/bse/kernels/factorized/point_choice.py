"""Choosing sampling points by orthogonal least squares, for several fits that must share them.

Chen, Billings and Luo, Int. J. Control 50, 1873 (1989).
"""

import numpy as np

from gwase.arrays import Array
from gwase.kernels.one_pass import less_outer_product


class Regression:
    """The fit of targets [sample, G] by chosen columns of values [sample, point], as it grows."""

    def __init__(self, value_xr: Array, target_xG: Array, most: int) -> None:
        self._value_xr = value_xr
        self._target_xG = target_xG
        # What the chosen columns leave: of each column's norm, and of its overlap with the targets.
        self._norm_r = np.square(np.linalg.norm(value_xr, axis=0)).astype(float)
        self._shared_rG = (target_xG.conj().T @ value_xr).conj().T.copy()
        self._square_r = np.square(np.linalg.norm(self._shared_rG, axis=1))
        self._rounding_r = 1e-5 * self._norm_r + 1e-9 * self._norm_r.max()
        self._basis_mx = np.zeros((most, len(value_xr)), value_xr.dtype)
        self._count = 0
        self._total = self._left = float(np.linalg.norm(target_xG)) ** 2

    @property
    def square_error(self) -> float:
        """The relative square error to expect on other samples, by generalised cross-validation."""
        return max(self._left, 0) / self._total / (1 - self._count / len(self._value_xr)) ** 2

    def gains(self) -> Array:
        """By how much each column would lower the relative square error."""
        norm_r = np.where(self._norm_r > self._rounding_r, self._norm_r, np.inf)
        return self._square_r / norm_r / self._total

    def add(self, point: int) -> None:
        """Add the column of one point to the fit, unless the chosen ones span it already."""
        if self._norm_r[point] <= self._rounding_r[point]:
            return
        new_x = self._value_xr[:, point]
        old_mx = self._basis_mx[: self._count]
        for _ in range(2):
            new_x = new_x - (old_mx @ new_x.conj()).conj() @ old_mx
        new_x = new_x / np.linalg.norm(new_x)
        self._basis_mx[self._count] = new_x
        self._count += 1
        along_r = new_x.conj() @ self._value_xr
        along_G = new_x.conj() @ self._target_xG
        self._square_r = less_outer_product(self._shared_rG, along_r.conj(), along_G)
        self._norm_r -= abs(along_r) ** 2
        self._norm_r[point] = 0
        self._left -= float(np.linalg.norm(along_G)) ** 2


def error_of(regressions: list[Regression]) -> float:
    """Return the root mean square of the relative errors of several fits."""
    return float(np.sqrt(np.mean([regression.square_error for regression in regressions])))


def add_points(regressions: list[Regression], goal: float, most: int) -> list[int]:
    """Add the point that gains most in all fits together, until their error meets the `goal`.

    Return the points that were added, of which there are at `most` so many.
    """
    added: list[int] = []
    while len(added) < most and error_of(regressions) > goal:
        gain_r = np.sum([regression.gains() for regression in regressions], axis=0)
        if not gain_r.any():
            break
        added.append(int(gain_r.argmax()))
        for regression in regressions:
            regression.add(added[-1])
    return added
