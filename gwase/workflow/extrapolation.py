"""The limit of a series of results whose error falls as the inverse of a size."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array

UNKNOWN = np.inf


@dataclass(frozen=True)
class Limit:
    value_g: Array
    error_g: Array
    smooth: bool


def extrapolate(size_r: Array, value_rg: Array, noise: float) -> Limit:
    """From the last two values. The error is how far they move the limit, and how far that lies.

    One value is taken as it is, with an unknown error. Two say nothing about the law, so the whole
    step to the limit is the error. A series is not smooth if its last step is over `noise` and
    larger than the one before.
    """
    if len(size_r) == 1:
        return Limit(value_rg[0], np.full_like(value_rg[0], UNKNOWN), True)
    step_rg = np.diff(value_rg, axis=0)
    limit_rg = value_rg[1:] + step_rg * (size_r[:-1] / np.diff(size_r))[:, None]
    tail_g = abs(limit_rg[-1] - value_rg[-1])
    if len(size_r) == 2:
        return Limit(limit_rg[-1], np.maximum(tail_g, abs(step_rg[-1])), True)
    smooth = not ((abs(step_rg[-1]) > noise) & (abs(step_rg[-1]) > 1.2 * abs(step_rg[-2]))).any()
    error_g = np.maximum(abs(limit_rg[-1] - limit_rg[-2]), tail_g / 4)
    return Limit(limit_rg[-1], error_g if smooth else error_g + tail_g, smooth)
