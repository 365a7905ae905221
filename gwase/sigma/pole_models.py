"""Plasmon-pole models: one pole ω̃ for each element of I = 1 - ε⁻¹,

I_GG'(ω) = I_GG'(0) ω̃² / (ω̃² - ω²).
"""

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array

_STATIC = 1e6  # a pole this far up acts as no frequency dependence at all
# Weaker elements are dropped, as in BerkeleyGW.
_WEAKEST_LOSS = 1e-6
_WEAKEST_PLASMA = 1e-6 / Hartree**2


def hybertsen_louie(loss_GG: Array, vector_Gc: Array, density_GG: Array) -> Array:
    """Poles from the f-sum rule of the valence density ρ, with K = q + G:

        Ω²_GG' = 4π ρ(G - G') K̂·K̂',    Ω²/I = λ exp(iφ),    ω̃² = λ / cos φ.

    Hybertsen and Louie, Phys. Rev. B 34, 5390 (1986); the phase for crystals without inversion is
    that of Zhang et al., Phys. Rev. B 40, 3162 (1989).
    """
    length_G = np.linalg.norm(vector_Gc, axis=1)
    unit_Gc = vector_Gc / np.where(length_G < 1e-9, np.inf, length_G)[:, None]
    cosine_GG = unit_Gc @ unit_Gc.T
    np.fill_diagonal(cosine_GG, 1)
    plasma_GG = 4 * np.pi * density_GG * cosine_GG
    kept_GG = (abs(loss_GG) >= _WEAKEST_LOSS) & (abs(plasma_GG) >= _WEAKEST_PLASMA)
    return _poles(abs(plasma_GG) ** 2, (plasma_GG * loss_GG.conj()).real, kept_GG)


def godby_needs(loss_GG: Array, imaginary_GG: Array, frequency: float) -> Array:
    """Poles through I at zero and at one imaginary frequency iω:

        ω̃² = Re[ω² I(iω) / (I(0) - I(iω))].

    Godby and Needs, Phys. Rev. Lett. 62, 1169 (1989).
    """
    drop_GG = loss_GG.astype(complex) - imaginary_GG
    numerator_GG = frequency**2 * (imaginary_GG * drop_GG.conj()).real
    return _poles(numerator_GG, abs(drop_GG) ** 2, abs(loss_GG) >= _WEAKEST_LOSS)


def _poles(numerator_GG: Array, denominator_GG: Array, kept_GG: Array) -> Array:
    """The root of a ratio. It is static where that is negative, and 0 drops an element."""
    square_GG = np.full(kept_GG.shape, -1.0)
    np.divide(numerator_GG, denominator_GG, out=square_GG, where=denominator_GG != 0)
    return np.sqrt(np.where(square_GG > 0, np.minimum(square_GG, _STATIC**2), _STATIC**2)) * kept_GG
