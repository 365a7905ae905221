"""The shortcuts stay within their error, and fixed settings own up to theirs."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from common import hgh_dft, shared, write_input
from inside import bands_of
from numpy.testing import assert_allclose

import gwase
from gwase import DFT, GW
from gwase.cli.input_file import read_job
from gwase.cli.main import main

GAMMA = (0, 0, 0)


@pytest.fixture(scope="module")
def silicon():
    """With enough plane waves for the small box, and enough bands for all three windows."""
    dft = hgh_dft(bulk("Si", a=5.43), ecut=330, kpts=(4, 4, 4), soc=False)
    return [GW(dft, ecut_screening=70, nbands=90, shortcuts=x) for x in (True, False)]


@pytest.mark.parametrize("k", [GAMMA, (0.125, 0.125, 0.125)], ids=["on the grid", "off it"])
def test_levels_stay_within_their_error(silicon, k):
    short, full = (gw.quasiparticles([k], range(14)) for gw in silicon)
    assert full.shortcut_error is None
    miss_n = abs(short.energies - full.energies)[0]
    assert 1e-4 < miss_n[:8].max() < 0.01
    # The higher ones lie within a window's edge, where they meet themselves with another weight.
    assert miss_n.max() < 0.04
    assert np.sqrt(np.mean(np.square(miss_n / short.shortcut_error[0]))) < 3


def test_few_points_need_all_the_bands(silicon):
    count_p = [len(energy_n) for energy_n in bands_of(silicon[0]).energy_pn]
    assert np.median(count_p) < 90 * 0.75
    assert min(count_p) < 90 / 3


def test_multiplets_stay_intact(silicon):
    matrix = silicon[0].self_energy_matrix(GAMMA, range(1, 7))
    assert np.ptp(matrix.diagonalize().energies.reshape(2, 3), axis=1).max() < 1e-5
    diagonal = silicon[0].quasiparticles([GAMMA], range(1, 7))
    assert_allclose(matrix.correlation.diagonal(), diagonal.correlation[0], atol=2e-4)


def test_the_cutoff_error_of_diamond_is_what_a_larger_basis_adds():
    dft = hgh_dft(bulk("C", a=3.567), ecut=700, kpts=(2, 2, 2), soc=False)
    small, large = (
        GW(dft, **basis).quasiparticles([GAMMA, (0.5, 0, 0.5)], [3, 4])
        for basis in ({"ecut_screening": 110}, {"ecut_screening": 400, "nbands": 210})
    )
    expected_kn = small.cutoff_error - large.cutoff_error
    gained = large.gap().energy - small.gap().energy
    assert 0.5 < gained / (expected_kn[1, 1] - expected_kn[0, 0]) < 2


def test_fixed_settings_are_named_as_not_converged(tmp_path, capsys):
    assert main(["run", str(write_input(tmp_path)), "--directory", str(tmp_path / "out")]) == 0
    text = capsys.readouterr().out
    assert text.count("ot converged") == 1
    assert "ecut_screening = 40 eV: its effect is not estimated" in text
    stored = gwase.load(tmp_path / "out")
    assert stored["summary"]["not_converged"]["nbands"] == 24
    assert all("Not converged" in str(stored[x]) for x in ("quasiparticles", "excitons"))


@pytest.mark.parametrize("symbol", ["Si", "Al"])
def test_a_new_input_has_the_defaults_of_python(tmp_path, symbol):
    bulk(symbol).write(tmp_path / "x.vasp")
    assert main(["init", str(tmp_path / "x.vasp"), "--output", str(tmp_path / "x.toml")]) == 0
    gw = read_job(tmp_path / "x.toml").gw
    assert (gw.todict(), gw.link.accuracy) == ({"dft": {}}, 0.1)


@pytest.mark.parametrize(("accuracy", "taken"), [(None, True), (0.05, True), (0.01, False)])
def test_a_high_accuracy_leaves_them_out(accuracy, taken):
    gw = GW(hgh_dft(bulk("Si", a=5.43), ecut=150, kpts=(4, 4, 4)), accuracy=accuracy)
    assert gw.link.expected_graph().takes_shortcuts is taken


def test_a_low_screening_cutoff_does_not_spoil_the_small_box():
    """A box with room for these 40 eV alone moves the gap by 45 meV."""
    sites = [(0, 0, 0), (2 / 3, 1 / 3, 0)]
    layer = Atoms("BN", scaled_positions=sites, cell=[2.504, 2.504, 11, 90, 90, 120], pbc=(1, 1, 0))
    table = shared("pseudopotentials/pseudodojo/standard")
    dft = DFT(layer, ecut=600, kpts=(3, 3, 1), soc=False, pseudopotentials=table)
    short, full = (GW(dft, ecut_screening=40, nbands=30, shortcuts=x) for x in (True, False))
    assert bands_of(short).reach is not None
    gaps = [gw.quasiparticles([(1 / 3, 1 / 3, 0)], [3, 4]).gap().energy for gw in (short, full)]
    assert abs(gaps[0] - gaps[1]) < 0.01


@pytest.mark.parametrize(("nbands", "taken"), [(10, False), (24, True)])
def test_a_short_band_sum_leaves_them_out(nbands, taken):
    gw = GW(hgh_dft(bulk("Si", a=5.43), ecut=150, kpts=(6, 6, 6), soc=False), nbands=nbands)
    assert gw.link.expected_graph().takes_shortcuts is taken


@pytest.mark.parametrize(
    ("formula", "a", "nbands"),
    [("LiF", 4.026, 50), pytest.param("CaO", 4.81, 83, marks=pytest.mark.long)],
)
def test_the_small_box_keeps_the_tight_valence_bands_of_a_salt(formula, a, nbands):
    """An untested box moves the gap of LiF by 49 meV, and two boxes in Σ that of CaO by 0.2 eV."""
    table = shared("pseudopotentials/pseudodojo/standard")
    dft = DFT(bulk(formula, "rocksalt", a=a), kpts=(2, 2, 2), soc=False, pseudopotentials=table)
    filled = int(dft.get_number_of_electrons()) // 2
    options = {"nbands": nbands, "frequency": "contour-deformation"}
    short, full = (GW(dft, shortcuts=x, **options) for x in (True, False))
    assert bands_of(short).reach is not None
    points = [GAMMA, (0.1, 0.1, 0.1)]
    found = [gw.quasiparticles(points, [filled - 1, filled]).energies for gw in (short, full)]
    assert_allclose(*found, atol=0.006)
