import json
import sys

import numpy as np
import pytest
from ase.build import bulk
from common import SMALL_INPUT, python, write_input, zincblende

import gwase
from gwase.cli.input_file import read_job
from gwase.cli.main import main


def settings(file):
    job = read_job(file)
    return job.bse.link.settings(), job.dft.link.stage().key


def test_run_show_and_plot(tmp_path, capsys, gaas):
    folder = tmp_path / "résultats finaux"
    assert (
        main(
            [
                "run",
                str(write_input(tmp_path, SMALL_INPUT + '[bands]\npath = "L-Γ-X"\nnpoints = 7\n')),
                "--directory",
                str(folder),
            ]
        )
        == 0
    )
    printed = capsys.readouterr()
    for line in ("LDA gap", "GW gap", "Spin-orbit splitting", "Lowest excitons"):
        assert line in printed.out
    assert "Peak memory" in printed.err
    assert printed.out.endswith((folder / "citations.txt").read_text(encoding="utf-8"))
    assert "Rohlfing and Louie" in printed.out
    summary = json.loads((folder / "results.json").read_text())["summary"]
    assert summary["direct_gap"] == pytest.approx(
        gaas.quasiparticles().gap(direct=True).energy, abs=1e-4
    )
    assert summary["spin_orbit_splitting"] == pytest.approx(
        np.diff(gaas.quasiparticles().energies[0])[3], abs=1e-4
    )
    assert isinstance(gwase.load(folder)["bands"], gwase.BandStructure)
    assert {"eqp.dat", "spectrum.txt", "bands.png", "spectrum.png"} <= {
        path.name for path in folder.iterdir()
    }
    (folder / "spectrum.png").unlink()
    assert main(["show", str(folder)]) == 0
    assert capsys.readouterr().out == printed.out
    assert main(["plot", str(folder)]) == 0
    assert (folder / "spectrum.png").stat().st_size > 5000


def test_quiet_ground_state_alone(tmp_path, capsys):
    file = write_input(tmp_path, SMALL_INPUT.split("[gw]")[0].replace("140", "150"))
    assert main(["run", str(file), "--directory", str(tmp_path / "out"), "--quiet"]) == 0
    printed = capsys.readouterr()
    assert "LDA gap" in printed.out
    assert printed.err == ""


def test_init_and_dry_run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bulk("Si", cubic=True).write('my "Si" é.cif')
    assert main(["init", 'my "Si" é.cif', "--output", "si.toml"]) == 0
    assert main(["run", "si.toml", "--dry-run"]) == 0
    printed = capsys.readouterr().out
    assert "GB on each rank" in printed
    assert "The search is planned" in printed
    assert len(read_job(tmp_path / "si.toml").dft.link.atoms) == 2
    assert len({x.name for x in tmp_path.iterdir()} - {"cache"}) == 2
    assert main(["init", 'my "Si" é.cif', "--output", "si.toml"]) == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: (
            text.replace("[dft]", '[DFT]\nXC = "lda"')
            .replace("nbands", 'Frequency = "Godby Needs"\nNBands')
            .encode()
        ),
        lambda text: text.replace("[2, 2, 2]", '"2 2 2"').replace("140", '"140000 meV"').encode(),
        lambda text: (
            text.replace("[2, 2, 2]", '"2x2x2"')
            .replace("140", f'"{140 / 13.605693012183622!r} Ry"')
            .encode()
        ),
    ],
)
def test_input_as_people_save_it(tmp_path, change):
    file = write_input(tmp_path)
    expected = settings(file)[1], settings(file)[0]["gw"]
    file.write_bytes(change(SMALL_INPUT))
    assert (settings(file)[1], settings(file)[0]["gw"]) == expected


@pytest.mark.parametrize("name", ["POSCAR", "gaas.cif", "GaAs.CIF"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_structures_as_people_save_them(tmp_path, name, encoding):
    file = write_input(tmp_path, SMALL_INPUT.replace("gaas.vasp", name))
    zincblende().write(tmp_path / name, format="vasp" if name == "POSCAR" else "cif")
    expected = settings(file)
    (tmp_path / name).write_text((tmp_path / name).read_text(), encoding, newline="\r\n")
    assert settings(file) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nbands", "nband", "Did you mean 'nbands'"),
        ("[bse]", "[bsee]", "Did you mean 'bse'"),
        ("valence", "nbands", "belongs in [gw]"),
        ("140", "30 Ry", "need quotes"),
        ("140", "140,5", "decimal point"),
        ("gaas.vasp", "other.cif", "other.cif does not exist"),
        ("valence = 4", "valence = 40", "only 8 bands"),
        ("step = 0.05", 'step = 0.05\n[bands]\npath = "GQ"', "must consist of"),
    ],
)
def test_the_whole_input_is_checked_before_any_computing(tmp_path, capsys, old, new, message):
    assert (
        main(
            [
                "run",
                str(write_input(tmp_path, SMALL_INPUT.replace(old, new))),
                "--directory",
                str(tmp_path / "out"),
            ]
        )
        == 1
    )
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_help_loads_no_numerical_library():
    done = python("-X", "importtime", "-m", "gwase", "--help")
    assert "pseudo" in done.stdout
    assert "numpy" not in done.stderr


def test_progress_bar_on_a_terminal(capsys, monkeypatch):
    from gwase.parallel.log import Log

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with Log().progress("states", 2) as advance:
        advance(1)
    assert "50%" in capsys.readouterr().err


@pytest.mark.long
def test_bands_that_trade_places_at_the_gap_are_mixed(tmp_path):
    bulk("GaSb", "zincblende", a=6.09).write(tmp_path / "x.vasp")
    (tmp_path / "x.toml").write_text(
        '[structure]\nfile = "x.vasp"\n'
        '[dft]\npseudopotentials = "hgh"\necut = 200\nkpts = [4, 4, 4]\n'
        "[gw]\nkpts = [2, 2, 2]\necut_screening = 40\nnbands = 30\n"
        '[bands]\npath = "LG"\nnpoints = 3\n'
    )
    assert main(["run", str(tmp_path / "x.toml"), "--directory", str(tmp_path / "run")]) == 0
    bands = gwase.load(tmp_path / "run")["bands"]
    assert bands.settings["off_diagonal"]
    assert not any("off_diagonal" in warning for warning in bands.warnings)
