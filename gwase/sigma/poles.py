"""Plasmon-pole models of the screened interaction, and their compiled band sums.

A kernel gives K(x) = Σ_poles A ω̃ / (2 (x + ω̃)) with A = v - W(0). The correlation self-energy is
Σ_m ± M K(x) M*, with + and x = E - ε_m for occupied bands, and - and x = ε_m - E for empty ones.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.transform import compiled

_WINDOW = 0.5 / Hartree
_CLEAR = 1.2 * _WINDOW  # beyond this x, no pole has its window or its ramp in reach
_STATIC = 1e6  # a pole this far up acts as no frequency dependence at all
_PAIRS = 256  # per call, so that M stays in the second-level cache


class Kernel(Protocol):
    @property
    def static_GG(self) -> Array:
        """A."""
        ...

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        """M K(x) M* as [w, p], and M A M* as [p]."""
        ...

    def apply(self, pair_Gp: Array, x_p: Array, empty_p: Array) -> Array:
        """Σ_G M(G) K_GG'(x) as [G', p], for the Hermitian part of K."""
        ...

    def flops(self, energies: int) -> float:
        """Operations of `diagonal` for one pair."""
        ...


def hybertsen_louie(loss_GG: Array, vector_Gc: Array, density_GG: Array) -> Array:
    """Poles from the f-sum rule: ω̃² = |λ| / cos φ where λ exp(iφ) = Ω²/I."""
    length_G = np.linalg.norm(vector_Gc, axis=1)
    unit_Gc = vector_Gc / np.where(length_G < 1e-9, np.inf, length_G)[:, None]
    cosine_GG = unit_Gc @ unit_Gc.T
    np.fill_diagonal(cosine_GG, 1)
    plasma_GG = 4 * np.pi * density_GG * cosine_GG
    kept_GG = (abs(loss_GG) >= 1e-6) & (abs(plasma_GG) >= 1e-6 / Hartree**2)
    return _poles(abs(plasma_GG) ** 2, (plasma_GG * loss_GG.conj()).real, kept_GG)


def godby_needs(loss_GG: Array, imaginary_GG: Array, frequency: float) -> Array:
    """Poles through two points: ω̃² = Re[ω² I(iω) / (I(0) - I(iω))]."""
    drop_GG = loss_GG.astype(complex) - imaginary_GG
    return _poles(frequency**2 * (imaginary_GG * drop_GG.conj()).real, abs(drop_GG) ** 2, abs(loss_GG) >= 1e-6)


def _poles(numerator_GG: Array, denominator_GG: Array, kept_GG: Array) -> Array:
    """The root of a ratio: static where that is negative, and 0, which drops the element, where not kept."""
    square_GG = np.divide(numerator_GG, denominator_GG, out=np.full(kept_GG.shape, -1.0), where=denominator_GG != 0)
    return np.sqrt(np.where(square_GG > 0, np.minimum(square_GG, _STATIC**2), _STATIC**2)) * kept_GG


@dataclass(frozen=True, eq=False)
class StaticKernel:
    static_GG: Array

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        static_p = quadratic_forms(self.static_GG[None], pair_Gp)[0].real
        return np.broadcast_to(static_p / 2, x_wp.shape), static_p

    def apply(self, pair_Gp: Array, x_p: Array, empty_p: Array) -> Array:
        return self.static_GG.T @ pair_Gp / 2

    def flops(self, energies: int) -> float:
        return 8.0 * self.static_GG.size


def quadratic_forms(matrix_wGG: Array, pair_Gp: Array) -> Array:
    """M X_w M* as [w, p]."""
    conjugate_Gp = pair_Gp.conj()
    return np.array([np.einsum("Gp,Gp->p", pair_Gp, matrix_GG @ conjugate_Gp) for matrix_GG in matrix_wGG])


@dataclass(frozen=True, eq=False)
class PoleKernel:
    """One pole for each element. Terms in a window about their resonance are left out, as a principal value.

    The windows are BerkeleyGW's. An empty band's term is dropped within 0.5 eV. An occupied band keeps
    only its Coulomb-hole part, A ω̃ / (2 (x - ω̃)), where the screened exchange ω̃²/|x² - ω̃²| exceeds 4.
    Here the edges are ramps from 0.8 to 1.2 half-widths, so that Σ is continuous in the energy and in k.
    """

    static_GG: Array
    pole_GG: Array

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        real, count = self.pole_GG.dtype, len(x_wp)
        value_wp, static_p = np.empty((count + 1, x_wp.shape[1])), np.empty(x_wp.shape[1])
        for block in _blocks(x_wp.shape[1]):
            parts_Grp = _split(pair_Gp[:, block])
            for w in range(0, count, 2):
                x_2p = np.ascontiguousarray(np.maximum(x_wp[[w, min(w + 1, count - 1)], block], _CLEAR), real)
                sums = _two_energies(self.static_GG, self.pole_GG, parts_Grp, x_2p)
                value_wp[w : w + 2, block], static_p[block] = sums[:2], 2 * sums[2]
        close_w, close_p = np.nonzero(x_wp < _CLEAR)
        for block in _blocks(len(close_p)):
            index_w, index_p = close_w[block], close_p[block]
            image_Gp = self.apply(pair_Gp[:, index_p], x_wp[index_w, index_p], empty_p[index_p])
            value_wp[index_w, index_p] = (image_Gp * pair_Gp[:, index_p].conj()).real.sum(axis=0, dtype=float)
        return value_wp[:count], static_p

    def apply(self, pair_Gp: Array, x_p: Array, empty_p: Array) -> Array:
        image_Gp, terms_2p = np.empty_like(pair_Gp), np.array([x_p, empty_p], self.pole_GG.dtype)
        for close in (False, True):
            chosen = np.flatnonzero((x_p < _CLEAR) == close)
            for block in _blocks(len(chosen)):
                # Whole vector registers, since the scalar end of a loop is slow.
                index_p = np.resize(chosen[block], -(-len(chosen[block]) // 8) * 8)
                terms = np.ascontiguousarray(terms_2p[:, index_p])
                sums_Grp = _one_energy(self.static_GG, self.pole_GG, _split(pair_Gp[:, index_p]), terms, close)
                image_Gp[:, index_p] = (sums_Grp[:, 0] + 1j * sums_Grp[:, 1]) / 2
        return image_Gp

    def flops(self, energies: int) -> float:
        return 10.0 * self.static_GG.size * ((energies + 1) // 2)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _PAIRS) for start in range(0, count, _PAIRS)]


def _split(pair_Gp: Array) -> Array:
    return np.ascontiguousarray(np.stack([pair_Gp.real, pair_Gp.imag], axis=1))


@compiled
def _two_energies(static_GG: Array, pole_GG: Array, pair_Grp: Array, x_2p: Array) -> Array:
    """M K M* at two energies clear of all windows, and half the static form. Vectorised over the pairs."""
    count = pair_Grp.shape[2]
    total, row = np.zeros((3, count)), np.zeros((3, count), pair_Grp.dtype)
    for G in range(len(static_GG)):
        for H in range(G + 1):
            a, b, pole = static_GG[G, H].real, static_GG[G, H].imag, pole_GG[G, H]
            if H == G:  # every other term stands for its mirror image too
                a = a / pair_Grp.dtype.type(2)
            for p in range(count):
                u, v = pair_Grp[G, 0, p], pair_Grp[G, 1, p]
                term = (a * u - b * v) * pair_Grp[H, 0, p] + (a * v + b * u) * pair_Grp[H, 1, p]
                d0, d1 = x_2p[0, p] + pole, x_2p[1, p] + pole
                scale = term * pole / (d0 * d1)  # one division serves both energies
                row[0, p] += scale * d1
                row[1, p] += scale * d0
                row[2, p] += term
        for i in range(3):
            for p in range(count):
                total[i, p] += row[i, p]
                row[i, p] = 0
    return total


@compiled
def _one_energy(static_GG: Array, pole_GG: Array, pair_Grp: Array, terms_2p: Array, close: bool) -> Array:
    """2 Σ_G M(G) K_GH as real and imaginary parts [H, 2, p]. The terms are x, and 1 for an empty band."""
    image_Grp, real, count = np.zeros_like(pair_Grp), pair_Grp.dtype.type, pair_Grp.shape[2]
    per_window, scale_p, row_rp = real(1 / _WINDOW), np.empty(count, pair_Grp.dtype), np.zeros_like(pair_Grp[0])
    for G in range(len(static_GG)):
        for H in range(G + 1):
            pole = pole_GG[G, H]
            if pole == 0:
                continue
            if close:
                relative = real(4) / (pole * pole)
                for p in range(count):
                    x, empty = terms_2p[0, p], terms_2p[1, p]
                    d, below = x + pole, min(x, real(0))
                    # The distance from the resonance in half-widths of the window, and the share of the term kept.
                    apart = empty * d * per_window + (real(1) - empty) * (real(4) - relative * below * below)
                    kept = min(max(real(2.5) * abs(apart) - real(2), real(0)), real(1))
                    mirror, square = below - pole, d * d + real(1e-20)
                    scale_p[p] = (kept * d * mirror + (real(1) - kept) * (real(1) - empty) * square) / (square * mirror)
            else:
                for p in range(count):
                    scale_p[p] = real(1) / (terms_2p[0, p] + pole)
            strength = pole if H < G else pole / real(2)
            a, b = strength * static_GG[G, H].real, strength * static_GG[G, H].imag
            for p in range(count):
                u, v = pair_Grp[G, 0, p], pair_Grp[G, 1, p]
                image_Grp[H, 0, p] += scale_p[p] * (a * u - b * v)
                image_Grp[H, 1, p] += scale_p[p] * (a * v + b * u)
            for p in range(count):
                u, v = pair_Grp[H, 0, p], pair_Grp[H, 1, p]
                row_rp[0, p] += scale_p[p] * (a * u + b * v)
                row_rp[1, p] += scale_p[p] * (a * v - b * u)
        for i in range(2):
            for p in range(count):
                image_Grp[G, i, p] += row_rp[i, p]
                row_rp[i, p] = 0
    return image_Grp
