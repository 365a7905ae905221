"""Broadened sums of oscillators, with real and imaginary parts that obey Kramers-Kronig."""

import numpy as np
import scipy.sparse
from scipy.special import wofz

from gwase.arrays import Array

SHAPES = ("gaussian", "lorentzian")
_BINS_PER_WIDTH = 40


def broadened(pole_s: Array, strength_s: Array, energy_w: Array, width: float, shape: str) -> Array:
    """Σ_s strength [1/(Ω - ω - i0) + 1/(Ω + ω + i0)] as [w, ...], folded with the line shape.

    `width` is the standard deviation of a Gaussian, or the half-width at half maximum of a Lorentzian.
    """
    if len(pole_s) > 5000:
        pole_s, strength_s = _binned(pole_s, strength_s, width / _BINS_PER_WIDTH)

    def line(x: Array) -> Array:
        if shape == "lorentzian":
            return -1 / (x + 1j * width)
        return 1j * np.sqrt(np.pi / 2) / width * wofz(x / (np.sqrt(2) * width))

    blocks = np.array_split(energy_w[:, None], 1 + len(energy_w) * len(pole_s) // 10**6)
    return np.concatenate([np.tensordot(line(w - pole_s) - line(w + pole_s), strength_s, 1) for w in blocks])


def _binned(pole_s: Array, strength_s: Array, step: float) -> tuple[Array, Array]:
    """Each pole shared between the two nearest nodes of a fine grid."""
    lower_s, share_s = np.divmod(pole_s / step, 1)
    nodes, position = np.unique(np.append(lower_s, lower_s + 1), return_inverse=True)
    sharing = scipy.sparse.csr_array((np.append(1 - share_s, share_s), (position, np.tile(np.arange(len(pole_s)), 2))))
    return nodes * step, (sharing @ strength_s.reshape(len(pole_s), -1)).reshape(-1, *strength_s.shape[1:])
