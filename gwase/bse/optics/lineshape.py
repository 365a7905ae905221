"""Broadened sums of oscillators, with real and imaginary parts that obey Kramers-Kronig."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.special import wofz

from gwase.arrays import Array

SHAPES = ("gaussian", "lorentzian")
_MOST_POLES = 5000  # more are first gathered on a grid
_BINS_PER_WIDTH = 40


@dataclass(frozen=True)
class Line:
    """The shape of a broadened line, which is one of `SHAPES`.

    `width` is a Gaussian's standard deviation, or a Lorentzian's half-width at half maximum.
    """

    width: float
    shape: str

    def __call__(self, x: Array) -> Array:
        """Return -1/(x + i0), convolved with the shape."""
        if self.shape == "lorentzian":
            return -1 / (x + 1j * self.width)
        return 1j * np.sqrt(np.pi / 2) / self.width * wofz(x / (np.sqrt(2) * self.width))

    def broadened(self, pole_s: Array, strength_s: Array, energy_w: Array) -> Array:
        """Return Σ_s strength [1/(Ω - ω - i0) + 1/(Ω + ω + i0)] as [w, ...], broadened."""
        return self._summed(pole_s, strength_s, energy_w, 1)

    def odd(self, pole_s: Array, strength_s: Array, energy_w: Array) -> Array:
        """Return the sum of `broadened` with its second term subtracted, for the gyrotropic ε."""
        return self._summed(pole_s, strength_s, energy_w, -1)

    def _summed(self, pole_s: Array, strength_s: Array, energy_w: Array, sign: int) -> Array:
        if len(pole_s) > _MOST_POLES:
            pole_s, strength_s = binned(pole_s, strength_s, self.width / _BINS_PER_WIDTH)
        blocks = np.array_split(energy_w[:, None], 1 + len(energy_w) * len(pole_s) // 10**6)
        parts = [
            np.tensordot(self(w - pole_s) - sign * self(w + pole_s), strength_s, 1) for w in blocks
        ]
        return np.concatenate(parts)


def binned(pole_s: Array, strength_s: Array, step: float) -> tuple[Array, Array]:
    """Gather poles on a grid with this `step`, each shared between its two nearest nodes."""
    lower_s, share_s = np.divmod(pole_s / step, 1)
    nodes, position = np.unique(np.append(lower_s, lower_s + 1), return_inverse=True)
    places = (position, np.tile(np.arange(len(pole_s)), 2))
    sharing = scipy.sparse.csr_array((np.append(1 - share_s, share_s), places))
    shared = sharing @ strength_s.reshape(len(pole_s), -1)
    return nodes * step, shared.reshape(-1, *strength_s.shape[1:])
