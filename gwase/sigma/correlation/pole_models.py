"""Plasmon-pole models: one pole ω̃ for each element of I = 1 - ε⁻¹,

I_GG'(ω) = I_GG'(0) ω̃² / (ω̃² - ω²).

A negative ω̃² counts as static. So an element whose ω̃² passes through zero jumps from nothing to its
whole strength, and Σ with it. Each model has a rule against that, unless it is wanted as published.
"""

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array

_STATIC = 1e6  # a pole this far up acts as no frequency dependence at all
# Weaker elements are dropped, as in BerkeleyGW.
_WEAKEST = 1e-6
_WEAKEST_PLASMA = 1e-6 / Hartree**2
_LOWEST_SQUARE = 0.015  # of λ over the squared plasma frequency: a pole at 2 eV in a semiconductor
_FLOOR = 0.45  # of the lowest pole on the diagonal


def hybertsen_louie(
    induced_GG: Array, vector_Gc: Array, density_GG: Array, as_published: bool
) -> Array:
    """Poles from the f-sum rule of the valence density ρ, with K = q + G:

        Ω²_GG' = 4π ρ(G - G') K̂·K̂',    Ω²/I = λ exp(iφ),    ω̃² = λ / cos φ.

    Hybertsen and Louie, Phys. Rev. B 34, 5390 (1986); the phase for crystals without inversion is
    that of Zhang et al., Phys. Rev. B 40, 3162 (1989).

    Where symmetry makes Ω² vanish, the element is dropped. The slightest strain gives it a small λ
    and either sign of cos φ, of which one would make it static. So all with a small λ are dropped.
    """
    length_G = np.linalg.norm(vector_Gc, axis=1)
    unit_Gc = vector_Gc / np.where(length_G < 1e-9, np.inf, length_G)[:, None]
    cosine_GG = unit_Gc @ unit_Gc.T
    np.fill_diagonal(cosine_GG, 1)
    plasma_GG = 4 * np.pi * density_GG * cosine_GG
    kept_GG = (abs(induced_GG) >= _WEAKEST) & (abs(plasma_GG) >= _WEAKEST_PLASMA)
    if not as_published:
        root_G = np.sqrt(abs(plasma_GG.diagonal()))
        kept_GG &= abs(plasma_GG) >= _LOWEST_SQUARE * np.outer(root_G, root_G) * abs(induced_GG)
    return _poles(abs(plasma_GG) ** 2, (plasma_GG * induced_GG.conj()).real, kept_GG)


def godby_needs(
    induced_GG: Array, imaginary_GG: Array, frequency: float, as_published: bool
) -> Array:
    """Poles through I at zero and at one imaginary frequency iω:

        ω̃² = Re[ω² I(iω) / (I(0) - I(iω))].

    Godby and Needs, Phys. Rev. Lett. 62, 1169 (1989).

    A pole far below those of the diagonal is no excitation, but comes from an I(iω) that is about
    to change its sign. It is mirrored at a floor, ω̃ → floor²/ω̃, so that it becomes static without
    a jump, and leaves no false resonance near the gap.
    """
    drop_GG = induced_GG.astype(complex) - imaginary_GG
    numerator_GG = frequency**2 * (imaginary_GG * drop_GG.conj()).real
    pole_GG = _poles(numerator_GG, abs(drop_GG) ** 2, abs(induced_GG) >= _WEAKEST)
    if as_published:
        return pole_GG
    lowest = pole_GG.diagonal().min(where=pole_GG.diagonal() > 0, initial=_STATIC)
    low_GG = (pole_GG > 0) & (pole_GG < _FLOOR * lowest)
    pole_GG[low_GG] = np.minimum((_FLOOR * lowest) ** 2 / pole_GG[low_GG], _STATIC)
    return pole_GG


def _poles(numerator_GG: Array, denominator_GG: Array, kept_GG: Array) -> Array:
    """The poles ω̃ from ω̃² = numerator/denominator, and 0 for the elements that are not kept.

    An element whose ω̃² is not positive becomes static.
    """
    square_GG = np.full(kept_GG.shape, -1.0)
    np.divide(numerator_GG, denominator_GG, out=square_GG, where=denominator_GG != 0)
    return np.sqrt(np.where(square_GG > 0, np.minimum(square_GG, _STATIC**2), _STATIC**2)) * kept_GG
