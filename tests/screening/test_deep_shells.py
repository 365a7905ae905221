"""Deep shells cost little: in χ, on the real axis, and in a density of states."""

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree
from common import hgh_dft, small_gaas
from inside import bands_of
from numpy.testing import assert_allclose

from gwase import GW
from gwase.electrons import windows
from gwase.screening import settings, sums

GAMMA = [(0, 0, 0)]


@pytest.fixture(scope="module")
def salt():
    """Its 2s and 2p shells of sodium lie 20 and 50 eV below the valence top."""
    potentials = {"Na": "hgh-9", "Cl": "hgh"}
    atoms = bulk("NaCl", "rocksalt", a=5.6)
    return hgh_dft(atoms, pseudopotentials=potentials, ecut=400, kpts=(2, 2, 2), soc=False)


def test_only_shells_that_a_gap_sets_apart_are_deep():
    energy_pn = np.array([[-60, -30, -16, -13, -4, 0, 2], [-60, -30, -14, -11, -10, -2, 3]])
    assert windows.deep_shells(energy_pn / Hartree, 6) == (3, 2)
    assert windows.deep_shells(energy_pn[:, 3:] / Hartree, 3) == (0, 0)


def test_fewer_points_for_deep_holes_keep_the_levels(salt, monkeypatch):
    def run():
        gw = GW(salt, kpts=(4, 4, 4), ecut_screening=40, nbands=30)
        return bands_of(gw).windows.deep_l, gw.quasiparticles(GAMMA, [7, 8]).energies

    deep_l, fast = run()
    monkeypatch.setattr(windows, "_DEPTHS", (np.inf, np.inf))
    none_l, full = run()
    assert deep_l[0] > 0 == none_l[0]
    assert 0 < abs(fast - full).max() < 1e-3


def test_a_stretched_real_grid_keeps_a_deep_level(salt, monkeypatch):
    def level():
        gw = GW(salt, ecut_screening=25, nbands=16, frequency="contour-deformation")
        return gw.quasiparticles(GAMMA, [0]).energies[0, 0], gw.get_fermi_level()

    stretched, fermi = level()
    assert fermi - stretched > 35
    monkeypatch.setattr(settings, "_EVEN_UP_TO", 1e3)
    assert stretched == pytest.approx(level()[0], abs=0.05)


def test_a_density_of_states_has_deep_shells_only_if_it_is_asked_to(salt):
    gw = GW(salt, ecut_screening=25, nbands=16)
    near = gw.dos()
    deep = gw.get_eigenvalues()[0]
    assert deep < near.energies[0] - 5
    whole = gw.dos(np.append(deep, near.energies))
    assert whole.densities[0] > 1
    assert_allclose(whole.densities[1:], near.densities, atol=0.02 * near.densities.max())


@pytest.mark.parametrize("threshold", [0, 0.05])
def test_one_pass_over_the_transitions_gives_what_two_give(threshold, monkeypatch):
    def energies():
        gw = small_gaas(frequency="contour-deformation", subspace_threshold=threshold)
        return gw.quasiparticles(GAMMA, range(12)).energies

    one = energies()
    monkeypatch.setattr(sums, "SPECTRAL_NODES", 10**12)
    assert 0 < abs(energies() - one).max() < 1e-4
