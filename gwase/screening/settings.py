"""What the screening stage is asked for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array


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
        real = self.step * np.arange(self.reals)
        return np.concatenate([1j * np.array(self.imaginary), real + 1j * self.step])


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
