"""Pulay's density mixing, Chem. Phys. Lett. 73, 393 (1980), with a model of the screening."""

from collections import deque

import numpy as np

from gwase.arrays import Array

_HISTORY = 12
_SCREENING_VECTOR = 0.8  # 1/bohr


class Mixer:
    def __init__(self, square_G: Array, smeared: bool) -> None:
        """Long waves are damped as a metal screens them if there is smearing, else less."""
        x_G = square_G / _SCREENING_VECTOR**2
        self._step_G = 0.8 * ((0.01 if smeared else 0.15) + x_G) / (1 + x_G)
        self._metric_G = np.sqrt(1 + 8 / np.maximum(x_G, 0.05))
        self._history: deque[tuple[Array, Array]] = deque(maxlen=_HISTORY)

    def __call__(self, input_G: Array, output_G: Array) -> Array:
        """The next input density."""
        residual_G = output_G - input_G
        self._history.append((input_G, residual_G))
        if len(self._history) > 1:
            input_hG, residual_hG = (np.diff(series, axis=0) for series in zip(*self._history))
            change_hG = (residual_hG * self._metric_G).view(float)
            scale_h = 1 / np.maximum(np.linalg.norm(change_hG, axis=1), 1e-150)
            gram_hh = change_hG @ change_hG.T * np.outer(scale_h, scale_h)
            right_h = scale_h * (change_hG @ (residual_G * self._metric_G).view(float))
            weight_h = scale_h * np.linalg.lstsq(gram_hh, right_h, rcond=1e-10)[0]
            input_G = input_G - weight_h @ input_hG
            residual_G = residual_G - weight_h @ residual_hG
        return input_G + self._step_G * residual_G
