"""A calculator has one gap, over the whole zone and both spins, and converges it by default."""

import copy
import json
import logging
import pickle

import numpy as np
import pytest
from ase.build import bulk
from ase.dft.bandgap import bandgap
from common import hgh_dft, pseudo_gw, shared
from numpy.testing import assert_allclose
from stored_cases import arsenic_atom

import gwase
from gwase import BSE, DFT, GW, GwaseError
from gwase.results.gaps import Gap
from gwase.sigma.solver import QuasiparticleSolver


@pytest.fixture(scope="module")
def silicon():
    """Its conduction bottom lies between the points of every grid."""
    return pseudo_gw(hgh_dft(bulk("Si", a=5.431), ecut=170, soc=False))


def test_the_default_gap_is_converged(silicon):
    """Plane-wave codes have 1.12 to 1.30 eV, and the valley lies at 0.85 X."""
    gap = silicon.gap()
    assert gap.error <= 0.1
    assert 1.12 < gap < 1.30
    assert max(gap.conduction_kpt) == pytest.approx(0.425, abs=0.015)
    assert gap.inverted is False
    assert silicon.converge().converged


def test_all_results_have_that_gap(silicon):
    bands = silicon.band_structure("LGX")
    dos = silicon.dos()
    found = {
        "quasiparticles": silicon.quasiparticles().gap(),
        "bands": bands.gap(),
        "pymatgen's bands": bands.to_pymatgen().get_band_gap()["energy"],
        "dos": np.diff(dos.band_edges)[0],
        "pymatgen's dos": dos.to_pymatgen().get_gap(),
        "ase": bandgap(silicon)[0],
        "converge": silicon.converge().gap,
        "bse": BSE(silicon).gap(),
    }
    assert found == pytest.approx(dict.fromkeys(found, silicon.gap().energy), abs=0.005)
    pairs = BSE(silicon, kpts=(4, 4, 4), valence=3, conduction=3).excitons(1)
    assert pairs.gap == pytest.approx(silicon.gap(direct=True), abs=0.005)
    assert silicon.get_k_point_weights().sum() == pytest.approx(1)
    assert np.trapezoid(dos.densities * (dos.energies < dos.fermi_level), dos.energies) == (
        pytest.approx(8, abs=0.01)
    )


def test_the_levels_are_those_of_the_chosen_settings_shifted_to_the_limit(silicon):
    found = silicon.converge()
    levels = silicon.quasiparticles(found.run_kpts, range(2, 6))
    fixed = pseudo_gw(silicon.dft, **found.chosen).quasiparticles(found.run_kpts, range(2, 6))
    shift_kn = levels.energies - fixed.energies
    assert np.ptp(shift_kn[:, :2]) < 1e-3
    assert np.ptp(shift_kn[:, 2:]) < 1e-3
    limit = found.basis_limits[0] + found.grid_limits[0] - found.run_gaps[found.grid_runs[0], 0]
    assert abs(limit - found.chosen_gaps[0]) > 0.01
    assert levels.energies[1, 2] - levels.energies[0, 1] == pytest.approx(limit, abs=1e-4)
    terms_kn = levels.exchange + levels.correlation - levels.vxc
    assert_allclose(levels.mean_field + levels.z * terms_kn, levels.energies, atol=1e-6)


def test_the_gap_survives_saving(silicon, tmp_path):
    silicon.quasiparticles().save(tmp_path / "levels.json")
    assert vars(gwase.load(tmp_path / "levels.json").gap()) == vars(silicon.gap())


def test_the_mean_field_has_one_gap_too(silicon):
    dft = silicon.dft
    along = dft.band_structure("GX", npoints=41).gap()
    assert [dft.gap(), bandgap(dft)[0]] == pytest.approx([along, along], abs=0.01)
    assert silicon.quasiparticles().gap(mean_field=True) == dft.gap()
    given = hgh_dft(bulk("Si", a=5.431), ecut=170, soc=False, kpts=(4, 4, 4))
    assert len(given.get_ibz_k_points()) == 8


@pytest.mark.parametrize(
    "keywords",
    [{"ecut_screening": 25}, {"nbands": 10}, {"coulomb_average": "head"}],
    ids=lambda x: next(iter(x)),
)
def test_settings_that_are_given_turn_the_search_off(keywords):
    gw = GW(hgh_dft(bulk("Si"), ecut=85, kpts=(1, 1, 1), soc=False), **keywords)
    assert gw.quasiparticles().settings["gw"]["accuracy"] is None
    assert gw.gap().error == np.inf
    with pytest.raises(GwaseError, match="no search by default"):
        gw.converge()


def test_a_gap_computes_as_a_float():
    gap = Gap(1.25, (0, 0, 0), (0.5, 0, 0), 0.05)
    assert (gap - 0.25, 2 * gap, gap > 1, round(gap, 1), f"{gap:.1f}") == (1, 2.5, True, 1.2, "1.2")
    assert json.dumps(gap) == "1.25"
    assert str(gap) == "1.250 ± 0.050 eV, from (0, 0, 0) to (0.5, 0, 0)"
    for other in (copy.deepcopy(gap), pickle.loads(pickle.dumps(gap))):
        assert (other, vars(other)) == (gap, vars(gap))


def test_the_gap_of_a_magnet_is_between_both_spins():
    dft = hgh_dft(arsenic_atom(), ecut=90, kpts=(2, 2, 2), soc=False)
    gw = pseudo_gw(dft, ecut_screening=25, nbands=12)
    up, down = (gw.quasiparticles([(0, 0, 0)], spin=s) for s in (0, 1))
    at_gamma = down.energies[0, 1] - up.energies[0, 3]
    assert [up.gap(), down.gap()] == pytest.approx([at_gamma] * 2, abs=1e-6)
    assert gw.quasiparticles().gap() == gw.gap() <= at_gamma
    assert bandgap(gw)[0] == pytest.approx(gw.gap(), abs=0.005)


# Whether LDA with spin-orbit coupling inverts them.
CRYSTALS = {
    "SnTe": (bulk("SnTe", "rocksalt", a=6.31), True),
    "InAs": (bulk("InAs", "zincblende", a=6.058), True),
    "GaAs": (bulk("GaAs", "zincblende", a=5.72), False),
    "PbS": (bulk("PbS", "rocksalt", a=6.1), False),
}


@pytest.mark.parametrize(("atoms", "inverted"), CRYSTALS.values(), ids=CRYSTALS)
def test_an_inversion_is_told_from_a_small_gap(atoms, inverted):
    gap = hgh_dft(atoms, ecut=170, kpts=(4, 4, 4)).gap()
    assert gap < 0.8
    assert gap.inverted is inverted
    assert ("inverted" in str(gap)) is inverted


@pytest.mark.long
def test_bands_that_overlap_off_the_grid_have_a_negative_gap():
    """The 5×5×5 grid of ScN lacks X, where the conduction band dips below the valence top."""
    table = shared("pseudopotentials/pseudodojo/standard")
    atoms = bulk("ScN", "rocksalt", a=4.50)
    dft = DFT(atoms, pseudopotentials=table, ecut=700, kpts=(5, 5, 5), soc=False)
    at_gamma, at_x = dft.band_energies([(0, 0, 0), (0.5, 0.5, 0)], 9)
    assert dft.gap() == pytest.approx(at_x[8] - at_gamma[7], abs=1e-3)
    assert dft.gap() < 0


@pytest.mark.long
def test_inverted_bands_mix_by_default():
    dft = hgh_dft(bulk("InAs", "zincblende", a=6.058), ecut=220, kpts=(4, 4, 4))
    gw = GW(dft, ecut_screening=40, nbands=32)
    default, mixed, plain = (
        gw.band_structure("GX", npoints=27, off_diagonal=x).energies for x in (None, True, False)
    )
    assert_allclose(default, mixed, atol=1e-6)
    assert abs(plain - mixed)[0, :4, 4:10].max() > 0.05
    assert (gw.gap(mean_field=True).inverted, gw.gap().inverted) == (True, False)


@pytest.mark.long
def test_a_metal_converges_its_levels_and_shows_its_progress(caplog):
    gw = GW(hgh_dft(bulk("Na"), ecut=140, soc=False))
    with caplog.at_level(logging.INFO, "gwase"):
        found = gw.converge()
    assert found.metal
    assert found.converged
    assert abs(found.gaps).max() < 2
    assert "eV so far, about" in caplog.text
    assert "4×4×4 grid is coarse" not in caplog.text  # which was only a run of the search
    with pytest.raises(GwaseError, match="metal"):
        gw.gap()


@pytest.mark.long
def test_a_search_takes_the_full_frequency_dependence():
    """With the 3d shells of GaAs in the valence, Godby and Needs' pole is 0.1 eV too high."""
    table = shared("pseudopotentials/pseudodojo/standard")
    dft = DFT(
        bulk("GaAs", "zincblende", a=5.653), pseudopotentials=table, kpts=(3, 3, 3), soc=False
    )
    found = GW(dft, kpts=(2, 2, 2), accuracy=0.15).converge()
    assert found.settings["gw"]["frequency"] == "contour-deformation"


def test_states_among_the_poles_solve_dysons_equation():
    """The empty bands of sodium reach past its plasmon."""
    gw = GW(hgh_dft(bulk("Na"), ecut=140, kpts=(4, 4, 4), soc=False), ecut_screening=30, nbands=20)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(QuasiparticleSolver, "_among_the_poles", lambda *given: given[-1])
        linearized = copy.deepcopy(gw).quasiparticles([(0, 0, 0)], range(4))
    levels, solved = (gw.quasiparticles([(0, 0, 0)], range(4), dyson=x) for x in (False, True))
    strange_n = abs(linearized.z[0] - 0.65) > 0.35
    assert abs(linearized.energies - solved.energies)[0, strange_n].min() > 0.1
    assert_allclose(levels.energies[0, strange_n], solved.energies[0, strange_n], atol=1e-3)
    assert_allclose(levels.energies[0, ~strange_n], linearized.energies[0, ~strange_n], atol=1e-5)
    assert not any("Z is outside" in warning for warning in levels.warnings)
