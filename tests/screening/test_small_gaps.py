"""Coarse grids give converged numbers where the gap is small, and default grids follow it."""

import pytest
from ase.build import bulk
from common import hgh_dft, zincblende
from inside import screening_of
from numpy.testing import assert_allclose

from gwase import BSE, GW, ConvergenceError
from gwase.inputs import ground_state

GAMMA = [(0, 0, 0)]


@pytest.fixture(scope="module")
def gaas():
    """Its gap is 0.3 eV."""
    return hgh_dft(zincblende(a=5.75), ecut=170, kpts=(4, 4, 4), soc=False)


@pytest.mark.long
def test_the_head_is_that_of_a_dense_plain_sum(gaas):
    dense = {"size": (12, 12, 12), "shift": (0.5, 0.5, 0.5)}
    bse = BSE(
        GW(gaas, ecut_screening=25, nbands=12), kpts=dense, valence=4, conduction=8, scissor=0
    )
    expected = bse.spectrum([0.0], 1e-3, interaction=False).eps1[0]
    for size in (4, 5):
        gw = GW(gaas, kpts=(size,) * 3, ecut_screening=25, nbands=12)
        assert screening_of(gw).local(0).head == pytest.approx(expected, rel=0.05)

    plain = GW(gaas, ecut_screening=25, nbands=12, coulomb_average="head")
    assert screening_of(plain).local(0).head > 2 * expected
    assert "ε∞ far too large" in plain.quasiparticles(GAMMA, [3, 4]).warnings[-1]


@pytest.mark.long
def test_the_gap_is_that_of_a_fine_grid(gaas):
    """8×8×8 lies 2 meV above 12×12×12, and so 3 meV above the limit. The bands allow shortcuts."""

    def gap(size):
        gw = GW(gaas, kpts=(size,) * 3, ecut_screening=40, nbands=24)
        return gw.quasiparticles(GAMMA, [3, 4]).gap().energy

    assert_allclose([gap(4), gap(5)], gap(8) - 0.003, atol=0.03)


def test_a_small_gap_between_the_points_is_found():
    """PbTe has its gap at L, which an odd grid steps over."""
    dft = hgh_dft(bulk("PbTe", "rocksalt", a=6.46), ecut=130, kpts=(4, 4, 4))
    with_l, without = (
        GW(dft, kpts=(size,) * 3, ecut_screening=21, nbands=28).dielectric_tensor()[0, 0]
        for size in (4, 3)
    )
    assert without == pytest.approx(with_l, rel=0.1)


def test_default_grids_follow_the_gap(tmp_path, caplog):
    assert len(hgh_dft(bulk("Si", a=5.43), ecut=110, soc=False).get_bz_k_points()) == 4**3
    for _ in ("computed", "resumed"):
        gw = GW(hgh_dft(zincblende(a=5.75), ecut=170, soc=False, directory=tmp_path), nbands=12)
        assert "k-points" in str(gw.plan())
        assert not gw.timings()
        assert len(gw.dft.get_bz_k_points()) == 5**3
        assert len(gw.get_bz_k_points()) == 4**3
    assert "ground state" not in gw.timings()
    assert "the gap at k = (0, 0, 0) is small" in caplog.text


def test_levels_that_cross_are_named_or_left_behind(monkeypatch):
    """This cutoff is far too low for the d shell, which puts two levels at the gap."""
    settings = {"ecut": 150, "pseudopotentials": {"Ga": "hgh-13", "As": "hgh"}, "maxiter": 20}
    with pytest.raises(ConvergenceError, match=r"bands 17 and 18 cross at the gap at k = \("):
        hgh_dft(zincblende(), kpts=(2, 2, 2), smearing=0, **settings).get_potential_energy()
    monkeypatch.setattr(ground_state, "_SPACING", 1.0)  # which starts from that grid
    assert len(hgh_dft(zincblende(), **settings).get_bz_k_points()) > 100
