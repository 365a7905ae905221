"""What the screening stage is asked for."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array


@dataclass(frozen=True)
class Frequencies:
    """Frequencies besides zero. With real ones, all are computed in the leading static eigenvectors."""

    imaginary: tuple[float, ...] = ()
    step: float = 0.0  # of the real grid, and its distance from the real axis
    reals: int = 0
    threshold: float = 0.0  # the smallest eigenvalue of the static -√v χ √v to keep
    rank: int | None = None  # or the number of eigenvectors

    @property
    def real(self) -> Array:
        return self.step * np.arange(self.reals)

    @property
    def points(self) -> Array:
        """All of them in the complex plane, in the order of storage."""
        return np.concatenate([1j * np.array(self.imaginary), self.real + 1j * self.step])


@dataclass(frozen=True)
class ScreeningSettings:
    cutoff: float
    frequencies: Frequencies = Frequencies()
    direction: tuple[float, ...] | None = None  # of q → 0, in reciprocal-lattice coordinates
