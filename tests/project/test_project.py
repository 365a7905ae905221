"""The layers, the generated documentation, and what the package says of itself."""

import ast
import graphlib
import re
import runpy

from common import ROOT

from gwase import BSE, DFT, GW, __version__

# From the bottom up. Packages of one layer may use each other, but no files do so in a circle.
LAYERS = [
    {"storage", "parallel", "kernels"},
    {"crystal"},
    {"atom", "pseudo", "xc", "coulomb"},
    {"dft"},
    {"electrons"},
    {"pairs"},
    {"bse", "sigma", "screening"},
    {"inputs", "results", "formats", "storage.migrations"},
    {"analysis"},
    {"convergence"},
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
    if module.startswith("gwase.storage.migrations"):  # they know which settings were corrected
        package = "storage.migrations"
    return next(number for number, names in enumerate(LAYERS) if package in names)


def test_imports_point_down():
    for module in MODULES.keys() - {"gwase", "gwase.__main__"}:
        assert [x for x in imports(module) if layer(x) > layer(module)] == [], module


def test_compiled_code_stays_in_its_package():
    for module, file in MODULES.items():
        text = file.read_text(encoding="utf-8")
        assert module.startswith("gwase.kernels") or not re.search(r"@compiled|import ctypes", text)


def test_no_files_import_each_other_in_a_circle():
    graph = {module: imports(module) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_docstrings_and_the_reference_follow_the_tables():
    """If this fails, run tools/generate_reference.py."""
    generated = runpy.run_path(str(ROOT / "tools/generate_reference.py"))["generated"]()
    assert [x.name for x, text in generated.items() if x.read_text(encoding="utf-8") != text] == []


def test_keywords_that_are_not_given_stay_as_they_are(tmp_path):
    dft = DFT(directory=tmp_path, quiet=True)
    BSE(GW(dft=dft), threads=1)
    assert [dft.parameters[x] for x in ("directory", "quiet", "threads")] == [
        str(tmp_path),
        True,
        1,
    ]


def test_the_citation_file_has_the_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
