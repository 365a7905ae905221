"""The kernel of a plasmon-pole model, and its compiled sums over G and G'."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.compiled import compiled

_WINDOW = 0.5 / Hartree
_CLEAR = 1.2 * _WINDOW  # beyond this x, no pole has its window or its ramp in reach
_PAIRS = 256  # per call, so that M stays in the second-level cache


class _Block(NamedTuple):
    """Some pairs, laid out for the compiled sums."""

    index_p: Array
    pair_Grp: Array  # real and imaginary parts
    terms_4p: Array
    close: bool  # whether they may be close to a resonance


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
        value_wp = np.empty(x_wp.shape)
        static_p = np.empty(len(empty_p))
        for w_2 in _by_twos(len(x_wp)):
            for block in _blocks(pair_Gp, x_wp[w_2], empty_p, np.zeros(len(empty_p))):
                sums_3p = self._forms(block)
                value_wp[w_2[:, None], block.index_p] = sums_3p[:2]
                static_p[block.index_p] = 2 * sums_3p[2]
        return value_wp, static_p

    def with_image(
        self, pair_Gp: Array, x_wp: Array, empty_p: Array, share_p: Array
    ) -> tuple[Array, Array, Array]:
        value_wp = np.empty(x_wp.shape)
        static_p = np.empty(len(empty_p))
        image_Gp = np.empty_like(pair_Gp)
        w_2 = _by_twos(len(x_wp))[0]
        for block in _blocks(pair_Gp, x_wp[w_2], empty_p, share_p):
            image_Grp, sums_3p = self._image(block)
            value_wp[w_2[:, None], block.index_p] = sums_3p[:2]
            static_p[block.index_p] = 2 * sums_3p[2]
            image_Gp[:, block.index_p] = (image_Grp[:, 0] + 1j * image_Grp[:, 1]) / 2
        value_wp[2:] = self.diagonal(pair_Gp, x_wp[2:], empty_p)[0]
        return value_wp, static_p, image_Gp

    def flops(self, energies: int) -> float:
        return 10.0 * self.static_GG.size * ((energies + 1) // 2)

    def _forms(self, block: _Block) -> Array:
        if block.close:
            return self._image(block)[1]
        return _two_energies(self.static_GG, self.pole_GG, block.pair_Grp, block.terms_4p[:2])

    def _image(self, block: _Block) -> tuple[Array, Array]:
        matrices = self.static_GG, self.pole_GG
        return _with_image(*matrices, block.pair_Grp, block.terms_4p, block.close)


def _by_twos(count: int) -> list[Array]:
    """An odd last one stands twice."""
    return [np.array([w, min(w + 1, count - 1)]) for w in range(0, count, 2)]


def _blocks(pair_Gp: Array, x_2p: Array, empty_p: Array, share_p: Array) -> Iterator[_Block]:
    real = pair_Gp.real.dtype
    terms_4p = np.ascontiguousarray(np.vstack([x_2p, empty_p, share_p]), real)
    close_p = (x_2p < _CLEAR).any(axis=0)
    for close in (False, True):
        chosen_p = np.flatnonzero(close_p == close)
        for start in range(0, len(chosen_p), _PAIRS):
            index_p = chosen_p[start : start + _PAIRS]
            if len(index_p) % 8:  # whole vector registers, since the scalar end of a loop is slow
                index_p = np.resize(index_p, -(-len(index_p) // 8) * 8)
            pair_Grp = np.empty((len(pair_Gp), 2, len(index_p)), real)
            _gather(pair_Gp, index_p, pair_Grp)
            yield _Block(index_p, pair_Grp, terms_4p.take(index_p, axis=1), close)


@compiled
def _gather(pair_Gp: Array, index_p: Array, pair_Grp: Array) -> None:
    for G in range(len(pair_Gp)):
        for p in range(len(index_p)):
            pair_Grp[G, 0, p] = pair_Gp[G, index_p[p]].real
            pair_Grp[G, 1, p] = pair_Gp[G, index_p[p]].imag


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
def _with_image(
    static_GG: Array, pole_GG: Array, pair_Grp: Array, terms_4p: Array, close: bool
) -> tuple[Array, Array]:
    """2 Σ_G M(G) [K + share A]_GH at the first energy as [H, 2, p], with the three sums.

    The sums are those of `_two_energies`. The terms are the two x, 1 for an empty band, and the
    share. One loop over the pairs in place of these short ones takes four times as long.
    """
    real = pair_Grp.dtype.type
    count = pair_Grp.shape[2]
    per_window = real(1 / _WINDOW)
    image_Grp = np.zeros_like(pair_Grp)
    total = np.zeros((3, count))
    scale_2p = np.empty((2, count), pair_Grp.dtype)  # 2 K/A
    row = np.zeros((4, count), pair_Grp.dtype)  # of the image at G, and of the last two sums
    for G in range(len(static_GG)):
        for H in range(G + 1):
            pole = pole_GG[G, H]
            if pole == 0:
                scale_2p[:] = 0
            elif close:
                relative = real(4) / (pole * pole)
                for w in range(2):
                    for p in range(count):
                        x = terms_4p[w, p]
                        empty = terms_4p[2, p]
                        d = x + pole
                        below = min(x, real(0))
                        # The distance from the resonance in half-widths of the window, and the
                        # share of the term kept.
                        if_occupied = real(4) - relative * below * below
                        apart = empty * d * per_window + (real(1) - empty) * if_occupied
                        kept = min(max(real(2.5) * abs(apart) - real(2), real(0)), real(1))
                        mirror = below - pole
                        square = d * d + real(1e-20)
                        both = kept * d * mirror + (real(1) - kept) * (real(1) - empty) * square
                        scale_2p[w, p] = pole * both / (square * mirror)
            else:
                for p in range(count):
                    d0 = terms_4p[0, p] + pole
                    d1 = terms_4p[1, p] + pole
                    scale = pole / (d0 * d1)
                    scale_2p[0, p] = scale * d1
                    scale_2p[1, p] = scale * d0
            strength = real(1) if H < G else real(0.5)
            a = strength * static_GG[G, H].real
            b = strength * static_GG[G, H].imag
            for p in range(count):
                u = pair_Grp[G, 0, p]
                v = pair_Grp[G, 1, p]
                scale = scale_2p[0, p] + real(2) * terms_4p[3, p]
                image_Grp[H, 0, p] += scale * (a * u - b * v)
                image_Grp[H, 1, p] += scale * (a * v + b * u)
            for p in range(count):
                u = a * pair_Grp[H, 0, p] + b * pair_Grp[H, 1, p]
                v = a * pair_Grp[H, 1, p] - b * pair_Grp[H, 0, p]
                scale = scale_2p[0, p] + real(2) * terms_4p[3, p]
                term = u * pair_Grp[G, 0, p] + v * pair_Grp[G, 1, p]
                row[0, p] += scale * u
                row[1, p] += scale * v
                row[2, p] += scale_2p[1, p] * term
                row[3, p] += term
        for p in range(count):
            image_Grp[G, 0, p] += row[0, p]
            image_Grp[G, 1, p] += row[1, p]
            # The terms below the diagonal are half of the form at the first energy.
            total[0, p] += row[0, p] * pair_Grp[G, 0, p] + row[1, p] * pair_Grp[G, 1, p]
            total[0, p] -= real(2) * terms_4p[3, p] * row[3, p]
            total[1, p] += row[2, p]
            total[2, p] += row[3, p]
        row[:] = 0
    return image_Grp, total
