"""The layers, and the manual's snippets and tables."""

import ast
import re

import pytest
from common import ROOT

from gwase.cli.input_file import TABLES

LAYERS = [
    "parallel",
    "storage",
    "crystal",
    "pseudo",
    "xc",
    "coulomb",
    "dft",
    "electrons",
    "pairs",
    "screening",
    "sigma",
    "bse",
    "formats",
    "results",
    "inputs",
]
LAYERS += ["cli"]


def test_imports_point_down():
    for rank, layer in enumerate(LAYERS):
        for file in (ROOT / "gwase" / layer).glob("*.py"):
            modules = [
                node.module or "" for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            assert not {module.split(".")[1] for module in modules if module.startswith("gwase.")} & set(
                LAYERS[rank + 1 :]
            ), file


def test_the_reference_lists_every_keyword():
    text = (ROOT / "docs/reference.md").read_text()
    for keywords in TABLES.values():
        for name, keyword in keywords.items():
            assert re.search(rf"\| `{name}` \|[^|]*\| {re.escape(keyword.meaning)} \|", text), name


@pytest.mark.manual
@pytest.mark.parametrize(
    "page",
    [x for x in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in x.read_text()],
    ids=lambda x: x.name,
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in re.findall(r"(?s)```python\n(.*?)```", page.read_text()):
        exec(compile(snippet, page.name, "exec"), names)
    assert "gwase" in str([getattr(x, "__module__", "") for x in names.values()])
