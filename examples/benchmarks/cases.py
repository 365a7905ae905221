"""The cases of the benchmark, and how one is run and reported."""

import atexit
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from ase.units import Hartree

Case = dict[str, Any]
GAAS = {"name": "GaAs", "crystalstructure": "zincblende", "a": 5.61}
SILICON = {"name": "Si", "crystalstructure": "diamond", "a": 5.43}
CUBIC_CSPBI3 = {
    "symbols": ["Cs", "Pb", "I"],
    "basis": [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0)],
    "spacegroup": 221,
    "cellpar": [6.29, 6.29, 6.29, 90, 90, 90],
}
ORTHORHOMBIC_CSPBI3 = {
    "symbols": ["Cs", "Pb", "I", "I"],
    "basis": [(0.46, 0.25, 0.01), (0, 0, 0), (0.5, 0.25, 0.56), (0.2, 0.03, 0.3)],
    "spacegroup": 62,
    "cellpar": [8.86, 12.48, 8.58, 90, 90, 90],
}
STANDARD_TABLE = "pseudopotentials/pseudodojo/standard"
STRINGENT_TABLE = "pseudopotentials/pseudodojo/stringent"
RELEASE = "90b2fbd"
GAMMA_L_X = [(0, 0, 0), (0.5, 0, 0), (0.5, 0.5, 0)]


def _gaas(ecut: float, screening: float, nbands: int) -> Case:
    scheme = {"frequency": "godby-needs", "pole_frequency": 16.5, "static_remainder": False}
    return {
        "crystal": GAAS,
        "dft": {"ecut": ecut * Hartree, "kpts": (4, 4, 4)},
        "gw": {"ecut_screening": screening * Hartree, "nbands": nbands, **scheme},
        "sigma": {"kpts": GAMMA_L_X, "bands": list(range(2, 10))},
    }


# The work of ABINIT's inputs.
CASES: dict[str, Case] = {
    "small": _gaas(12, 4, 100),
    "medium": _gaas(18, 7, 200),
    "bse": {
        "crystal": SILICON,
        "dft": {"ecut": 8 * Hartree, "kpts": (6, 6, 6), "soc": False},
        "gw": {"ecut_screening": 3 * Hartree, "nbands": 40},
        "bse": {"valence": 3, "conduction": 4, "scissor": 0.7, "kpts": (6, 6, 6)},
        "spectrum": {"broadening": 0.15, "shape": "lorentzian"},
    },
}


def changed(case: Case, **tables: Any) -> Case:
    """A case with some keywords of its tables replaced."""
    return case | {
        name: case.get(name, {}) | x if isinstance(x, dict) else x for name, x in tables.items()
    }


def measure(
    case: Case,
    ranks: int = 1,
    threads: int = 2,
    source: Path | None = None,
    stderr: int | None = None,
) -> dict[str, Any]:
    """Run a case in a fresh process, with the gwase in `source` if that is given.

    "wall" includes starting Python.
    """
    launcher = (
        [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    )
    command = [*launcher, sys.executable, str(Path(__file__).with_name("worker.py"))]
    start = time.perf_counter()
    environment = os.environ | {"OPENBLAS_NUM_THREADS": str(threads)}
    if source is not None:
        environment["PYTHONPATH"] = str(source)
    argument = json.dumps(changed(case, dft={"threads": threads}))
    done = subprocess.run(
        [*command, argument],
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        check=True,
        env=environment,
    )
    return json.loads(done.stdout) | {"wall": time.perf_counter() - start, "cores": ranks * threads}


@functools.cache
def release() -> Path:
    """Version 0.2.0, from the history of this checkout, with its kernels compiled."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    root = Path(__file__).parents[2]
    archive = subprocess.run(
        ["git", "-C", root, "archive", RELEASE, "gwase"], capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    warm_up(folder)
    return folder


def warm_up(source: Path | None = None) -> None:
    """Compile the kernels, which later runs find in the cache.

    The warnings of so small a case are not shown, since they would pass for the benchmark's.
    """
    for soc in (True, False):
        case = changed(
            CASES["small"],
            dft={"ecut": 400, "kpts": (1, 1, 2), "soc": soc},
            gw={"nbands": 20, "ecut_screening": 30},
        )
        case |= {"bse": {"valence": 3, "conduction": 2, "kpts": (2, 2, 2), "kernel": "factorized"}}
        try:
            measure(case, source=source, stderr=subprocess.PIPE)
        except subprocess.CalledProcessError as error:
            sys.exit(f"The warm-up failed:\n{error.stderr}")


def seconds(run: dict[str, Any], *stages: str) -> float:
    return sum(run["stages"].get(stage, 0.0) for stage in stages)


def report_stages(run: dict[str, Any], rate: float) -> None:
    """Each stage's time, and its counted operations as a share of the rate of a matrix product."""
    for name, time_taken in run["stages"].items():
        share = run["flops"][name] / (time_taken * rate * run["cores"] + 1)
        planned = f"   planned {run['planned'][name]:.1f} s" if name in run["planned"] else ""
        print(f"    {name:<14}{time_taken:8.1f} s {share:6.0%}{planned}")
    print(f"    whole process {run['wall']:8.1f} s, peak {run['memory'] / 1e6:.0f} MB")
    if run["planned"]:
        planned = sum(run["planned"].values())
        print(f"    planned       {planned:8.1f} s, peak {run['planned memory'] / 1e6:.0f} MB")
