"""What gwase and its manual tell a user to type works as it stands."""

import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from ase.build import bulk
from common import ROOT

from gwase.cli.input_file import checked_tables, read_job
from gwase.cli.main import main, parsed
from gwase.cli.single_run import prepare
from gwase.inputs.tables import TABLES
from gwase.shell import command


@pytest.fixture(autouse=True)
def in_a_folder_with_silicon(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bulk("Si").write("si.cif")


def test_each_line_of_the_template_may_be_uncommented():
    assert main(["init", "si.cif"]) == 0
    lines = Path("si.toml").read_text(encoding="utf-8").split("\n")
    keywords = [n for n, line in enumerate(lines) if re.match(r"# \w+ = ", line)]
    assert len(keywords) == sum(map(len, TABLES.values())) - 1

    def job(uncommented):
        text = "\n".join(x[2:] if n in uncommented else x for n, x in enumerate(lines))
        Path("x.toml").write_text(text, encoding="utf-8")
        return read_job(Path("x.toml"))

    def settings(job):
        return job.bse.todict(skip_default=False), job.spectrum, job.dft.atoms

    expected = settings(job([]))
    for n in keywords:
        assert settings(job([n])) == expected, lines[n]
    plans = (prepare(job(x), Path("out"), quiet=True) for x in ([], keywords))
    assert len({tuple(step.sizes for step in plan.steps) for plan in plans}) == 1


def test_the_examples_in_the_template_are_toml():
    assert main(["init", "si.cif"]) == 0
    tables = re.split(r"(?m)^\[(\w+)\]$", Path("si.toml").read_text(encoding="utf-8"))
    tried = set()
    for table, text in zip(tables[1::2], tables[2::2]):
        for key, meaning in re.findall(r"(?m)^# (\w+) = \S+ +# (.*)", text):
            for example in re.findall(r'(?:^|like |or )(\{.*?\}|\[.*?\]|\(\d.*?\)|".*?")', meaning):
                assert checked_tables({table: tomllib.loads(f"{key} = {example}")}, Path())
                tried.add(key)
    assert {"hubbard", "pbc", "polarization", "path"} <= tried


def test_the_options_for_a_list_run_as_they_are_written(capsys):
    assert (main(["init"]), main(["run", "options.toml", "si.cif", "--dry-run"])) == (0, 0)
    assert "The search is planned" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["-x.cif", "it's $HOME; *.cif", "none"])
def test_the_command_that_init_prints(capsys, name):
    Path("si.cif").rename(name)
    assert main(["init", "--", name]) == 0
    program, *words = shlex.split(capsys.readouterr().out.split("with: ")[1])
    assert (program, main(words)) == ("gwase", 0)


def test_a_program_that_is_not_on_the_path_is_named_as_it_was_called(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["my env/bin/gwase"])
    assert command("pseudo", "list") == "'my env/bin/gwase' pseudo list"


def test_the_commands_of_the_manual():
    pages = (x.read_text(encoding="utf-8") for x in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    blocks = "".join(x for page in pages for x in re.findall(r"(?s)```sh\n(.*?)```", page))
    commands = re.findall(r"\bgwase ((?:run|init|show|plot|pseudo)\b[^#&\n]*)", blocks)
    assert len(commands) > 10
    for arguments in map(parsed, map(shlex.split, commands)):
        examples = [x for x in getattr(arguments, "input", []) if x.parts[0] == "examples"]
        assert all((ROOT / x).exists() for x in examples)
    assert not re.search(r"pip install [^&\n]*gwase", blocks)  # it is not on PyPI
