"""The kernel of a plasmon-pole model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.kernels.poles import (
    RESONANCE_WINDOW,
    forms_at_two_energies,
    forms_with_image,
    gather_pairs,
)

_CLEAR = 1.2 * RESONANCE_WINDOW  # beyond this x, no pole has its window or its ramp in reach
_PAIRS = 256  # per call, so that M stays in the second-level cache


class _Block(NamedTuple):
    """Some pairs, laid out for the compiled sums."""

    index_p: Array
    pair_Grp: Array  # real and imaginary parts
    terms_4p: Array
    close: bool  # whether they may be close to a resonance


@dataclass(frozen=True, eq=False)
class PoleKernel:
    """The `Kernel` with one pole for each element of W: K(x) = A ω̃ / (2 (x + ω̃)).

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
        return forms_at_two_energies(
            self.static_GG, self.pole_GG, block.pair_Grp, block.terms_4p[:2]
        )

    def _image(self, block: _Block) -> tuple[Array, Array]:
        matrices = self.static_GG, self.pole_GG
        return forms_with_image(*matrices, block.pair_Grp, block.terms_4p, block.close)


def _by_twos(count: int) -> list[Array]:
    """The indices of `count` energies in pairs. An odd last one is paired with itself."""
    return [np.array([w, min(w + 1, count - 1)]) for w in range(0, count, 2)]


def _blocks(pair_Gp: Array, x_2p: Array, empty_p: Array, share_p: Array) -> Iterator[_Block]:
    """Group the pairs into blocks, with those that may be near a resonance apart from the rest."""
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
            gather_pairs(pair_Gp, index_p, pair_Grp)
            yield _Block(index_p, pair_Grp, terms_4p.take(index_p, axis=1), close)
