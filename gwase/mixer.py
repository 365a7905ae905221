"""Pulay's mixing, Chem. Phys. Lett. 73, 393 (1980), which finds the fixed point of an iteration."""

from collections import deque

import numpy as np

from gwase.arrays import Array

_HISTORY = 12


class Mixer:
    """`step_x` multiplies the residual, and `metric_x` weighs it in a fit."""

    def __init__(self, step_x: Array, metric_x: Array, history: int = _HISTORY) -> None:
        self._step_x = step_x
        self._metric_x = metric_x
        self._history: deque[tuple[Array, Array]] = deque(maxlen=history)

    def forget(self) -> None:
        self._history.clear()

    def extended(self, step_x: Array, metric_x: Array) -> "Mixer":
        """For longer vectors."""
        return Mixer(np.append(self._step_x, step_x), np.append(self._metric_x, metric_x))

    def __call__(self, input_x: Array, output_x: Array) -> Array:
        """The next input."""
        self._history.append((input_x, output_x - input_x))
        return self.extrapolated()

    def extrapolated(self, stiffness_x: Array | float = 0.0, depth: int = _HISTORY) -> Array:
        """From the last `depth` steps, as if springs held the vector to its last input."""
        input_x, residual_x = self._history[-1]
        if len(self._history) > 1:
            recent = list(self._history)[-depth:]
            input_hx, residual_hx = (np.diff(series, axis=0) for series in zip(*recent))
            residual_hx -= stiffness_x * input_hx
            change_hx = (residual_hx * self._metric_x).view(float)
            scale_h = 1 / np.maximum(np.linalg.norm(change_hx, axis=1), 1e-150)
            gram_hh = change_hx @ change_hx.T * np.outer(scale_h, scale_h)
            right_h = scale_h * (change_hx @ (residual_x * self._metric_x).view(float))
            weight_h = scale_h * np.linalg.lstsq(gram_hh, right_h, rcond=1e-10)[0]
            input_x = input_x - weight_h @ input_hx
            residual_x = residual_x - weight_h @ residual_hx
        return input_x + self._step_x * residual_x
