"""What the screening stage is asked for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array

# Beyond the plasmons W is smooth. So there the step of the real grid, and its distance from the
# axis, grow by the factor e in so many points. Only the levels of deep shells reach that far.
_EVEN_UP_TO = 32 / Hartree
_STRETCH = 16


class Frequencies(NamedTuple):
    """The frequencies other than zero at which the screening is computed.

    `reals` is the number of real ones. If there are any, the matrices at all these frequencies are
    computed in the leading eigenvectors of the static response.
    """

    imaginary: tuple[float, ...] = ()
    step: float = 0.0  # of the real grid, and its distance from the real axis
    reals: int = 0
    threshold: float = 0.0  # the smallest eigenvalue of the static -√v χ √v to keep
    rank: int | None = None  # or the number of eigenvectors

    @property
    def points(self) -> Array:
        """The frequencies in the complex plane, in the order of storage: imaginary, then real."""
        beyond_w = np.maximum(np.arange(self.reals) - self.even, 0) / _STRETCH
        growth_w = np.exp(beyond_w)
        real_w = np.minimum(np.arange(self.reals), self.even) + _STRETCH * (growth_w - 1)
        return np.concatenate([1j * np.array(self.imaginary), self.step * (real_w + 1j * growth_w)])

    @property
    def even(self) -> int:
        """The number of the last real frequency up to which the steps are all the same."""
        return int(_EVEN_UP_TO / (self.step or np.inf)) + 4

    def position(self, real_x: Array) -> Array:
        """The place of any frequencies on the real grid, as a fractional index."""
        steps_x = real_x / self.step
        beyond_x = np.maximum(steps_x - self.even, 0)
        return steps_x - beyond_x + _STRETCH * np.log1p(beyond_x / _STRETCH)


class SignedFrequencies(Frequencies):
    """The frequencies followed by their negatives, since without time reversal W(-z) ≠ W(z)."""

    @property
    def points(self) -> Array:
        return np.concatenate([super().points, -super().points])


STATIC = Frequencies()


@dataclass(frozen=True)
class ScreeningSettings:
    """The cutoff on |q + G|²/2 of the dielectric matrix, its frequencies, and its limit q → 0."""

    cutoff: float
    frequencies: Frequencies = STATIC
    direction: tuple[float, ...] | None = None  # of q → 0, in reciprocal-lattice coordinates
