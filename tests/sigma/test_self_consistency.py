"""evGW0, evGW and QSGW: their fixed points, against ABINIT and against their own equations."""

import numpy as np
import pytest
from ase.build import bulk
from ase.dft.kpoints import BandPath
from common import hgh_dft, pseudo_gw, reference, shared, zincblende
from inside import bands_of
from layer_cases import boron_phosphide, small_layer
from numpy.testing import assert_allclose

from gwase import GW
from gwase.electrons.mean_fields.corrected import Moved

GAMMA = (0, 0, 0)
SCHEMES = ("evgw0", "evgw", "qsgw")
POLE = {"frequency": "godby-needs"}


@pytest.fixture(scope="module")
def abinit():
    return reference("hgh-si-self-consistent")


def miss_of(abinit, scheme):
    """The largest within 5 eV of the valence top."""
    data, dft = abinit
    gw = pseudo_gw(dft, **data["settings"], self_consistency=scheme)
    energy_kn = gw.quasiparticles(data["kpts"], data["bands"]).energies
    expected_kn = np.array(data["energies_from_vbm"][scheme])
    return abs(energy_kn - energy_kn[0, 3] - expected_kn)[abs(expected_kn) < 5].max(), gw


@pytest.mark.parametrize("scheme", ["none", "evgw0"])
def test_a_fixed_screening_agrees_with_abinit(abinit, scheme):
    assert miss_of(abinit, scheme)[0] < 0.05


@pytest.mark.parametrize("scheme", ["evgw", "qsgw"])
def test_an_updated_screening_agrees_with_abinit_given_its_velocities(abinit, scheme, monkeypatch):
    """ABINIT divides the old velocities by the new energies, and prints ε∞ = 13.38 in evGW.

    The next test shows that this is not the limit of its own ε(q).
    """
    monkeypatch.setattr(Moved, "growth", lambda *_: 1.0)
    miss, gw = miss_of(abinit, scheme)
    assert miss < 0.05
    assert gw.dielectric_tensor()[0, 0] == pytest.approx(13.38, rel=0.02)


@pytest.mark.long
def test_the_dielectric_constant_is_the_limit_of_small_q():
    dft = hgh_dft(bulk("Si", a=5.43), ecut=120, kpts=(2, 2, 2), soc=False)
    options = {"kpts": (1, 1, 60), "q0_direction": (0, 0, 1), "ecut_screening": 21, "nbands": 8}
    heads = {}
    for scheme in ("none", "evgw"):
        link = GW(dft, **options, **POLE, self_consistency=scheme, tolerance=1).link
        screening = link.runner().get(link.graph().screening)
        heads[scheme] = [1 / (1 - screening.local(q).static_GG[0, 0].real) for q in (0, 1)]
    assert heads["evgw"][0] < 0.9 * heads["none"][0]
    assert np.divide(*heads["evgw"]) == pytest.approx(np.divide(*heads["none"]), rel=0.01)


@pytest.fixture(scope="module")
def gaas():
    return hgh_dft(zincblende(a=5.6), ecut=140, kpts=(2, 2, 2))


@pytest.mark.parametrize(
    ("scheme", "frequency"),
    [("evgw0", "contour-deformation"), ("evgw", "hybertsen-louie"), ("qsgw", "godby-needs")],
)
def test_one_more_shot_changes_nothing(gaas, scheme, frequency):
    """Σ is evaluated afresh there, by the code of one-shot GW."""
    settings = {"ecut_screening": 30, "nbands": 24, "updated_bands": 18, "frequency": frequency}
    gw = GW(gaas, **settings, self_consistency=scheme, tolerance=0.003)
    levels = gw.quasiparticles([GAMMA], range(2, 10))
    matrix = gw.self_energy_matrix(GAMMA, range(2, 10))
    shift_nn = matrix.matrix
    assert_allclose(matrix.mean_field, levels.energies[0], atol=1e-4)
    assert abs(shift_nn if scheme == "qsgw" else shift_nn.diagonal()).max() < 0.005
    assert_allclose(levels.mean_field, gaas.band_energies([GAMMA], 10)[:, 2:], atol=1e-4)
    assert_allclose(
        levels.energies[0], np.repeat(levels.energies[0, [0, 2, 6]], [2, 4, 2]), 0, 2e-5
    )
    assert levels.gap().energy > GW(gaas, **settings).quasiparticles([GAMMA]).gap().energy
    if scheme != "qsgw":
        terms = levels.exchange + levels.correlation + levels.on_site - levels.vxc
        assert_allclose(levels.mean_field + terms, levels.energies, atol=0.005)


def test_a_fixed_screening_needs_two_sums_for_sigma(abinit):
    settings = abinit[0]["settings"] | {"coulomb_average": "all"}
    assert len(GW(abinit[1], **settings, self_consistency="evgw0").history()) == 2


@pytest.mark.long
def test_the_later_steps_of_qsgw_do_not_need_the_full_box_or_the_core():
    """One more shot has both. The 2s and 2p shells of Mg are core states here."""
    dft = hgh_dft(bulk("MgO", "rocksalt", a=4.21), ecut=900, kpts=(2, 2, 2), soc=False)
    dft.set(pseudopotentials=shared("pseudopotentials/pseudodojo/standard"))
    gw = GW(dft, ecut_screening=80, nbands=30, **POLE, self_consistency="qsgw", tolerance=0.002)
    assert bands_of(gw).reach is not None
    matrix = gw.self_energy_matrix(GAMMA, range(5, 9))
    assert abs(matrix.matrix).max() < 0.005
    assert any("Only the bands 4 to" in x for x in gw.quasiparticles([GAMMA], [3]).warnings)


@pytest.mark.long
def test_qsgw_forgets_its_start(monkeypatch):
    """Users cannot pair a potential with another functional than its own."""
    for module in ("inputs.ground_state", "pseudo.choice"):
        monkeypatch.setattr(f"gwase.{module}.choose_functional", lambda _, xc: xc)
    gaps = {}
    for xc in ("PZ", "PBE"):
        dft = hgh_dft(bulk("Si", a=5.43), xc=xc, ecut=150, kpts=(2, 2, 2), soc=False)
        for scheme in ("none", "qsgw"):
            gw = pseudo_gw(dft, ecut_screening=40, nbands=30, **POLE, self_consistency=scheme)
            gaps[xc, scheme] = gw.quasiparticles().gap().energy
    assert abs(gaps["PZ", "none"] - gaps["PBE", "none"]) > 0.05
    assert abs(gaps["PZ", "qsgw"] - gaps["PBE", "qsgw"]) < 0.03


@pytest.mark.long
def test_symmetry_changes_nothing():
    found = []
    for symmetry in (True, False):
        dft = hgh_dft(zincblende(a=5.6), ecut=110, kpts=(2, 2, 1), symmetry=symmetry)
        gw = GW(dft, ecut_screening=25, nbands=16, **POLE, self_consistency="qsgw", tolerance=0.1)
        found.append(gw.quasiparticles([GAMMA, (0.5, 0, 0)], range(4, 10)).energies)
    assert_allclose(*found, atol=1e-3)


def near_gamma(gw, bands):
    """Four points, out to 2% of the way to X."""
    path = BandPath(gw.dft.atoms.cell, np.outer([0, 0.001, 0.002, 0.01], (1, 0, 1)))
    return gw.band_structure(path, bands=bands)


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["evgw0", "qsgw"])
def test_an_inverted_start_opens_a_gap_with_light_electrons(scheme):
    dft = hgh_dft(zincblende("InAs", 6.15), ecut=150, kpts=(3, 3, 3), soc=False)
    before = dft.band_energies([GAMMA], 5)[0]
    assert np.ptp(before[2:]) < 1e-4 < before[2] - before[1]
    gw = GW(dft, ecut_screening=30, nbands=20, **POLE, self_consistency=scheme)
    bands = near_gamma(gw, [1, 4])
    gap = bands.gap().energy
    assert gap > 0.1
    assert np.ptp(bands.values[0, :3]) < 1e-4
    assert gap == pytest.approx(gw.history().direct_gaps[-1], abs=1e-4)
    # Kane's m = E_g/E_P, where E_P lies between 15 and 30 eV in the III-V compounds.
    assert 15 < gap / bands.effective_mass(4, GAMMA) < 30


@pytest.mark.long
def test_grey_tin_stays_inverted_and_smooth():
    dft = hgh_dft(bulk("Sn", "diamond", a=6.56), ecut=120, kpts=(3, 3, 3))
    gw = pseudo_gw(dft, ecut_screening=25, nbands=24, **POLE, self_consistency="qsgw")
    bands = near_gamma(gw, [2, 9])
    assert np.ptp(bands.values[0, 4:]) < 1e-4  # the fourfold level is half filled
    rise_kn = bands.values[1:] - bands.values[0]
    # The two levels below it are parabolas. Where bands touch, exchange adds a linear term.
    assert_allclose(rise_kn[1, :4], 4 * rise_kn[0, :4], rtol=0.02)
    growth_n = rise_kn[1, 4:] / rise_kn[0, 4:]
    assert ((growth_n > 2) & (growth_n < 4)).all()
    assert rise_kn[2, 4] < 0 < rise_kn[2, 6]


@pytest.mark.long
def test_the_schemes_open_the_gap_of_a_polar_layer_in_turn():
    gw = small_layer(boron_phosphide(buckling=0.3), **POLE)
    gaps = []
    steps = []
    for scheme in ("none", *SCHEMES):
        gw.set(self_consistency=scheme)
        gaps.append(gw.quasiparticles().gap().energy)
        steps.append(np.diff(gw.get_vacuum_levels())[0])
    assert (np.diff(gaps) > 0.1).all()
    assert_allclose(steps[:3], steps[0], atol=1e-9)
    assert 1e-3 < abs(steps[3] - steps[0]) < 0.5 * abs(steps[0])  # only QSGW moves charge


def test_a_metal_stays_one_and_its_band_narrows():
    dft = hgh_dft(bulk("Al", a=4.05), ecut=100, kpts=(4, 4, 4), smearing=0.2, soc=False)
    gw = GW(dft, ecut_screening=30, nbands=10, **POLE)
    widths = []
    for scheme in ("none", "evgw"):
        gw.set(self_consistency=scheme)
        widths.append(gw.get_fermi_level() - gw.get_eigenvalues()[0])
    assert gw.history().gaps is None
    assert 0.03 < widths[0] - widths[1] < 0.5
