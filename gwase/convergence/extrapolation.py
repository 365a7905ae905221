"""The limit of a series of results whose error falls as the inverse of a size, or faster."""

from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array

UNKNOWN = np.inf
NOT_CANCELLING = 0.1  # the share of what two levels lack that may remain in their gap


@dataclass(frozen=True)
class Law:
    """How a series approaches its limit, in shares of its tail.

    The tail is what remains to be gained if the error goes as 1/size. The share `gained` is added
    to the last value, and the share `doubted` is the least error of that.
    """

    gained: float
    doubted: float


INVERSE = Law(gained=1.0, doubted=0.25)
# Pseudized states have nothing beyond some wave vector, so a series in the basis ends sooner than
# 1/N says. Where is not known beforehand: between a tenth of the tail and all of it remains.
SATURATING = Law(gained=0.6, doubted=0.5)


@dataclass(frozen=True)
class Limit:
    """The extrapolated values of a series, their errors, and whether the series was smooth."""

    value_g: Array
    error_g: Array
    smooth: bool

    def between_levels_lacking(self, beyond_g: Array) -> "Limit":
        """Return the limit with a wider error, for gaps whose levels may still move by `beyond_g`.

        A gap between tight states can stand still over several bases, while both levels sink by
        an eV, and then move again.
        """
        return replace(self, error_g=np.hypot(self.error_g, NOT_CANCELLING * beyond_g))


def extrapolate(size_r: Array, value_rg: Array, noise: float, law: Law = INVERSE) -> Limit:
    """Extrapolate the values of the runs r to infinite size, from the last two.

    The error is how far the last run has moved the limit, or the doubted share of the tail if that
    is more. One value is taken as it is, with an unknown error. Two say nothing about the law, so
    the whole step to the limit is the error. A series is not smooth if its last step is over
    `noise` and clearly larger than the one before.
    """
    if len(size_r) == 1:
        return Limit(value_rg[0], np.full_like(value_rg[0], UNKNOWN), True)
    step_rg = np.diff(value_rg, axis=0)
    tail_rg = step_rg * (size_r[:-1] / np.diff(size_r))[:, None]
    limit_rg = value_rg[1:] + law.gained * tail_rg
    tail_g = abs(tail_rg[-1])
    if len(size_r) == 2:
        return Limit(limit_rg[-1], np.maximum(tail_g, abs(step_rg[-1])), True)
    smooth = not ((abs(step_rg[-1]) > noise) & (abs(step_rg[-1]) > 1.2 * abs(step_rg[-2]))).any()
    error_g = np.maximum(abs(limit_rg[-1] - limit_rg[-2]), law.doubted * tail_g)
    return Limit(limit_rg[-1], error_g if smooth else error_g + tail_g, smooth)
