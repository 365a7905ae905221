"""Checks against the reference files, to what docs/validation.md says of them."""

import numpy as np
from inside import screening_of
from numpy.testing import assert_allclose

# Beyond the largest difference that the manual states: its rounding, and that of single precision.
MARGIN = 1e-4


def check_ground_state(data, dft):
    expected = data["dft"]
    atoms = len(data["structure"]["symbols"])
    assert abs(dft.get_property("free_energy") - expected["total_energy"]) < 3e-5 * atoms
    metal = "energies_from_fermi" in expected
    levels = np.array(expected["energies_from_fermi" if metal else "energies_from_vbm"])
    found = dft.band_energies(expected["kpts"], levels.shape[1])
    zero = dft.get_fermi_level() if metal else found[:, expected["electrons"] - 1].max()
    assert_allclose(found - zero, levels, atol=7e-5, rtol=0)


def screening_figures(data, gw):
    screening = screening_of(gw)
    star_q = screening.stars.star_k[screening.stars.find(np.array(data["screening"]["qpts"]))]
    found = [screening.local(q) for q in star_q]
    assert [len(x.miller_Gi) for x in found] == data["screening"]["size"]
    return np.array([x.head for x in found]), np.array([1 - x.static_GG[0, 0].real for x in found])


def check_screening(data, gw, first=0):
    """At q → 0 the reference is a finite difference."""
    for found, name in zip(screening_figures(data, gw), ("head", "inverse_head")):
        assert_allclose(found[1:], data["screening"][name][1:], rtol=1.5e-4)
        assert_allclose(found[first:1], data["screening"][name][first:1], rtol=1e-2)


def check_sigma(data, gw, name, correction, correlation, exchange=5):
    """With the manual's largest differences, in meV. It states none for V_xc and Σ_x."""
    expected = data["sigma"][name]
    gw.set(**expected["settings"])
    found = gw.quasiparticles(expected["kpts"], expected["bands"])
    shifts = np.subtract(expected["energies"], expected["mean_field"])
    assert abs(found.energies - found.mean_field - shifts).max() < correction / 1e3 + MARGIN
    assert abs(found.correlation - expected["correlation"]).max() < correlation / 1e3 + MARGIN
    assert abs(found.vxc - expected["vxc"]).max() < 0.005
    assert abs(found.exchange - expected["exchange"]).max() < exchange / 1e3
    if "z" in expected:
        assert_allclose(found.z, expected["z"], atol=0.005)
