"""The layers, the generated documentation, and the manual's snippets."""

import ast
import graphlib
import inspect
import re
import runpy
from typing import Literal, get_args, get_origin

import pytest
from common import ROOT

from gwase import BSE, DFT, GW
from gwase.inputs.keywords import RUN, defaults
from gwase.inputs.tables import TABLES

# From the bottom up. Packages of one layer may use each other, but no files do so in a circle.
LAYERS = [
    {"storage", "parallel"},
    {"crystal"},
    {"pseudo", "xc", "coulomb"},
    {"dft"},
    {"electrons"},
    {"pairs"},
    {"bse", "sigma", "screening"},
    {"inputs", "results", "formats"},
    {"workflow"},
    {"calculators"},
    {"cli"},
]
MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in (ROOT / "gwase").rglob("*.py")
}


def imports(module):
    """Of the package's own modules, also inside functions and for type checking."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        if isinstance(node, ast.ImportFrom):
            inner = {f"{node.module}.{alias.name}" for alias in node.names} & MODULES.keys()
            found |= inner or {node.module}
    return found & MODULES.keys() - {"gwase"}


def layer(module):
    """-1 for the few modules beside the packages, which all may use."""
    package = module.split(".")[1]
    if not (ROOT / "gwase" / package).is_dir():
        return -1
    return next(number for number, names in enumerate(LAYERS) if package in names)


def test_imports_point_down():
    for module in MODULES.keys() - {"gwase", "gwase.__main__"}:
        assert [x for x in imports(module) if layer(x) > layer(module)] == [], module


def test_no_files_import_each_other_in_a_circle():
    graph = {module: imports(module) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_docstrings_and_the_reference_follow_the_tables():
    """If this fails, run tools/generate_reference.py."""
    generated = runpy.run_path(str(ROOT / "tools/generate_reference.py"))["generated"]()
    assert [x.name for x, text in generated.items() if x.read_text(encoding="utf-8") != text] == []


@pytest.mark.parametrize("calculator", [DFT, GW, BSE])
def test_signatures_follow_the_tables(calculator):
    keywords = TABLES[calculator.__name__.lower()] | RUN
    _, *parameters = inspect.signature(calculator).parameters.values()
    assert {x.name: x.default for x in parameters} == defaults(keywords)
    for parameter in parameters:
        assert parameter.annotation is not parameter.empty
        assert f"{parameter.name}: " in calculator.__doc__
        kinds = (parameter.annotation, *get_args(parameter.annotation))
        for option in (x for kind in kinds if get_origin(kind) is Literal for x in get_args(kind)):
            assert keywords[parameter.name].parser(option) == option


def test_keywords_that_are_not_given_stay_as_they_are(tmp_path):
    dft = DFT(directory=tmp_path, quiet=True)
    BSE(GW(dft=dft), threads=1)
    assert [dft.parameters[x] for x in ("directory", "quiet", "threads")] == [
        str(tmp_path),
        True,
        1,
    ]


@pytest.mark.manual
@pytest.mark.parametrize(
    "page",
    [
        x
        for x in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
        if "```python" in x.read_text() and x.name != "tutorial.md"
    ],
    ids=lambda x: x.name,
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in re.findall(r"(?s)```python\n(.*?)```", page.read_text()):
        exec(compile(snippet, page.name, "exec"), names)
    assert "gwase" in str([getattr(x, "__module__", "") for x in names.values()])


@pytest.mark.manual
def test_the_tutorial_in_a_jupyter_kernel(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    snippets = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text())
    shown = ["levels", "bands", "bse.excitons(4)", "bse.plan()", "bse.timings()", "dft.dos()"]
    cells = list(map(nbformat.v4.new_code_cell, snippets + shown))
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [[x.get("data", {}) for x in cell.outputs] for cell in notebook.cells]
    assert sum("image/png" in data for cell in outputs for data in cell) == 2
    for cell in outputs[-len(shown) :]:
        assert 2 < cell[-1]["text/html"].count("<tr>") < 100
