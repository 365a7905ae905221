"""The manual's snippets run, and what it quotes of the code is there."""

import ast
import functools
import importlib
import os
import re
import runpy
import shutil

import pytest
from common import ROOT

TUTORIAL = ROOT / "docs/tutorial.md"
NUMBER = re.compile(r"-?\d+\.\d+")


def test_each_equation_leads_to_a_function():
    places = re.findall(r"`([\w/]+)\.py`:\s+`([\w.]+)`", (ROOT / "docs/equations.md").read_text())
    assert len(places) > 30
    for file, name in places:
        module = importlib.import_module("gwase." + file.replace("/", "."))
        first, *members = name.split(".")
        assert getattr(module, first).__module__ == module.__name__
        functools.reduce(getattr, members, getattr(module, first))


def test_the_named_files_and_benchmarks_exist():
    pages = "".join(x.read_text() for x in ROOT.glob("docs/*.md") if x.name != "architecture.md")
    paths = re.findall(r"\b(?:\w+/)+\w+\.py\b", pages)
    assert len(paths) > 50
    assert [x for x in paths if not (ROOT / x).exists() and not (ROOT / "gwase" / x).exists()] == []

    report = (ROOT / "docs/validation.md").read_text()
    tests = re.findall(r"`(test_\w+\.py)`", report)
    assert [x for x in tests if not (ROOT / "tests/other_codes" / x).exists()] == []
    benchmarks = set(re.findall(r"(?m)(?:[Bb]enchmark\s|^\| )`(\w+)`", report))
    sections = re.findall(r"(?m)^ +(\w+),$", (ROOT / "examples/benchmarks/run.py").read_text())
    assert len(benchmarks) > 10
    assert benchmarks <= set(sections)


def test_the_quoted_messages_are_those_of_the_code():
    texts = "\n".join(
        node.value
        for file in (ROOT / "gwase").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    page = re.sub("`.*?`", "", (ROOT / "docs/troubleshooting.md").read_text())
    parts = [part for quote in re.findall('"(.*?)"', page) for part in quote.split("…")]
    assert len(parts) > 10
    assert [part for part in parts if part not in texts] == []


@pytest.mark.manual
@pytest.mark.parametrize(
    "page",
    [x for x in sorted(ROOT.glob("docs/*.md")) if "```python" in x.read_text() and x != TUTORIAL],
    ids=lambda x: x.name,
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in re.findall(r"(?s)```python\n(.*?)```", page.read_text()):
        exec(compile(snippet, page.name, "exec"), names)
    assert "gwase" in str([getattr(x, "__module__", "") for x in names.values()])


@pytest.mark.manual
def test_the_snippet_of_the_readme_with_small_settings(capsys):
    """The tutorial makes the same calls without them."""
    (snippet,) = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text())
    snippet = snippet.replace("6.13))", "6.13), kpts=(2, 2, 2), ecut_screening=30, nbands=24)")
    exec(snippet.replace("BSE(gw)", "BSE(gw, kpts=(2, 2, 2), valence=6, conduction=2)"), {})
    assert 7 < float(capsys.readouterr().out.split()[0]) < 10


@pytest.mark.manual
def test_the_tutorial_in_a_jupyter_kernel(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    if main_job := os.environ.get("GWASE_MAIN_JOB"):  # whose stages are those of the tutorial
        shutil.copytree(main_job, tmp_path / "xenon.gwase")
    pattern = runpy.run_path(str(ROOT / "tools/run_tutorial.py"))["SNIPPET"]
    blocks = list(pattern.finditer(TUTORIAL.read_text()))
    snippets = [block["code"] for block in blocks]
    shown = ["levels", "bands", "excitons", "bse.plan()", "bse.timings()", "dft.dos()"]
    cells = list(map(nbformat.v4.new_code_cell, snippets + shown))
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [[x.get("data", {}) for x in cell.outputs] for cell in notebook.cells]
    assert sum("image/png" in data for cell in outputs for data in cell) == 2
    for cell in outputs[-len(shown) :]:
        assert 2 < cell[-1]["text/html"].count("<tr>") < 100

    # If this fails, run tools/run_tutorial.py. The last printed digit may round either way.
    for block, cell in zip(blocks, notebook.cells):
        printed = "".join(x.text for x in cell.outputs if x.get("name") == "stdout")
        page = block["output"] or ""
        assert NUMBER.sub("", printed).split() == NUMBER.sub("", page).split()
        for now, then in zip(NUMBER.findall(printed), NUMBER.findall(page)):
            digits = min(3, len(then.partition(".")[2]))
            assert float(now) == pytest.approx(float(then), abs=1.5 * 10**-digits)
