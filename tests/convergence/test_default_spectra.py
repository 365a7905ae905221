"""A spectrum chooses its axis, its bands and its grid, and excitons converge, with no keywords."""

import numpy as np
import pytest
from ase.build import bulk
from common import hgh_dft
from numpy.testing import assert_allclose
from stored_cases import arsenic_atom

from gwase import BSE, GW


def small(atoms, kpts=(2, 2, 2), ecut=130, **keywords):
    return GW(hgh_dft(atoms, ecut=ecut, kpts=kpts, soc=False), **{"ecut_screening": 25} | keywords)


def shifted(size):
    return {"size": (size,) * 3, "shift": (0.5, 0.5, 0.5)}


@pytest.fixture(scope="module")
def silicon():
    return small(bulk("Si", a=5.431), (4, 4, 4), nbands=30)


@pytest.mark.long
def test_the_default_spectrum_has_the_static_constant_of_the_screening(silicon):
    """The RPA with local fields is the same physics on both sides, summed in unrelated ways."""
    spectrum = BSE(silicon, scissor=0, direct=False, tda=False).spectrum()
    assert spectrum.eps1[0] == pytest.approx(silicon.dielectric_tensor()[0, 0], rel=0.03)
    assert spectrum.error < 0.1
    assert spectrum.settings["integrate"]
    assert spectrum.energies[-1] == np.ceil(silicon.dft.gap(direct=True) + 5)
    assert not [x for x in spectrum.warnings if "ecut" not in x]


def test_the_bands_outside_the_window_count_in_eps1(silicon):
    """On the grid that they are summed over, any window that cuts no multiplet gives the same."""

    def static(valence, conduction):
        bse = BSE(silicon, valence=valence, conduction=conduction, scissor=0, kpts=(4, 4, 4))
        spectrum = bse.spectrum([0.0], 0.01, interaction=False)
        return spectrum.eps1[0], spectrum.background[0, 0]

    (narrow, added), (wide, little) = static(4, 4), static(4, 24)
    assert added > 0.15 > 10 * little
    assert narrow == pytest.approx(wide, abs=0.05 * added)


def test_the_window_reaches_the_end_of_the_axis(silicon):
    energy_w = np.linspace(2, 14, 25)
    default, wide = (
        BSE(silicon, scissor=0, kpts=shifted(4), **x).spectrum(energy_w, 0.6, interaction=False)
        for x in ({}, {"valence": 4, "conduction": 24})
    )
    assert_allclose(default.eps2, wide.eps2, rtol=0.15)
    assert default.settings["bse"]["conduction"] < 24


@pytest.fixture(scope="module")
def aluminium():
    return small(bulk("Al"), (6, 6, 6), ecut=110, nbands=12)


def test_a_metal_has_its_carriers(aluminium):
    """Measured: a reflectivity of 0.95 at 1 eV."""
    bse = BSE(aluminium, scissor=0, kpts=(11, 11, 11))
    default, without = (bse.spectrum([1.0], interaction=False, drude=x) for x in (None, 0))
    assert default.reflectivity[0] == pytest.approx(0.95, abs=0.03)
    assert default.eps1[0] < -50 < 0 < without.eps1[0]


@pytest.mark.long
def test_the_integrated_spectrum_of_a_metal_is_that_of_a_far_finer_sum(aluminium):
    energy_w = np.array([0.5, 1.0, 1.6])
    integrated, summed = (
        BSE(aluminium, scissor=0, kpts=kpts).spectrum(energy_w, 0.2, interaction=False, integrate=x)
        for kpts, x in (((16, 16, 16), True), (shifted(32), False))
    )
    assert_allclose(integrated.eps2, summed.eps2, rtol=0.1)


@pytest.mark.long
def test_a_semimetal_has_the_carriers_of_its_pockets(monkeypatch):
    """Antimony, whose plasma frequency must not come from the step of the grid."""
    gw = small(bulk("Sb"), (6, 6, 6), ecut=200, nbands=14)
    assert -0.6 < gw.dft.gap() < -0.05

    def plasma_frequency():
        spectrum = BSE(gw, scissor=0, kpts=(3, 3, 3)).spectrum([0.1], interaction=False)
        assert spectrum.drude_damping == 0.1
        return np.sqrt(np.trace(spectrum.drude_plasma_squared) / 3)

    default = plasma_frequency()
    monkeypatch.setattr("gwase.analysis.pockets._MOST_POINTS", 7000)
    coarser = plasma_frequency()
    assert default != coarser
    assert default == pytest.approx(coarser, rel=0.1)


@pytest.fixture(scope="module")
def magnet():
    return small(arsenic_atom(), ecut=90, nbands=14)


@pytest.mark.long
def test_the_integrated_spectrum_of_a_collinear_magnet(magnet):
    energy_w = np.arange(5, 8, 0.5)
    integrated, summed = (
        BSE(magnet, scissor=0, kpts=kpts, valence=3, conduction=3).spectrum(
            energy_w, interaction=False, integrate=x
        )
        for kpts, x in (((7, 7, 7), True), (shifted(14), False))
    )
    assert_allclose(integrated.eps2, summed.eps2, atol=0.03 * summed.eps2.max())


@pytest.mark.long
def test_the_excitons_of_a_collinear_magnet_converge(magnet):
    window = {"valence": 3, "conduction": 1, "scissor": 3.0}
    found = BSE(magnet, **window).excitons(3)
    whole = BSE(magnet, kpts=(9, 9, 9), **window).excitons(3)
    assert found.errors.max() <= 0.05
    assert_allclose(found.energies, whole.energies, atol=0.05)


@pytest.mark.long
def test_the_default_exciton_of_gallium_arsenide():
    """docs/validation.md has 3.1 meV, and 3.8 are measured."""
    gw = small(bulk("GaAs", "zincblende", a=5.653), None, ecut=200, ecut_screening=40, nbands=20)
    excitons = BSE(gw).excitons(3)
    assert 0.0025 < excitons.binding_energies[0] < 0.0045
    assert excitons.errors.max() <= 0.001
    assert excitons.gap == pytest.approx(gw.gap(direct=True), abs=0.03)
