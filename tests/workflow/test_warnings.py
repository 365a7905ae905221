"""A result has the warnings of all that it is built on, also when it comes from disk."""

import json

import numpy as np
import pytest
from ase.build import bulk
from common import hgh_dft, on_gw_grid, zincblende

import gwase
from gwase import BSE, GW, DensityOfStates


def results_of(gw):
    bse = on_gw_grid(gw, valence=3, conduction=1)
    matrix = gw.self_energy_matrix((0, 0, 0), range(1, 5))
    return [
        gw.quasiparticles([(0, 0, 0)], [3, 4]),
        matrix,
        matrix.diagonalize(),
        gw.band_structure("GX", npoints=3, bands=[3, 4]),
        gw.dos(),
        bse.dos(),
        bse.excitons(2),
        bse.spectrum([2.0]),
        bse.spectrum([2.0], interaction=False).with_broadening(0.3),
        BSE(gw, valence=3, conduction=1, scissor=1, kpts=(3, 1, 1)).excitons(1),
    ]


def test_those_of_the_setup_and_the_search_reach_every_result(tmp_path):
    for _ in ("computed", "resumed"):
        dft = hgh_dft(zincblende(), ecut=110, kpts=(2, 2, 2), soc=False, directory=tmp_path)
        gw = GW(dft, accuracy=0.005, kpts=(2, 2, 2), nbands=10, ecut_screening=30)
        early = gw.converge().warnings
        assert "far below" in early[0]
        assert "unknown" in early[1]
        for result in results_of(gw):
            assert result.warnings[: len(early)] == early, type(result)


def test_those_of_the_levels_reach_what_uses_these_bands(tmp_path):
    for _ in ("computed", "resumed"):
        dft = hgh_dft(zincblende(), ecut=100, kpts=(1, 1, 1), soc=False, directory=tmp_path)
        gw = GW(dft, ecut_screening=40, nbands=36, coulomb_average="head")
        (doubt,) = (x for x in gw.quasiparticles(bands=range(26)).warnings if "Z is outside" in x)
        wide = [
            gw.band_structure("GX", npoints=2, bands=[0, 25]),
            on_gw_grid(gw, valence=4, conduction=22).excitons(1),
            BSE(gw, valence=4, conduction=22, kpts=(2, 1, 1)).spectrum([2.0]),
        ]
        assert all(doubt in result.warnings for result in wide)
        assert not any(
            "Z is" in x for x in on_gw_grid(gw, valence=3, conduction=1).excitons(1).warnings
        )


def test_an_error_with_nothing_behind_it_is_unknown(tmp_path):
    dft = hgh_dft(bulk("Si", a=5.43), ecut=140, kpts=(2, 2, 2), soc=False)
    found = GW(dft, accuracy=2, kpts=(2, 2, 2), ecut_screening=25, nbands=8).converge()
    found.save(tmp_path / "found.json")
    json.loads((tmp_path / "found.json").read_text(), parse_constant=pytest.fail)
    for result in (found, gwase.load(tmp_path / "found.json")):
        assert np.isinf(result.errors).all()
        assert not result.converged
        assert "with an unknown error" in str(result)
        result.plot()


def test_an_error_names_the_settings_that_it_leaves_out():
    dft = hgh_dft(bulk("Si", a=5.43), ecut=140, kpts=(2, 2, 2), soc=False)
    found = GW(dft, accuracy=1, kpts=(1, 1, 1)).converge()
    assert 0 < found.error < 1
    assert "leaves out what the set kpts" in found.warnings[-1]


def test_a_notebook_shows_warnings_as_text():
    dos = DensityOfStates(
        energies=np.arange(100.0), densities=np.ones(100), fermi_level=0, warnings=["<b>x</b>.cif"]
    )
    assert "<p>Warning: &lt;b&gt;x&lt;/b&gt;.cif</p>" in dos._repr_html_()
