"""Magnets against ABINIT and Quantum ESPRESSO, within the tolerances of the reference files."""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Hartree
from common import pseudo_gw, reference
from magnets import small, without_spin_orbit
from numpy.testing import assert_allclose

from gwase.crystal.multiplets import SAME_LEVEL
from gwase.screening.chi0.transitions import Transitions
from gwase.xc.functionals import polarized_energy_density


@pytest.mark.parametrize(
    "name",
    [
        "hgh-fe",
        pytest.param("hgh-mno", marks=pytest.mark.long),
        "hgh-sb-lattice",
        "hgh-sb-lattice-soc",
        pytest.param("fe", marks=pytest.mark.long),
    ],
)
def test_ground_state(name):
    data, dft = reference(name)
    expected = data["dft"]
    energy = dft.get_potential_energy(force_consistent=True)
    assert energy == pytest.approx(expected["free_energy"], abs=0.005 * len(dft.get_atoms()))
    assert_allclose(dft.get_magnetic_moment(), expected["magnetic_moment"], atol=0.02)
    level_skn = np.array(expected["energies_from_lowest"], ndmin=3)
    spins = range(dft.get_number_of_spins())
    found = np.array([dft.band_energies(expected["kpts"], level_skn.shape[2], s) for s in spins])
    assert_allclose(found - found.min(), level_skn, atol=0.005)


def test_spin_polarised_pbe():
    """ABINIT 9.6.2 with ixc 11 and the HGH potentials: at Γ, from the lowest level."""
    cell = 2.25 * (1 - np.eye(3))
    atoms = Atoms("NHe", [(0, 0, 0), (1.15, 1.15, 1.15)], cell=cell, pbc=True, magmoms=[3, 0])
    dft = without_spin_orbit(small(atoms, ecut="15 Ha", soc=False), functional="PBE")
    assert dft.get_potential_energy() == pytest.approx(-12.074801821 * Hartree, abs=1e-3)
    up = [-15.96566, -7.02191, -0.42675, -0.42675, -0.39401, 9.91692, 16.77685]
    down = [-13.16276, -4.79444, 4.25525, 4.25525, 4.30875, 11.52474, 17.98778]
    found = np.array([dft.band_energies([(0, 0, 0)], 7, s)[0] for s in (0, 1)])
    assert_allclose(found - found.min(), np.array([up, down]) - up[0], atol=1e-3)


@pytest.mark.parametrize(
    ("functional", "expected"),
    [
        ("PBE", [-0.633886068, -0.279069375, -0.132278874]),
        ("PBEsol", [-0.633282366, -0.27315775, -0.123507367]),
        ("PW", [-0.633420969, -0.271536862, -0.109378261]),
        ("PZ", [-0.632071916, -0.270935253, -0.10925898]),
        ("Teter", [-0.633299333, -0.271429881, -0.109457615]),
    ],
)
def test_the_energies_per_electron_are_those_of_libxc(functional, expected):
    """Of its version 5.2.3, whose PBE has more digits in the LDA."""
    up, down = np.array([0.3, 0.02, 0.001]), np.array([0.1, 0.002, 0.0003])
    slope_up, slope_down = np.array([0.2, 0.03, 0.002]), np.array([0.1, -0.001, 0.0005])
    squares = np.square([slope_up, slope_down, slope_up + slope_down])[: 3 * ("PBE" in functional)]
    found = polarized_energy_density(functional, up, down, *squares) / (up + down)
    assert_allclose(found, expected, atol=3e-7)


def differences(name):
    """Ours less ABINIT's terms of Σ as [spin, k, band], and whether each level is filled."""
    data, dft = reference(name)
    sigma = data["sigma"]
    gw = pseudo_gw(dft, **sigma["settings"])
    found = [gw.quasiparticles(sigma["kpts"], sigma["bands"], spin=s) for s in (0, 1)]
    terms = ("vxc", "exchange", "correlation")
    miss = {term: np.array([getattr(x, term) for x in found]) - sigma[term] for term in terms}
    filled = np.array([x.mean_field for x in found]) < dft.get_fermi_level()
    assert abs(miss["vxc"]).max() < 0.005
    assert abs(miss["exchange"][~filled]).max() < 0.005
    assert np.ptp(miss["exchange"][filled]) < 0.04
    return miss["correlation"], filled


def test_the_self_energy_of_a_ferromagnet():
    """ABINIT's q → 0 shifts the filled levels by one constant, and the empty ones by another."""
    miss_skn, filled_skn = differences("hgh-sb-lattice")
    assert np.ptp(miss_skn[~filled_skn]) < 0.04
    filled_skn[0, :, 0] = False  # 8.6 eV deep, and in the window about a pole that we leave out
    assert np.ptp(miss_skn[filled_skn]) < 0.04


@pytest.mark.long
def test_the_self_energy_of_an_antiferromagnet(monkeypatch):
    """On its grid this one is a metal. ABINIT lacks the pairs of equal energy in χ."""
    with_them = Transitions._strength

    def without_them(self, holes, f_m, energy_nm):
        strength_nm, pole_nm = with_them(self, holes, f_m, energy_nm)
        return strength_nm * (abs(energy_nm) > SAME_LEVEL), pole_nm

    monkeypatch.setattr(Transitions, "_strength", without_them)
    miss_skn, filled_skn = differences("hgh-mno")
    assert np.ptp(miss_skn[filled_skn]) < 0.04
    assert np.ptp(miss_skn[:, :, 5:]) < 0.04  # the lowest empty level is 0.09 eV from these
