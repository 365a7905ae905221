"""Physics against numbers of other codes, with nothing but the HGH potentials."""

import numpy as np
import pytest
from ase.units import Hartree
from common import hgh_dft, pseudo_gw, reference, zincblende
from comparisons import check_ground_state
from numpy.testing import assert_allclose


@pytest.mark.parametrize("name", ["hgh-si", "hgh-gasb", "hgh-au", "hgh-bi2se3"])
def test_builtin_potentials(name):
    data, dft = reference(name)
    check_ground_state(data, dft)
    assert {
        symbol: potential.charge for symbol, potential in dft.link.potentials().items()
    } == data["valence_charges"]


@pytest.mark.parametrize(("scheme", "tolerance"), [("none", 0.015), ("cohsex", 0.042)])
def test_silicon_quasiparticles(scheme, tolerance):
    """ABINIT's G0W0 with the Godby-Needs pole, and its COHSEX, within 5 eV of the valence top."""
    data, dft = reference("hgh-si-gw")
    gw = pseudo_gw(
        dft, **data["settings"] | ({"frequency": "cohsex"} if scheme == "cohsex" else {})
    )
    found = gw.quasiparticles(data["kpts"], data["bands"]).energies
    expected = np.array(data["energies_from_vbm"][scheme])
    assert abs(found - found[0, 3] - expected)[abs(expected) < 5].max() < tolerance


def test_gallium_arsenide_gaps():
    """ABINIT 9.6.2 with the Godby-Needs pole.

    It treats q → 0 another way, which is worth up to 0.1 eV.
    """
    dft = hgh_dft(zincblende(a=5.61), ecut=12 * Hartree, kpts=(4, 4, 4))
    gw = pseudo_gw(
        dft,
        ecut_screening=4 * Hartree,
        nbands=100,
        frequency="godby-needs",
        pole_frequency=16.5,
        static_remainder=False,
    )
    energies = gw.quasiparticles([(0, 0, 0), (0.5, 0, 0), (0.5, 0.5, 0)], [7, 8]).energies
    assert_allclose(np.diff(energies)[:, 0], [1.190, 2.658, 4.546], atol=0.1)
