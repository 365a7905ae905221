"""Crystals, reference files and outside programs that several test modules use."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from ase import Atoms
from ase.build import bulk

from gwase import BSE, DFT, GW

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
SMALL_INPUT = """
[structure]
file = "gaas.vasp"
[dft]
pseudopotentials = "hgh"
ecut = 140
kpts = [2, 2, 2]
[gw]
ecut_screening = 40
nbands = 24
[bse]
valence = 4
conduction = 2
kpts = [2, 2, 2]
[spectrum]
excitons = 4
step = 0.05
"""


def require(present, what):
    """Skip without an outside file or program, except in CI, which must have them all."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def shared(name):
    require((SHARED / name).exists(), f"../shared/{name}")
    return SHARED / name


def program(name):
    found = shutil.which(
        name, path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    )
    require(found, f"the program {name}")
    return found


def hgh_dft(atoms=None, **keywords):
    """With the small potentials, which bear the low cutoffs of a test."""
    return DFT(atoms, **{"pseudopotentials": "hgh", **keywords})


def pseudo_gw(dft, **keywords):
    """Without the on-site term, as the other plane-wave codes have it."""
    return GW(dft, all_electron=False, **keywords)


def reference(name):
    """The content of a reference file, and a DFT calculator with its settings.

    The cases that need only the HGH potentials are kept with the tests.
    """
    own = ROOT / f"tests/data/abinit/{name}.json"
    data = json.loads((own if own.exists() else shared(f"reference/{name}.json")).read_text())
    return data, calculator_of(data["structure"], data["dft"]["settings"])


def calculator_of(structure, settings):
    """The DFT calculator of a reference file, whose potentials are built in or in ../shared."""
    settings = dict(settings)
    if "pseudopotentials" in settings:
        settings["pseudopotentials"] = {
            s: x if x.startswith("hgh") else shared(f"pseudopotentials/{x}")
            for s, x in settings["pseudopotentials"].items()
        }
    return hgh_dft(Atoms(**{"pbc": True} | structure), **settings)


def zincblende(formula="GaAs", a=5.5):
    return bulk(formula, "zincblende", a=a)


def small_gaas(dft=None, **gw):
    mean_field = hgh_dft(zincblende(), **{"ecut": 140, "kpts": (2, 2, 2), **(dft or {})})
    return GW(mean_field, **{"ecut_screening": 40, "nbands": 24, **gw})


def on_gw_grid(gw, **keywords):
    """A BSE on the small grid of GW, in place of the converged ones that it would choose."""
    return BSE(gw, **{"kpts": gw.link.expected_graph().basis.grid.as_keyword(), **keywords})


def write_input(folder, text=SMALL_INPUT):
    zincblende().write(folder / "gaas.vasp")
    (folder / "input.toml").write_text(text)
    return folder / "input.toml"


def python(*arguments, ranks=None, flags=(), **options):
    launcher = [] if ranks is None else [program("mpiexec"), *flags, "-n", str(ranks)]
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=400, check=False, **options
    )
