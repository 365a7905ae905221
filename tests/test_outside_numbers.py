"""Physics against numbers of other codes, with nothing but the built-in potentials."""

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree
from common import zincblende
from numpy.testing import assert_allclose

from gwase import DFT, GW


def test_silicon_ground_state():
    """ABINIT 9.6.2, HGH, 10 Ha, 4×4×4."""
    dft = DFT(bulk("Si", a=5.43), ecut=10 * Hartree, kpts=(4, 4, 4))
    assert dft.get_potential_energy() == pytest.approx(-215.61855, abs=0.001)
    levels = dft.band_energies([(0, 0, 0), (0.25, 0, 0)], 10)
    expected = [[-11.99992, -0.04941, 0, 0, 2.49205], [-11.19856, -3.97801, -0.8004, -0.7683, 1.89508]]
    assert_allclose(levels[:, ::2] - levels[0, 7], expected, atol=0.001)


def test_gallium_arsenide_gaps():
    """ABINIT 9.6.2 with the Godby-Needs pole. It treats q → 0 another way, which is worth up to 0.1 eV."""
    dft = DFT(zincblende(a=5.61), ecut=12 * Hartree, kpts=(4, 4, 4))
    gw = GW(
        dft,
        ecut_screening=4 * Hartree,
        nbands=100,
        frequency="godby-needs",
        pole_frequency=16.5,
        static_remainder=False,
    )
    energies = gw.quasiparticles([(0, 0, 0), (0.5, 0, 0), (0.5, 0.5, 0)], [7, 8]).energies
    assert_allclose(np.diff(energies)[:, 0], [1.190, 2.658, 4.546], atol=0.1)
