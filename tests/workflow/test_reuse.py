"""Work that has been done once is not done again, and gives what a fresh run gives."""

import logging
import re

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree
from common import hgh_dft, small_gaas, zincblende
from numpy.testing import assert_allclose

from gwase import GW
from gwase.pseudo.hgh import builtin
from gwase.pseudo.on_site import term


def iterations(caplog):
    return list(map(int, re.findall(r"(\d+) iterations?,", caplog.text)))


def test_a_moved_atom_starts_from_the_last_density(caplog):
    caplog.set_level(logging.INFO, "gwase")
    keywords = {"soc": False, "ecut": 200, "kpts": (2, 2, 2)}
    atoms = zincblende("AlP")
    atoms.positions[1] += 0.01
    hgh_dft(atoms, **keywords).get_forces()
    atoms.positions[1] += 0.001
    moved = atoms.get_forces()
    assert_allclose(moved, hgh_dft(atoms.copy(), **keywords).get_forces(), atol=1e-5)
    _, warm, cold = iterations(caplog)
    assert warm <= 0.75 * cold


def test_a_grid_that_a_small_gap_rules_out_is_not_iterated_to_the_end(caplog):
    caplog.set_level(logging.INFO, "gwase")
    hgh_dft(zincblende(a=5.65), soc=False, ecut=350).get_potential_energy()
    assert "so the grid is raised" in caplog.text
    assert len(iterations(caplog)) == 1


def test_the_chosen_run_of_a_search_is_not_repeated(caplog):
    caplog.set_level(logging.INFO, "gwase")
    dft = hgh_dft(zincblende(), soc=False, ecut=170, kpts=(2, 2, 2))
    gw = GW(dft, kpts=(2, 2, 2), accuracy=0.3)
    gw.link.graph()
    assert "Screening:" not in caplog.text.rpartition("gap and direct gap")[2]
    assert "States:" not in caplog.text.rpartition("gap and direct gap")[2]
    record = gw.link.runner().get(gw.link.search())
    fresh = GW(dft, **record.chosen.as_keywords(1), frequency="contour-deformation")
    expected = np.diff(fresh.quasiparticles([(0, 0, 0)], [3, 4]).energies[0])
    found = gw.link.runner().get(gw.link.limit()).record.chosen_gap_g[1] * Hartree
    assert found == pytest.approx(expected[0], abs=0.01)


def test_a_stored_matrix_of_sigma_serves_a_narrower_window(tmp_path):
    def pieces():
        return set(tmp_path.glob("stages/sigma-*/*"))

    gw = small_gaas({"directory": tmp_path}, nbands=32)
    gw.band_structure("GX", npoints=3, bands=range(24))
    expected = gw.band_structure("GX", npoints=3, bands=range(6, 10)).energies
    stored = pieces()
    again = small_gaas({"directory": tmp_path}, nbands=32)
    assert_allclose(again.band_structure("GX", npoints=3, bands=range(6, 10)).energies, expected)
    assert pieces() == stored


def test_the_on_site_term_comes_back_from_the_cache(monkeypatch):
    made = term.atomic_term.__wrapped__(builtin("Al"))
    monkeypatch.setattr(term, "pseudo_atom", None)
    read = term.atomic_term.__wrapped__(builtin("Al"))
    change_lPP = [0.01 * np.eye(len(x.matrix(2)), dtype=complex) for x in made.occupation]
    for first, second in zip(*(x.response(change_lPP, 2) for x in (made, read)), strict=True):
        assert first.any() and np.array_equal(first, second)
    assert np.array_equal(made.exchange[1].h_ij, read.exchange[1].h_ij)


@pytest.mark.long
def test_a_gap_needs_no_run_beyond_the_search_and_is_that_of_the_chosen_settings(caplog):
    caplog.set_level(logging.INFO, "gwase")
    gw = GW(hgh_dft(bulk("Ar", "fcc", a=4.6), soc=False, ecut=330))
    gap = gw.gap()
    assert "States:" not in caplog.text.rpartition("gap and direct gap")[2]
    levels = gw.quasiparticles([(0, 0, 0)], [3, 4])
    assert "States:" in caplog.text.rpartition("gap and direct gap")[2]
    assert gap == pytest.approx(levels.gap(), abs=1e-4)
    assert gap.error == pytest.approx(gw.gap().error, abs=1e-6)
