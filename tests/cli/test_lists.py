"""`gwase run` on lists of structures."""

import csv
import os
import weakref
from pathlib import Path

import pytest
from ase.build import bulk
from common import python

import gwase
from gwase.cli import list_run, single_run
from gwase.cli.changes import changed
from gwase.cli.input_file import structure_job
from gwase.cli.main import main

DFT_ALONE = "[dft]\npseudopotentials = 'hgh'\necut = 100\nkpts = [1, 1, 1]\nsoc = false\n"
SMALL_GW = ["ecut=100", "dft.kpts=2x2x2", "soc=false", "ecut_screening=25", "nbands=10"]
SMALL_GW += ["pseudopotentials=hgh"]


@pytest.fixture(autouse=True)
def in_a_folder_with_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("options.toml").write_text(DFT_ALONE)


def write(name, symbol="Si", **cell):
    Path(name).parent.mkdir(exist_ok=True)
    bulk(symbol, **cell).write(Path(name).absolute(), "cif" if ".cif" in name else "vasp")
    return name


def table(name="gaps.csv"):
    with open(name, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def column(title, name="gaps.csv"):
    return [row[title] for row in table(name)]


def test_gaps_of_a_list_with_a_metal_and_bad_files(capsys):
    Path("bad.cif").write_text("no crystal")
    files = ["bad.cif", write("Si.cif", cubic=True), "missing.cif", write("Al.cif", "Al")]
    assert main(["run", *files[:2], *(f"--set={x}" for x in SMALL_GW), *files[2:]]) == 1
    bad, silicon, missing, metal = table()
    assert column("status") == ["failed", "done", "failed", "metal"]
    assert "Cannot use bad.cif" in bad["message"]
    assert "does not exist" in missing["message"]
    assert "quasiparticles" not in gwase.load(metal["folder"])

    atoms = gwase.read_structure("Si.cif", primitive=True)
    dft = gwase.DFT(atoms, pseudopotentials="hgh", ecut=100, kpts=(2, 2, 2), soc=False)
    gw = gwase.GW(dft, ecut_screening=25, nbands=10)
    found = [float(silicon[f"{x}_eV"]) for x in ("gap", "direct_gap", "mean_field_gap")]
    assert found == pytest.approx([gw.gap(), gw.gap(direct=True), dft.gap()], abs=1e-4)
    assert (silicon["formula"], silicon["gap_error_eV"]) == ("Si2", "")
    assert "Not converged" in silicon["message"]
    printed = capsys.readouterr().out
    assert f"{gw.gap():.3f}" in printed
    assert bad["message"] in printed


@pytest.mark.long
def test_a_structure_gets_the_converged_gap():
    options = (f"--set={x}" for x in ("soc=false", "accuracy=0.5", "ecut=200"))
    assert main(["run", write("Si.cif"), *options]) == 0
    dft = gwase.DFT(gwase.read_structure("Si.cif"), soc=False, ecut=200, directory="Si.cif.gwase")
    gap = gwase.GW(dft, accuracy=0.5).gap()
    found = [float(table()[0][x]) for x in ("gap_eV", "gap_error_eV")]
    assert found == pytest.approx([gap, gap.error], abs=1e-4)


@pytest.mark.parametrize("directory", [[], ["--directory", "out"]])
def test_files_of_one_name_resume_in_folders_of_their_own(directory):
    symbols = {"a/POSCAR": "Si", "b/POSCAR": "C", "x.cif": "Ge", "x.vasp": "Si"}
    files = [write(*entry) for entry in symbols.items()]
    name = Path(*directory[1:], "gaps.csv")
    assert main(["run", "options.toml", *files, "./a/../x.cif", *directory]) == 0
    first = table(name)
    assert [gwase.load(x["folder"])["formula"] for x in first] == ["Si2", "C2", "Ge2", "Si2"]
    assert len({x["folder"] for x in first}) == 4

    def pieces():
        return {x: x.stat().st_mtime_ns for x in Path().rglob("*.h5")}

    before = pieces()
    outputs = [str(name), first[0]["folder"]]  # which a pattern like * would now take in
    assert main(["run", "options.toml", "b/POSCAR", *outputs, *directory]) == 0
    assert before and pieces() == before
    assert column("folder", name) == [first[1]["folder"]]
    assert float(column("seconds", name)[0]) >= float(first[1]["seconds"])
    assert table(name.with_name("gaps.1.csv")) == first


def test_an_unexpected_error_ends_one_structure_and_frees_it(monkeypatch):
    compute = single_run.compute
    earlier, seen = [], []

    def failing_first(job):
        seen.append((column("status"), [x() for x in earlier]))
        results = compute(job)
        earlier.append(weakref.ref(job.dft.link))
        if len(earlier) == 1:
            raise ZeroDivisionError("out of the blue")
        return results

    monkeypatch.setattr(single_run, "compute", failing_first)
    assert main(["run", "options.toml", *map(write, ("a.cif", "b.cif", "c.cif"))]) == 1
    assert seen[2] == (["failed", "done", "waiting"], [None, None])
    assert seen[1][1] == [None]
    assert column("message")[0] == "ZeroDivisionError: out of the blue"


ONE_RANK_FAILS = """
import sys
from gwase.cli import list_run, single_run
from gwase.cli.main import main
from gwase.parallel.comm import world

def failing(function, rank, name):
    def call(first, *others):
        where = first.dft.parameters["directory"] if hasattr(first, "dft") else first
        if world().rank == rank and name in str(where):
            raise RuntimeError(f"only rank {rank}")
        return function(first, *others)
    return call

list_run.structure_job = failing(list_run.structure_job, 1, "a.cif")
single_run.compute = failing(single_run.compute, 0, "b.cif")
sys.exit(main(sys.argv[1:]))
"""


def test_all_ranks_go_on_together():
    files = [*map(write, ("a.cif", "b.cif")), "missing.cif", write("c.cif")]
    done = python("-c", ONE_RANK_FAILS, "run", "options.toml", *files, ranks=2)
    assert column("status") == ["failed", "failed", "failed", "done"]
    assert column("message")[:2] == [f"RuntimeError: only rank {x}" for x in (1, 0)]
    assert (done.returncode, done.stdout.count("status")) == (1, 1)


def test_names_stay_text(capsys):
    names = [
        "=1+1.cif",
        "-x.cif",
        "@a;=b.cif",
        '+a,"b".cif',
        "1e5",
        "two\nlines\x1b[2J.cif",
        "é.cif",
    ]
    assert main(["run", "--quiet", "--", *names, os.fsdecode(b"\xff.cif")]) == 1
    assert column("file") == [*(f"./{x}" for x in names[:5]), *names[5:], r"\udcff.cif"]
    assert "\x1b" not in "".join(capsys.readouterr())


def test_no_table_and_no_file_of_the_user_is_lost(monkeypatch, capsys):
    Path("gaps.csv").write_text("my own")
    assert main(["run", "options.toml", write("a.cif")]) == 1
    assert "--table" in capsys.readouterr().err
    assert (Path("gaps.csv").read_text(), Path("a.cif.gwase").exists()) == ("my own", False)

    def edited_meanwhile(*_):
        Path("mine.csv").write_text("notes")
        raise gwase.GwaseError("=stop")

    Path("mine.1.csv").write_text("my own too")
    monkeypatch.setattr(list_run, "run_job", edited_meanwhile)
    assert main(["run", "options.toml", "a.cif", "--table", "mine.csv"]) == 1
    assert [Path(f"mine.{x}.csv").read_text() for x in (1, 2)] == ["my own too", "notes"]
    assert column("message", "mine.csv") == ["'=stop"]


def test_a_dry_run_checks_all_and_writes_nothing(capsys):
    files = [write("a.cif"), "missing.cif", write("b.cif")]
    before = set(Path().iterdir())
    assert main(["run", "--dry-run", *files]) == 1
    printed = capsys.readouterr().out
    assert (printed.count("The search is planned"), printed.count(" ready ")) == (2, 2)
    assert set(Path().iterdir()) == before


def test_several_input_files_under_any_names():
    for name, symbol in (("a.toml", "Si"), ("b.in", "C")):
        Path(name).write_text(
            f'[structure]\nfile = "{write(f"{symbol}.cif", symbol)}"\n{DFT_ALONE}'
        )
    assert main(["run", "a.toml", "options.toml", "b.in", "--set", "ecut=120"]) == 1
    assert column("folder") == ["a.gwase", "", "b.gwase"]
    assert gwase.load("b.gwase")["dos"].settings["dft"]["ecut"] == pytest.approx(120)


def test_options_may_name_elements_that_a_structure_lacks():
    options = changed({}, ["hubbard={ Ni = 6, Fe-3d = 4 }", "magmoms={ Fe = 2 }"])
    iron, silicon = (structure_job(Path(write(f"{x}.cif", x)), options).dft for x in ("Fe", "Si"))
    assert (iron.parameters["hubbard"], silicon.parameters["hubbard"]) == ({"Fe-3d": 4}, None)
    assert iron.get_atoms().get_initial_magnetic_moments().tolist() == [2]
    assert not silicon.get_atoms().has("initial_magmoms")


def test_a_cell_is_reduced_only_if_that_makes_it_smaller():
    write("cubic.cif", cubic=True)
    assert len(structure_job(Path("cubic.cif"), changed({}, ["primitive=no"])).dft.atoms) == 8
    own = structure_job(Path(write("own.cif")), {}).dft.atoms
    assert own.cell.array == pytest.approx(gwase.read_structure("own.cif").cell.array)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "kpts=2x2x2"], "Write dft.kpts or gw.kpts or bse.kpts"),
        (["--set", "nband=8"], "Did you mean 'nbands'"),
        (["--set", "ecut"], "has no value"),
        (["--set", "ecut=30"], "looks like Ry"),
        (["--set", 'hubbard={"Ni": 6}'], "like { Ni = 6 }"),
        (["--set", "file=b.cif"], "Take file out of [structure]"),
        (["options.toml", "more.toml"], "one file of options"),
    ],
)
def test_bad_options_stop_the_list_before_it_starts(capsys, words, message):
    assert main(["run", write("a.cif"), *words]) == 1
    assert message in capsys.readouterr().err
    assert not Path("gaps.csv").exists()
