"""The kernel of a plasmon-pole model, and its compiled sums over G and G'."""

from dataclasses import dataclass

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.transform import compiled

_WINDOW = 0.5 / Hartree
_CLEAR = 1.2 * _WINDOW  # beyond this x, no pole has its window or its ramp in reach
_PAIRS = 256  # per call, so that M stays in the second-level cache


@dataclass(frozen=True, eq=False)
class PoleKernel:
    """One pole for each element.

    Terms in a window about their resonance are left out, as a principal value.

    The windows are BerkeleyGW's. An empty band's term is dropped within 0.5 eV. An occupied band
    keeps only its Coulomb-hole part, A ω̃ / (2 (x - ω̃)), where the screened exchange ω̃²/|x² -
    ω̃²| exceeds 4. Here the edges are ramps from 0.8 to 1.2 half-widths, so that Σ is continuous in
    the energy and in k.
    """

    static_GG: Array
    pole_GG: Array

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        real = self.pole_GG.dtype
        count = len(x_wp)
        value_wp = np.empty((count + 1, x_wp.shape[1]))
        static_p = np.empty(x_wp.shape[1])
        for block in _blocks(x_wp.shape[1]):
            parts_Grp = _split(pair_Gp[:, block])
            for w in range(0, count, 2):
                x_2p = np.ascontiguousarray(
                    np.maximum(x_wp[[w, min(w + 1, count - 1)], block], _CLEAR), real
                )
                sums = _two_energies(self.static_GG, self.pole_GG, parts_Grp, x_2p)
                value_wp[w : w + 2, block] = sums[:2]
                static_p[block] = 2 * sums[2]
        close_w, close_p = np.nonzero(x_wp < _CLEAR)
        for block in _blocks(len(close_p)):
            index_w = close_w[block]
            index_p = close_p[block]
            image_Gp = self.apply(pair_Gp[:, index_p], x_wp[index_w, index_p], empty_p[index_p])
            value_wp[index_w, index_p] = (image_Gp * pair_Gp[:, index_p].conj()).real.sum(
                axis=0, dtype=float
            )
        return value_wp[:count], static_p

    def apply(self, pair_Gp: Array, x_p: Array, empty_p: Array) -> Array:
        image_Gp = np.empty_like(pair_Gp)
        terms_2p = np.array([x_p, empty_p], self.pole_GG.dtype)
        for close in (False, True):
            chosen = np.flatnonzero((x_p < _CLEAR) == close)
            for block in _blocks(len(chosen)):
                # Whole vector registers, since the scalar end of a loop is slow.
                index_p = np.resize(chosen[block], -(-len(chosen[block]) // 8) * 8)
                terms = np.ascontiguousarray(terms_2p[:, index_p])
                sums_Grp = _one_energy(
                    self.static_GG, self.pole_GG, _split(pair_Gp[:, index_p]), terms, close
                )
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
    """M K M* at two energies clear of all windows, and half the static form.

    Vectorised over the pairs.
    """
    count = pair_Grp.shape[2]
    total = np.zeros((3, count))
    row = np.zeros((3, count), pair_Grp.dtype)
    for G in range(len(static_GG)):
        for H in range(G + 1):
            a = static_GG[G, H].real
            b = static_GG[G, H].imag
            pole = pole_GG[G, H]
            if H == G:  # every other term stands for its mirror image too
                a = a / pair_Grp.dtype.type(2)
            for p in range(count):
                u = pair_Grp[G, 0, p]
                v = pair_Grp[G, 1, p]
                term = (a * u - b * v) * pair_Grp[H, 0, p] + (a * v + b * u) * pair_Grp[H, 1, p]
                d0 = x_2p[0, p] + pole
                d1 = x_2p[1, p] + pole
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
def _one_energy(
    static_GG: Array, pole_GG: Array, pair_Grp: Array, terms_2p: Array, close: bool
) -> Array:
    """2 Σ_G M(G) K_GH as real and imaginary parts [H, 2, p].

    The terms are x, and 1 for an empty band.
    """
    image_Grp = np.zeros_like(pair_Grp)
    real = pair_Grp.dtype.type
    count = pair_Grp.shape[2]
    per_window = real(1 / _WINDOW)
    scale_p = np.empty(count, pair_Grp.dtype)
    row_rp = np.zeros_like(pair_Grp[0])
    for G in range(len(static_GG)):
        for H in range(G + 1):
            pole = pole_GG[G, H]
            if pole == 0:
                continue
            if close:
                relative = real(4) / (pole * pole)
                for p in range(count):
                    x = terms_2p[0, p]
                    empty = terms_2p[1, p]
                    d = x + pole
                    below = min(x, real(0))
                    # The distance from the resonance in half-widths of the window, and the share of
                    # the term kept.
                    if_occupied = real(4) - relative * below * below
                    apart = empty * d * per_window + (real(1) - empty) * if_occupied
                    kept = min(max(real(2.5) * abs(apart) - real(2), real(0)), real(1))
                    mirror = below - pole
                    square = d * d + real(1e-20)
                    scale_p[p] = (
                        kept * d * mirror + (real(1) - kept) * (real(1) - empty) * square
                    ) / (square * mirror)
            else:
                for p in range(count):
                    scale_p[p] = real(1) / (terms_2p[0, p] + pole)
            strength = pole if H < G else pole / real(2)
            a = strength * static_GG[G, H].real
            b = strength * static_GG[G, H].imag
            for p in range(count):
                u = pair_Grp[G, 0, p]
                v = pair_Grp[G, 1, p]
                image_Grp[H, 0, p] += scale_p[p] * (a * u - b * v)
                image_Grp[H, 1, p] += scale_p[p] * (a * v + b * u)
            for p in range(count):
                u = pair_Grp[H, 0, p]
                v = pair_Grp[H, 1, p]
                row_rp[0, p] += scale_p[p] * (a * u + b * v)
                row_rp[1, p] += scale_p[p] * (a * v - b * u)
        for i in range(2):
            for p in range(count):
                image_Grp[G, i, p] += row_rp[i, p]
                row_rp[i, p] = 0
    return image_Grp
