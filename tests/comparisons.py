"""Checks against the reference files, with the tolerances of their README."""

import numpy as np
from numpy.testing import assert_allclose


def check_ground_state(data, dft):
    expected = data["dft"]
    free_energy = dft.get_property("free_energy")
    assert abs(free_energy - expected["total_energy"]) < 0.005 * len(data["structure"]["symbols"])
    metal = "energies_from_fermi" in expected
    levels = np.array(expected["energies_from_fermi" if metal else "energies_from_vbm"])
    found = dft.band_energies(expected["kpts"], levels.shape[1])
    zero = dft.get_fermi_level() if metal else found[:, expected["electrons"] - 1].max()
    assert_allclose(found - zero, levels, atol=0.002)


def screening_figures(data, gw):
    screening = gw._run().screening()
    found = [
        screening.local(q) for q in screening.stars.star_k[screening.stars.find(np.array(data["screening"]["qpts"]))]
    ]
    assert [len(x.miller_Gi) for x in found] == data["screening"]["size"]
    return np.array([x.head for x in found]), np.array([1 - x.static_GG[0, 0].real for x in found])


def check_screening(data, gw, first=0):
    for found, name in zip(screening_figures(data, gw), ("head", "inverse_head")):
        assert_allclose(found[1:], data["screening"][name][1:], rtol=1e-3)
        assert_allclose(found[first:1], data["screening"][name][first:1], rtol=1e-2)


def check_sigma(data, gw, name, tolerance=0.005):
    expected = data["sigma"][name]
    gw.set(**expected["settings"])
    found = gw.quasiparticles(expected["kpts"], expected["bands"])
    for term in ("vxc", "exchange", "correlation"):
        assert_allclose(getattr(found, term), expected[term], atol=tolerance, err_msg=term)
    assert_allclose(
        found.energies - found.mean_field, np.subtract(expected["energies"], expected["mean_field"]), atol=tolerance
    )
    if "z" in expected:
        assert_allclose(found.z, expected["z"], atol=0.005)
