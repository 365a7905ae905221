"""No run replaces or mixes with the results of another input, or with a user's own files."""

import json
import os

import pytest
from ase.build import bulk

import gwase
from gwase.cli.main import main
from gwase.storage.files import write_atomically

INPUT = '[structure]\nfile = "x.cif"\n'
INPUT += '[dft]\npseudopotentials = "hgh"\necut = 100\nkpts = [1, 1, 1]\nsoc = false\n'
BANDS = '[bands]\npath = "GX"\nnpoints = 3\n'


def write(folder, symbol, text=INPUT):
    folder.mkdir(exist_ok=True)
    bulk(symbol).write(folder / "x.cif")
    (folder / "x.toml").write_text(text)
    return str(folder / "x.toml")


def assert_holds_only_its_own(folder):
    listed = json.loads((folder / "results.json").read_text())["files"]
    assert {x.name for x in folder.iterdir() if x.is_file()} == {"results.json", *listed}


def test_inputs_of_one_name_have_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for symbol in ("Si", "Ge"):
        assert main(["run", write(tmp_path / symbol, symbol), "--quiet"]) == 0
    assert [gwase.load(tmp_path / x / "x.gwase")["formula"] for x in ("Si", "Ge")] == ["Si2", "Ge2"]


def test_the_results_of_another_input_are_set_aside(tmp_path):
    out = tmp_path / "out"
    for symbol, text in (("Si", INPUT + BANDS), ("Si", INPUT + BANDS), ("Ge", INPUT)):
        assert main(["run", write(tmp_path, symbol, text), "--quiet", "--directory", str(out)]) == 0
    (earlier,) = (out / "earlier").iterdir()
    assert (gwase.load(earlier)["formula"], gwase.load(out)["formula"]) == ("Si2", "Ge2")
    assert (earlier / "bands.png").exists()
    assert_holds_only_its_own(earlier)
    assert_holds_only_its_own(out)


@pytest.mark.parametrize("name", ["summary.txt", "results.json"])
def test_a_file_of_the_user_stops_the_run(tmp_path, capsys, name):
    (tmp_path / name).write_text("{}")
    assert main(["run", write(tmp_path, "Si"), "--quiet", "--directory", str(tmp_path)]) == 1
    assert f"{name}, which gwase did not write" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "{}"
    assert not (tmp_path / "stages").exists()


def test_saving_keeps_permissions_and_follows_links(tmp_path):
    private, link = tmp_path / "private", tmp_path / "link"
    private.touch(0o600)
    link.symlink_to(private)
    write_atomically(link, b"new")
    assert (os.readlink(link), private.read_text()) == (str(private), "new")
    assert private.stat().st_mode & 0o777 == 0o600
