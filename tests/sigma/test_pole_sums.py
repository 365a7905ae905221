"""The compiled sums of a plasmon pole against its formula, element by element."""

import numpy as np
import pytest
from ase.units import Hartree

from gwase.sigma.correlation.pole_kernel import PoleKernel

WAVES, PAIRS = 11, 601  # several blocks, the last of them ragged


def plain_kernel(static_GG, pole_GG, x, empty):
    """A ω̃ / (2 (x + ω̃)), which in its window fades into nothing, or into the Coulomb hole."""
    pole_GG = np.where(pole_GG == 0, np.nan, pole_GG)
    if empty:
        apart_GG, inside_GG = (x + pole_GG) * Hartree / 0.5, 0
    else:
        apart_GG, inside_GG = 4 * (1 - (min(x, 0) / pole_GG) ** 2), 1 / (x - pole_GG)
    kept_GG = np.interp(abs(apart_GG), [0.8, 1.2], [0, 1])
    scale_GG = kept_GG / (x + pole_GG) + (1 - kept_GG) * inside_GG
    return static_GG * np.nan_to_num(pole_GG * scale_GG) / 2


@pytest.mark.parametrize("energies", [1, 2, 5])
def test_forms_and_image_follow_the_formula(energies):
    random = np.random.default_rng(energies)
    static_GG = random.normal(size=(WAVES, WAVES, 2)) @ [1, 1j]
    static_GG += static_GG.conj().T
    pole_GG = random.uniform(0.1, 0.6, (WAVES, WAVES))
    pole_GG += pole_GG.T
    pole_GG[pole_GG < 0.4] = 0  # elements without a pole
    pair_Gp = random.normal(size=(WAVES, PAIRS, 2)) @ [1, 1j]
    x_wp = random.uniform(-1, 2, (energies, PAIRS))
    empty_p = random.integers(0, 2, PAIRS)
    share_p = random.uniform(-0.5, 0.5, PAIRS)

    kernel_wpGG = np.array(
        [[plain_kernel(static_GG, pole_GG, *x) for x in zip(x_p, empty_p)] for x_p in x_wp]
    )
    value_wp = np.einsum("Gp,wpGH,Hp->wp", pair_Gp, kernel_wpGG, pair_Gp.conj()).real
    static_p = np.einsum("Gp,GH,Hp->p", pair_Gp, static_GG, pair_Gp.conj()).real
    image_Gp = np.einsum("Gp,pGH->Hp", pair_Gp, kernel_wpGG[0]) + static_GG.T @ pair_Gp * share_p

    kernel = PoleKernel(static_GG, pole_GG)
    found = (
        *kernel.diagonal(pair_Gp, x_wp, empty_p),
        *kernel.with_image(pair_Gp, x_wp, empty_p, share_p),
    )
    for ours, plain in zip(found, (value_wp, static_p, value_wp, static_p, image_Gp), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-9)
