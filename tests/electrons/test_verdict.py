"""Metal or not is decided by the energies, on every set of k-points that a result uses."""

import numpy as np
import pytest
from ase.build import bulk
from common import hgh_dft, on_gw_grid, zincblende
from inside import bands_of, screening_of
from numpy.testing import assert_allclose

from gwase import BSE, GW, GwaseError
from gwase.dft.filling import Gaussian
from gwase.electrons.occupations import Edges, Verdict, occupy, require_same_filling


@pytest.mark.long
def test_a_smearing_leaves_a_semiconductor_as_it_is():
    found = []
    for smearing in (None, 0.1):
        dft = hgh_dft(bulk("Si", a=5.43), ecut=140, kpts=(3, 3, 3), soc=False, smearing=smearing)
        gw = GW(dft, ecut_screening=40, nbands=16)
        bse = BSE(gw, valence=3, conduction=3, kpts=(4, 4, 4))
        bands, spectrum = gw.band_structure("GX", npoints=4), bse.spectrum([2.0, 3.0, 4.0])
        assert spectrum.drude_plasma_squared is None
        gaps = [gw.quasiparticles().gap().energy, bands.gap().energy]
        fermi = [dft.get_fermi_level(), gw.get_fermi_level()]
        found.append([*gaps, *fermi, *bse.excitons(3).binding_energies, *spectrum.eps2 / 100])
    assert_allclose(*found, atol=1e-4)
    assert "no free carriers" in bse.spectrum([2.0], drude=0.1).warnings[-1]
    assert np.isfinite(GW(dft, accuracy=1, kpts=(1, 1, 1)).converge().error)


def test_a_smearing_gives_inverted_bands_no_carriers():
    dft = hgh_dft(zincblende("GaSb", 6.3), ecut=150, kpts=(3, 3, 3), soc=False, smearing=0.1)
    gw = GW(dft, ecut_screening=30, nbands=14)
    found = gw.quasiparticles([(0, 0, 0)])
    assert found.filled == 4
    assert any("gapless" in warning for warning in found.warnings)
    assert not screening_of(gw).long_wave().metal


@pytest.mark.parametrize("kpts", [(2, 2, 1), (3, 3, 2)])
def test_magnesium_is_a_metal_on_a_grid_that_hides_it(kpts):
    dft = hgh_dft(bulk("Mg"), ecut=100, kpts=(2, 2, 1), soc=False, smearing=0)
    on_its_grid = dft.band_energies(dft.get_ibz_k_points(), 3)
    assert on_its_grid[:, 1].max() < on_its_grid[:, 2].min() + 0.5
    gw = GW(dft, kpts=kpts, ecut_screening=25, nbands=10)
    for call in (gw.quasiparticles, gw.dielectric_tensor, on_gw_grid(gw, scissor=0).spectrum):
        with pytest.raises(GwaseError, match="Leave out smearing"):
            call()
    assert any("this is a metal" in x for x in dft.band_structure("GKH", npoints=5).warnings)
    dft.set(smearing=None)
    found = gw.quasiparticles([(0, 0, 0)], [0])
    assert found.filled is None
    assert any("too coarse" in warning for warning in found.warnings)
    assert screening_of(gw).long_wave().metal


def test_the_verdict_follows_the_overlap():
    ground = Gaussian(electrons=2, capacity=2, width=0.004)

    def on(top):
        return occupy(np.array([[-0.3, 0.0], [top, 0.3]]), np.array([0.5, 0.5]), ground, Edges())

    assert [on(top).verdict for top in (-0.001, 0.0, 0.01, 0.03)] == [
        Verdict.GAPPED,
        Verdict.GAPLESS,
        Verdict.GAPLESS,
        Verdict.METAL,
    ]
    with pytest.raises(GwaseError, match="too coarse"):
        require_same_filling(on(0.03), on(-0.001), "on another grid")


@pytest.fixture(scope="module")
def sodium():
    return hgh_dft(bulk("Na"), ecut=90, kpts=(12, 12, 12), smearing=0.1, soc=False)


@pytest.mark.long
def test_sodium_has_one_electron_and_its_carriers_on_every_grid(sodium):
    """Free electrons of this density have a plasma frequency of 5.9 eV."""
    widths = []
    for size in (3, 5, 6, 7):
        gw = GW(sodium, kpts=(size,) * 3, ecut_screening=25, nbands=14, frequency="godby-needs")
        bands = bands_of(gw)
        assert 2 * bands.stars.weight_p @ [f.sum() for f in bands.occupation_pn] == pytest.approx(1)
        # At the imaginary frequency of 1 Ha, the head of ε is 1 + ω_p².
        loss = screening_of(gw).local(0).dynamic_wbb[0, 0, 0].real
        assert np.sqrt(loss / (1 - loss)) * 27.2114 == pytest.approx(5.9, abs=0.15)
        found = gw.quasiparticles([(0, 0, 0)], [0])
        assert any("coarse for this Fermi" in x for x in found.warnings) == (size == 3)
        widths.append(gw.get_fermi_level() - found.energies[0, 0])
    assert np.ptp(widths[1:]) < 0.04
    assert widths[0] == pytest.approx(widths[-1], abs=0.1)


def test_sigma_of_a_metal_is_continuous_off_the_grid(sodium):
    gw = GW(sodium, kpts=(4, 4, 4), ecut_screening=25, nbands=14)
    found = gw.quasiparticles([(0.25, 0, 0), (0.252, 0, 0)], [0])
    assert np.ptp(found.energies - found.mean_field) < 0.005


def test_a_band_plot_has_the_fermi_levels_of_one_grid(sodium):
    """The corrections at the Fermi surface move the Fermi level along, so the crossing stays."""
    gw = GW(sodium, kpts=(6, 6, 6), ecut_screening=25, nbands=14)
    bands = gw.band_structure("GN", npoints=21, bands=[0, 1])
    assert bands.zero(mean_field=True) == gw.get_fermi_level(mean_field=True)
    assert bands.zero(mean_field=True) == sodium.get_fermi_level()
    assert bands.zero() == gw.get_fermi_level()
    at_crossing = np.interp(bands.zero(mean_field=True), bands.mean_field[:, 0], bands.values[:, 0])
    assert at_crossing == pytest.approx(bands.zero(), abs=0.03)
