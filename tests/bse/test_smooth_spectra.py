"""Spectra that are integrated between the points of the grid."""

import numpy as np
import pytest
from common import hgh_dft, small_gaas, zincblende
from inside import hamiltonian_of
from numpy.testing import assert_allclose

from gwase import BSE, GW, GwaseError
from gwase.bse.optics.sub_cells import DividedHamiltonian

ENERGIES = np.linspace(0, 6, 301)


@pytest.fixture(scope="module")
def scalar():
    dft = hgh_dft(zincblende(a=5.65), ecut=250, kpts=(3, 3, 3), soc=False)
    return GW(dft, ecut_screening=35, nbands=16)


def on_grid(gw, size, shift, **more):
    kpts = {"size": (size,) * 3, "shift": (shift,) * 3}
    return BSE(gw, valence=3, conduction=2, kpts=kpts, kernel_tolerance=0.06, **more)


@pytest.mark.long
def test_free_pairs_give_the_spectrum_of_a_dense_grid(scalar):
    def free(size, integrate):
        bse = on_grid(scalar, size, 0.5, scissor=0.5)
        return bse.spectrum(ENERGIES, 0.15, interaction=False, integrate=integrate).eps2[:200]

    dense = free(20, False)
    plain, integrated = (abs(free(10, x) - dense).mean() / dense.mean() for x in (False, None))
    assert integrated < 0.07
    assert plain > 3 * integrated


@pytest.mark.long
def test_the_edge_is_smooth_and_the_first_peak_stays(scalar):
    spectra = [on_grid(scalar, 10, shift).spectrum(ENERGIES, 0.12) for shift in (0, 0.5)]
    first = [spectrum.peaks(0.003)[0] for spectrum in spectra]
    assert first[0] > 2.2  # E₁, with no bump below it
    assert abs(first[0] - first[1]) < 0.05
    plain = on_grid(scalar, 10, 0).spectrum(ENERGIES, 0.12, integrate=False)
    assert plain.peaks(0.003)[0] < 1.6
    assert any("too high" in x for x in plain.warnings)
    assert not any("too high" in x for x in spectra[0].warnings)


def test_the_divided_hamiltonian_is_hermitian_and_keeps_time_reversal(gaas):
    bse = BSE(gaas, valence=2, conduction=2, kpts=(8, 8, 8), scissor=1, kernel_tolerance=0.1)
    run = bse.link.runner()
    parts = run.get(bse.link.graph().parts(run, True))
    whole = DividedHamiltonian(hamiltonian_of(bse), parts)
    left, right = (parts.dipoles(x)[:, None] for x in np.eye(3)[:2] + 0.3)
    kernel_right = whole(right) - parts.energy_x[:, None] * right
    kernel_left = whole(left) - parts.energy_x[:, None] * left
    assert np.vdot(left, kernel_right) == pytest.approx(np.vdot(kernel_left, right), rel=1e-4)
    halved = whole.on_even_amplitudes()
    assert halved.coarse.reversal is not None
    assert np.linalg.norm(halved(left) - whole(left)) < 0.02 * np.linalg.norm(kernel_left)


def test_coarse_grids_and_plain_sums_stay_as_they_are(gaas):
    coarse = BSE(gaas, valence=2, conduction=2, kpts=(4, 4, 4), scissor=1)
    plain = BSE(
        small_gaas(coulomb_average="head"), valence=2, conduction=2, kpts=(8, 8, 8), scissor=1
    )
    for bse in (coarse, plain):
        default, summed = (bse.spectrum(interaction=False, integrate=x) for x in (None, False))
        assert_allclose(default.eps, summed.eps)
    with pytest.raises(GwaseError, match="raise kpts"):
        coarse.spectrum(integrate=True)
