"""The sums of the default keywords, in single precision and with symmetry, against plain ones."""

import numpy as np
import pytest
from ase import Atoms
from common import hgh_dft
from inside import screening_of
from numpy.testing import assert_allclose
from plain_default import PlainDefault

from gwase import GW


@pytest.fixture(scope="module")
def pair():
    """Strained AlP with one mirror plane, whose levels are not degenerate."""
    cell = np.array([[0, 2.7, 2.8], [2.7, 0, 2.8], [2.65, 2.65, 0.1]])
    positions = [(0.01, 0.01, 0.02), (0.26, 0.26, 0.26)]
    atoms = Atoms("AlP", cell=cell, scaled_positions=positions, pbc=True)
    gw = GW(hgh_dft(atoms, ecut=90, kpts=(2, 2, 2), soc=False), ecut_screening=25, nbands=10)
    return gw, PlainDefault(gw)


def test_screening_with_the_shifted_copies(pair):
    gw, plain = pair
    for q in range(1, len(screening_of(gw).stars)):
        found = screening_of(gw).local(q)
        assert_allclose(found.static_GG, plain.induced(found.q, 0), atol=2e-5)


def test_each_term_of_the_self_energy(pair):
    gw, plain = pair
    k, bands = np.zeros(3), np.arange(2, 6)
    found = gw.quasiparticles([k], bands)
    assert abs(found.integration).min() > 0.02
    assert_allclose(found.integration[0], plain.integration(k, bands), atol=1e-3)
    assert_allclose(found.correlation[0], plain.correlation(k, bands), atol=1e-3)
