"""Pulay's mixing, Chem. Phys. Lett. 73, 393 (1980), and its model of how a density is screened."""

from collections import deque

import numpy as np

from gwase.arrays import Array

_HISTORY = 12
_SCREENING_VECTOR = 0.8  # 1/bohr


class Mixer:
    """For complex vectors. `step_x` multiplies the residual, and `metric_x` weighs it in a fit."""

    def __init__(self, step_x: Array, metric_x: Array, history: int = _HISTORY) -> None:
        self._step_x = step_x
        self._metric_x = metric_x
        self._history: deque[tuple[Array, Array]] = deque(maxlen=history)

    @classmethod
    def of_densities(cls, square_G: Array, smeared: bool) -> "Mixer":
        """Long waves are damped as a metal screens them if there is smearing, else less."""
        x_G = square_G / _SCREENING_VECTOR**2
        step_G = 0.8 * ((0.01 if smeared else 0.15) + x_G) / (1 + x_G)
        return cls(step_G, np.sqrt(1 + 8 / np.maximum(x_G, 0.05)))

    def __call__(self, input_x: Array, output_x: Array) -> Array:
        """The next input."""
        residual_x = output_x - input_x
        self._history.append((input_x, residual_x))
        if len(self._history) > 1:
            input_hx, residual_hx = (np.diff(series, axis=0) for series in zip(*self._history))
            change_hx = (residual_hx * self._metric_x).view(float)
            scale_h = 1 / np.maximum(np.linalg.norm(change_hx, axis=1), 1e-150)
            gram_hh = change_hx @ change_hx.T * np.outer(scale_h, scale_h)
            right_h = scale_h * (change_hx @ (residual_x * self._metric_x).view(float))
            weight_h = scale_h * np.linalg.lstsq(gram_hh, right_h, rcond=1e-10)[0]
            input_x = input_x - weight_h @ input_hx
            residual_x = residual_x - weight_h @ residual_hx
        return input_x + self._step_x * residual_x
