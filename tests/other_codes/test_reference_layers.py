"""Monolayers with a truncated interaction, against Quantum ESPRESSO 6.7 and BerkeleyGW 3.0."""

import numpy as np
import pytest
from common import pseudo_gw, reference
from comparisons import screening_figures
from numpy.testing import assert_allclose

from gwase import BSE


@pytest.mark.long
@pytest.mark.parametrize("name", ["hbn", "mos2"])
def test_plain_sums(name):
    """With the tolerances that come with the references."""
    data, dft = reference(name)
    filled = data["dft"]["electrons"]
    energy_kn = dft.band_energies(data["dft"]["kpts"], filled)
    expected_kn = np.array(data["dft"]["energies_from_vbm"])[:, :filled]
    assert abs(energy_kn - energy_kn.max() - expected_kn).max() < 0.005

    sigma = data["sigma"]["hybertsen_louie"]
    gw = pseudo_gw(dft, **data["screening"]["settings"], **sigma["settings"])
    finite = {name: data["screening"][name][1:] for name in ("qpts", "size", "inverse_head")}
    inverse_q = screening_figures({"screening": finite}, gw)[1]
    assert_allclose(inverse_q, finite["inverse_head"], rtol=1e-3)

    # The first q is short, but not zero: ε = 1 + 4πα (1 - exp(-qL/2))/L.
    cell = dft.get_atoms().cell
    q = 2 * np.pi * np.linalg.norm(data["screening"]["qpts"][0] @ cell.reciprocal())
    excess = 4 * np.pi * gw.polarizability()[0, 0] * (1 - np.exp(-q * cell[2, 2] / 2)) / cell[2, 2]
    assert excess == pytest.approx(1 / data["screening"]["inverse_head"][0] - 1, rel=0.01)

    found = gw.quasiparticles(sigma["kpts"], sigma["bands"])
    shift_kn = np.subtract(sigma["energies"], sigma["mean_field"])
    assert abs(found.exchange - sigma["exchange"]).max() < 0.015
    assert abs(found.correlation - sigma["correlation"]).max() < 0.025
    assert abs(found.energies - found.mean_field - shift_kn).max() < 0.040

    excitons = BSE(gw, **data["bse"]["settings"]).excitons(None)
    assert abs(excitons.energies - data["bse"]["energies"]).max() < 0.060
