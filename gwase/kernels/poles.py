"""The sums over G and G' of a plasmon-pole model. `PoleKernel` has their equations."""

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.kernels.compiled import compiled

# The half-width of the window around a resonance, within which a term is left out.
RESONANCE_WINDOW = 0.5 / Hartree


@compiled
def gather_pairs(pair_Gp: Array, index_p: Array, pair_Grp: Array) -> None:
    """Copy the columns `index_p` of M into `pair_Grp`, with r over real and imaginary parts."""
    for G in range(len(pair_Gp)):
        for p in range(len(index_p)):
            pair_Grp[G, 0, p] = pair_Gp[G, index_p[p]].real
            pair_Grp[G, 1, p] = pair_Gp[G, index_p[p]].imag


@compiled
def forms_at_two_energies(static_GG: Array, pole_GG: Array, pair_Grp: Array, x_2p: Array) -> Array:
    """Return M K M* at two energies x, and half the static form M A M*, as [3, p].

    Both energies must be clear of all resonance windows. The loops vectorise over the pairs.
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
def forms_with_image(
    static_GG: Array, pole_GG: Array, pair_Grp: Array, terms_4p: Array, close: bool
) -> tuple[Array, Array]:
    """Return 2 Σ_G M(G) [K + share A]_GH at the first energy as [H, 2, p], and three sums.

    The sums are those of `forms_at_two_energies`. The rows of `terms_4p` are the two energies x, 1
    for an empty band, and the share. `close` says whether a pair may lie near a resonance.

    One loop over the pairs in place of these short ones takes four times as long.
    """
    real = pair_Grp.dtype.type
    count = pair_Grp.shape[2]
    per_window = real(1 / RESONANCE_WINDOW)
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
