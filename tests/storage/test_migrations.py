"""What earlier releases stored opens whole, and their stages are read where they are still right.

`data/format-1` was written by 42e9077 and `data/format-1-last` by 90b2fbd, and `data/released` has
the folders that `stored_cases.py` made with each. Never edit those files.
"""

import json
import shutil

import numpy as np
import pytest
import stored_cases
from common import ROOT, hgh_dft, zincblende
from numpy.testing import assert_allclose

import gwase
from gwase import GW
from gwase.results.base import Result
from gwase.results.encoding import encode
from gwase.storage.folder import Folder
from gwase.workflow.gw.screening import ScreeningStage

DATA = ROOT / "tests/data"
FIRST, LAST = (
    json.loads((DATA / f"released/{name}-folders.json").read_text())
    for name in ("format-1", "90b2fbd")
)
# The stages of 42e9077 whose numbers have been corrected since.
REFINED = {"screening", "sigma", "quasiparticles"}
CORRECTED = {
    "godby-needs": set(),  # with plain sums
    "shifted GW grid": {"states", *REFINED},
    "shifted density": {"dft"},
}


def pieces(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob("stages/*/*.h5")}


def kinds(names):
    return {str(name).split("/")[-2:][0].rsplit("-", 1)[0] for name in names}


@pytest.mark.parametrize("case", LAST)
def test_each_stage_looks_into_its_folder_of_format_1(case, tmp_path, monkeypatch):
    asked, load = set(), Folder.load
    monkeypatch.setattr(Folder, "load", lambda x, name: asked.add(x.path.name) or load(x, name))
    stored_cases.CASES[case](tmp_path)
    assert set(LAST[case]) <= asked
    if case in FIRST:
        assert kinds(set(FIRST[case]) - asked) == CORRECTED.get(case, REFINED)


def test_a_run_of_the_last_release_is_read_and_not_computed(tmp_path):
    folder = shutil.copytree(DATA / "format-1-last", tmp_path / "run")
    before = pieces(folder)
    found = stored_cases.whole_run(folder)
    for name, expected in json.loads((folder / "numbers.json").read_text()).items():
        assert_allclose(found[name], expected, atol=2e-5, err_msg=name)
    after = pieces(folder)
    assert before.items() <= after.items()
    assert kinds(after.keys() - before.keys()) == {"trial"}  # a verdict that format 1 lacks


def test_a_stage_that_is_corrected_later_leaves_format_1_behind(tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / "format-1-last", tmp_path / "run")
    before = pieces(folder)
    monkeypatch.setattr(ScreeningStage, "revision", 1)
    stored_cases.whole_run(folder)
    again = kinds(pieces(folder).keys() - before.keys())
    assert again >= {"screening", "sigma", "quasiparticles", "kernel", "self-consistency"}
    assert not again & {"dft", "states"}


def test_a_run_of_the_first_release_keeps_its_ground_state_and_states(tmp_path):
    """Its screening and Σ lack the refinement, so they must be computed again."""
    folder = shutil.copytree(DATA / "format-1", tmp_path / "run")
    before = pieces(folder)
    dft = hgh_dft(zincblende(), ecut=130, kpts=(1, 1, 1), soc=False, directory=folder)
    levels = GW(dft, ecut_screening=25, nbands=8, **stored_cases.OLD_DEFAULTS).quasiparticles()
    after = pieces(folder)
    assert before.items() <= after.items()
    again = kinds(after.keys() - before.keys())
    assert again >= REFINED
    assert not again & {"dft", "states"}
    assert_allclose(levels.mean_field, gwase.load(folder)["quasiparticles"].mean_field, atol=1e-6)


@pytest.mark.parametrize("name", ["format-1", "format-1-last"])
def test_results_load_whole(name):
    stored = json.loads((DATA / name / "results.json").read_text())
    loaded = gwase.load(DATA / name)
    assert loaded.keys() == stored.keys()
    results = {key: x for key, x in loaded.items() if isinstance(x, Result)}
    assert len(results) >= 4
    for key, result in results.items():
        assert str(result)
        for field in stored[key].keys() - {"@module", "@class", "format"}:
            now = json.loads(json.dumps(encode(getattr(result, field))))
            assert now == stored[key][field], f"{key}.{field}"
    assert loaded["quasiparticles"].gap().energy == pytest.approx(loaded["summary"]["gap"])
    assert np.allclose(loaded["spectrum"].peaks(), loaded["summary"]["peaks"])
