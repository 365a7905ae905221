"""Solid harmonics, as polynomials that are regular at K = 0, with their gradients and rotations."""

from math import factorial

import numpy as np

from gwase.arrays import Array
from gwase.crystal.symmetry.operations import Operation


def _monomials(l: int, orders: range, vector_Gc: Array) -> Array:
    """T_lm = Σ a^p b^q z^s / (p! q! s!) over p - q = m and p + q + s = l.

    Here a = (-x - iy)/2 and b = (x - iy)/2.
    """
    x, y, z = vector_Gc.T
    a_pG, b_pG, z_pG = (_scaled_powers(u_G, l) for u_G in ((-x - 1j * y) / 2, (x - 1j * y) / 2, z))
    sum_mG = np.zeros((len(orders), len(x)), complex)
    for p in range(l + 1):
        for q in range(l + 1 - p):
            sum_mG[orders.index(p - q)] += a_pG[p] * b_pG[q] * z_pG[l - p - q]
    return np.ascontiguousarray(sum_mG.T)


def _scaled_powers(value_G: Array, highest: int) -> list[Array | float]:
    """Return value^p / p! for p from 0 to `highest`."""
    power_pG: list[Array | float] = [1.0]
    for p in range(1, highest + 1):
        power_pG.append(power_pG[-1] * (value_G * (1 / p)))
    return power_pG


def _norms(l: int) -> Array:
    return np.sqrt(
        [(2 * l + 1) / (4 * np.pi) * factorial(l + m) * factorial(l - m) for m in range(-l, l + 1)]
    )


def solid_harmonics(l: int, vector_Gc: Array) -> Array:
    """Return K^l Y_lm(K) as [G, m], with the Condon-Shortley phase."""
    return _monomials(l, range(-l, l + 1), vector_Gc) * _norms(l)


def solid_harmonic_gradients(l: int, vector_Gc: Array) -> Array:
    """Return the gradients of the solid harmonics as [c, G, m].

    The derivatives of the T_lm of `_monomials` by a, z and b are T_(l-1) of order m - 1, m and m +
    1.
    """
    lower_Gm = _monomials(l - 1, range(-l - 1, l + 2), vector_Gc)
    by_a = lower_Gm[:, :-2]
    by_z = lower_Gm[:, 1:-1]
    by_b = lower_Gm[:, 2:]
    return np.array([(by_b - by_a) / 2, -0.5j * (by_a + by_b), by_z]) * _norms(l)


def harmonic_rotation(op: Operation, l: int) -> Array:
    """Return the matrix that takes the ⟨Y_lm|ψ⟩ of a state to those of its image under `op`.

    For an antiunitary operation it acts on their conjugates.
    """
    vector_jc = np.random.default_rng(0).standard_normal((16, 3))
    before_jm = solid_harmonics(l, vector_jc)
    after_jm = solid_harmonics(l, vector_jc @ op.cartesian.T).conj()
    before_jm = before_jm if op.antiunitary else before_jm.conj()
    return np.linalg.lstsq(before_jm, after_jm, rcond=None)[0].T


def turned_matrix(density_PP: Array, action_PP: Array, antiunitary: bool) -> Array:
    """Return the image of a density matrix under an operation, given its action on amplitudes."""
    return action_PP @ (density_PP.conj() if antiunitary else density_PP) @ action_PP.conj().T
