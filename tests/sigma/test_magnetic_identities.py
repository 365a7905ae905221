"""No other code gives Σ for magnetic spinors, so these are identities, each to 1 meV."""

import numpy as np
import pytest
from ase.build import bulk
from common import on_gw_grid
from magnets import (
    TILTED,
    antiferromagnet,
    both_spins,
    ferromagnet,
    polar_ferromagnet,
    small,
    without_spin_orbit,
)
from numpy.testing import assert_allclose

from gwase import GW

MEV = 1e-3
LONG = pytest.mark.long
POINTS = [(0, 0, 0), (0.5, 0, 0.5), (0.1, 0.2, 0.3)]


def levels_of(found):
    """Among the poles of Σ, Z is no weight and can be huge. There Σ itself is compared."""
    plain = found.mean_field + found.exchange + found.correlation - found.vxc
    return np.where((found.z > 0.3) & (found.z <= 1), found.energies, plain)


@pytest.mark.parametrize(
    ("magnet", "xc", "frequency"),
    [
        (ferromagnet, "PBE", "hybertsen-louie"),
        (antiferromagnet, "PZ", "godby-needs"),
        pytest.param(ferromagnet, "PZ", "contour-deformation", marks=LONG),
    ],
)
def test_moments_along_any_axis_give_the_collinear_result(magnet, xc, frequency):
    collinear = without_spin_orbit(small(magnet(), soc=False, kpts=(2, 2, 1)), functional=xc)
    spinors = without_spin_orbit(small(magnet(3 * TILTED), kpts=(2, 2, 1)), functional=xc)
    assert spinors.get_potential_energy() == pytest.approx(
        collinear.get_potential_energy(), abs=MEV / 10
    )
    assert_allclose(spinors.get_forces(), collinear.get_forces(), atol=MEV)
    expected_ac = np.outer(collinear.get_magnetic_moments(), TILTED)
    assert_allclose(spinors.get_magnetic_moments(), expected_ac, atol=1e-4)

    settings = {"ecut_screening": 25, "frequency": frequency}
    one = GW(collinear, nbands=16, **settings)
    other = GW(spinors, nbands=32, **settings)
    count = 5 if magnet is ferromagnet else 8  # all of the s and p shells
    expected = both_spins(lambda s: levels_of(one.quasiparticles(POINTS, range(count), spin=s)))
    found = np.sort(levels_of(other.quasiparticles(POINTS, range(2 * count))), axis=1)
    assert_allclose(found, expected, atol=MEV)
    if magnet is antiferromagnet:
        spinor_excitons = on_gw_grid(other, valence=6, conduction=6).excitons(None).energies
        kinds = [on_gw_grid(one, valence=3, conduction=3, spin=x) for x in ("singlet", "flip")]
        both = np.sort(np.concatenate([kind.excitons(None).energies for kind in kinds]))
        assert_allclose(spinor_excitons, both, atol=MEV)


@pytest.mark.long
@pytest.mark.parametrize(
    ("atoms", "soc", "frequency"),
    [
        (polar_ferromagnet((3, 0, 0)), True, "godby-needs"),
        (antiferromagnet(), False, "hybertsen-louie"),
        (polar_ferromagnet((0, 0, 3)), True, "contour-deformation"),
        (antiferromagnet(), True, "godby-needs"),
    ],
    ids=["ferromagnet", "collinear", "full frequency", "antiferromagnet"],
)
def test_symmetry_on_equals_off(atoms, soc, frequency):
    found = []
    for symmetry in (True, False):
        dft = small(atoms.copy(), soc=soc, symmetry=symmetry, kpts=(3, 3, 1))
        gw = GW(dft, ecut_screening=21, nbands=12 * (1 + soc), frequency=frequency)
        bse = on_gw_grid(gw, valence=3, conduction=2)
        levels = gw.quasiparticles([(0, 0, 0), (1 / 3, 0, 0), (-1 / 3, 0, 0)], range(3, 8)).energies
        spectrum = bse.spectrum(np.linspace(1, 8, 30), tensor=True, polarization=(0, 1, 1j))
        found.append((levels, bse.excitons(6).energies, spectrum.tensor, spectrum.eps))
    for one, other in zip(*found):
        assert_allclose(one, other, atol=MEV)


@pytest.mark.parametrize("soc", [False, True])
def test_vanishing_moments_give_the_result_without_magnetism(soc):
    found = []
    for moment in (0.0, 0.3):
        atoms = bulk("GaAs", "zincblende", a=5.5)
        atoms.set_initial_magnetic_moments([moment, 0])
        gw = GW(small(atoms, soc=soc, ecut=120), ecut_screening=30, nbands=14 * (1 + soc))
        levels = gw.quasiparticles(POINTS, range(1, 10), spin=int(not soc))
        excitons = on_gw_grid(gw, valence=3 * (1 + soc), conduction=1 + soc).excitons(None)
        bright = excitons.oscillator_strengths > 1e-4
        found.append((gw.get_potential_energy(), levels.energies, excitons.energies[bright]))
        assert any("collapsed" in x for x in levels.warnings) == bool(moment)
    for one, other in zip(*found):
        assert_allclose(one, other, atol=MEV)


@pytest.mark.long
def test_reversed_moments_reverse_the_kerr_and_faraday_angles():
    spectra = []
    for moment in (3.0, -3.0):
        gw = GW(small(ferromagnet(moment)), ecut_screening=21, nbands=20)
        spectra.append(on_gw_grid(gw, valence=4, conduction=5).spectrum(np.linspace(1, 8, 50)))
    up, down = spectra
    assert abs(up.kerr).max() > 0.01
    for name in ("kerr", "faraday", "circular_dichroism"):
        expected = -getattr(up, name)
        assert_allclose(getattr(down, name), expected, atol=1e-3 * abs(expected).max())
    assert_allclose(down.eps, up.eps, atol=1e-3)
