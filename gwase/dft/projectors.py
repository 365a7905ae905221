"""The non-local and spin-orbit part of the ionic potential, Σ |β⟩ D ⟨β|."""

from math import factorial

import numpy as np
from scipy.linalg import block_diag

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry import PAULI
from gwase.pseudo.potential import Channel, Potential


class Projectors:
    """`coupling` is D over (projector, spinor). Scalar states get its spin average: the same D without L·S."""

    def __init__(self, crystal: Crystal, potentials: dict[str, Potential], cutoff: float, spinors: int) -> None:
        self.crystal = crystal
        self._shapes = {
            symbol: [(c.l, potential.form_factors(c, np.sqrt(2 * cutoff))) for c in potential.channels]
            for symbol, potential in potentials.items()
        }
        channels = [(a, c) for a, symbol in enumerate(crystal.symbols) for c in potentials[symbol].channels]
        self.atom_p = np.array([a for a, c in channels for _ in range(len(c.h_ij) * (2 * c.l + 1))], int)
        empty = np.zeros((0, 0), complex)
        self.spin_orbit = block_diag(empty, *(_spin_orbit(c, spinors) for _, c in channels))
        scalar = block_diag(empty, *(np.kron(c.h_ij, np.eye((2 * c.l + 1) * spinors)) for _, c in channels))
        self.coupling = scalar + self.spin_orbit

    def at(self, vector_Gi: Array, gradient: bool = False) -> Array:
        """β[G, p] at the wave vectors k + G, or its gradient [c, G, p] with respect to k.

        The gradient leaves out the atoms' phases, whose part cancels between |β⟩ and ⟨β|.
        """
        vector_Gc = vector_Gi @ self.crystal.reciprocal
        length_G = np.linalg.norm(vector_Gc, axis=1)
        direction_cG = vector_Gc.T / np.maximum(length_G, 1e-12)
        harmonics = {l: solid_harmonics(l, vector_Gc) for shapes in self._shapes.values() for l, _ in shapes}
        lead = (3, len(length_G)) if gradient else (len(length_G),)
        centred = {}
        for symbol, shapes in self._shapes.items():
            parts = [np.zeros((*lead, 0))]
            for l, spline in shapes:
                radial_Gi = spline(length_G)[:, :, None]
                part = radial_Gi * harmonics[l][:, None]
                if gradient:
                    part = direction_cG[..., None, None] * (spline(length_G, 1)[:, :, None] * harmonics[l][:, None])
                    part += radial_Gi * solid_harmonic_gradients(l, vector_Gc)[:, :, None]
                parts.append(part.reshape(*lead, -1))
            centred[symbol] = np.concatenate(parts, axis=-1)
        phase_Ga = np.exp(-2j * np.pi * vector_Gi @ self.crystal.position_ai.T) / np.sqrt(self.crystal.volume)
        return np.concatenate([centred[s] * phase_Ga[:, a, None] for a, s in enumerate(self.crystal.symbols)], -1)


def project(beta_Gp: Array, coeff_Gsn: Array) -> Array:
    """⟨β|ψ⟩[(p, s), n]."""
    size, spinors, count = coeff_Gsn.shape
    return (beta_Gp.conj().T @ coeff_Gsn.reshape(size, -1)).reshape(beta_Gp.shape[1] * spinors, count)


def _spin_orbit(channel: Channel, spinors: int) -> Array:
    l, m = channel.l, np.arange(-channel.l, channel.l + 1)
    if spinors == 1:
        return np.kron(channel.k_ij, np.zeros((len(m), len(m))))
    raising = np.diag(np.sqrt(l * (l + 1) - m[:-1] * (m[:-1] + 1)), -1)
    momentum = ((raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m))
    return np.kron(channel.k_ij, sum(np.kron(component, pauli / 2) for component, pauli in zip(momentum, PAULI)))


def _monomials(l: int, orders: range, vector_Gc: Array) -> Array:
    """T_lm = Σ a^p b^q z^s / (p! q! s!) over p - q = m and p + q + s = l, with a, b = (∓x - iy)/2."""
    x, y, z = vector_Gc.T
    a, b = (-x - 1j * y) / 2, (x - 1j * y) / 2
    sum_Gm = np.zeros((len(x), len(orders)), complex)
    for p in range(l + 1):
        for q in range(l + 1 - p):
            term = a**p * b**q * z ** (l - p - q) / (factorial(p) * factorial(q) * factorial(l - p - q))
            sum_Gm[:, orders.index(p - q)] += term
    return sum_Gm


def _norms(l: int) -> Array:
    return np.sqrt([(2 * l + 1) / (4 * np.pi) * factorial(l + m) * factorial(l - m) for m in range(-l, l + 1)])


def solid_harmonics(l: int, vector_Gc: Array) -> Array:
    """K^l Y_lm(K)[G, m], with the Condon-Shortley phase."""
    return _monomials(l, range(-l, l + 1), vector_Gc) * _norms(l)


def solid_harmonic_gradients(l: int, vector_Gc: Array) -> Array:
    """The derivatives of T_lm by a, z and b are T_(l-1) of order m - 1, m and m + 1."""
    lower_Gm = _monomials(l - 1, range(-l - 1, l + 2), vector_Gc)
    by_a, by_z, by_b = lower_Gm[:, :-2], lower_Gm[:, 1:-1], lower_Gm[:, 2:]
    return np.array([(by_b - by_a) / 2, -0.5j * (by_a + by_b), by_z]) * _norms(l)
