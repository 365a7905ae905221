"""The benchmarks behind docs/validation.md. Run nothing else on the machine meanwhile."""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from against_abinit import compare
from against_yambo import yambo
from ase.units import Rydberg
from cases import CASES, GAAS, SILICON, changed, measure, report_stages, seconds, warm_up
from collinear import collinear
from errors import interpolation, sampling, shifts, shortcuts
from large import grids, orthorhombic, perovskite, rattled, silicon, streaming
from layers import janus, layers, plain_layers, selenium
from methods import methods
from model import model, one_point
from potentials import cutoffs, dojo_bands, elk, forgetting, volumes
from schemes import schemes
from speed import beside_the_release, defaults, large_defaults
from threadpoolctl import threadpool_limits

from gwase.workflow.plan import product_rate


def abinit(shared: Path, rate: float) -> None:
    """Against ABINIT on two ranks."""
    if not all([compare(name, shared / "abinit", rate) for name in CASES]):
        raise SystemExit("The answers of gwase and ABINIT disagree.")


def berkeleygw(shared: Path, rate: float) -> None:
    """Spinor silicon of the reference set: BerkeleyGW takes 323 s for GW, and 830 core-seconds for
    the BSE.
    """
    potentials = {"Si": str(shared / "pseudopotentials/lda/Si_r.upf")}
    case = {
        "crystal": SILICON,
        "dft": {"ecut": 20 * Rydberg, "kpts": (4, 4, 4), "pseudopotentials": potentials},
        "gw": {
            "ecut_screening": 10 * Rydberg,
            "nbands": 116,
            "static_remainder": False,
            "coulomb_average": "head",
        },
    }
    run = measure(case | {"sigma": {"bands": list(range(16))}})
    print(
        "  screening, and Σ for 16 bands at 8 k-points: "
        f"{seconds(run, 'screening', 'self-energy'):.1f} s"
    )
    report_stages(run, rate)
    run = measure(case | {"bse": {"valence": 4, "conduction": 8, "scissor": 0.7}}, threads=1)
    print(
        "  kernel and spectrum on one core: "
        f"{seconds(run, 'fine states', 'dipoles', 'kernel', 'spectrum'):.1f} s"
    )
    case |= {"sigma": {"kpts": [(0, 0, 0)], "bands": list(range(2, 14))}}
    for scheme in ("hybertsen-louie", "contour-deformation"):
        run = measure(changed(case, gw={"frequency": scheme}))
        print(
            f"  {scheme} at Γ: screening + Σ {seconds(run, 'screening', 'self-energy'):.2f} s, "
            f"in all {run['seconds']:.2f} s"
        )


def cores(shared: Path, rate: float) -> None:
    """Two ranks and two threads against one core, on the medium case; the best of three each."""
    layouts = {"one core": (1, 1), "two threads": (1, 2), "two ranks": (2, 1)}
    rounds = [
        {name: measure(CASES["medium"], *layout) for name, layout in layouts.items()}
        for _ in range(3)
    ]
    with ThreadPoolExecutor(2) as pool:
        pairs = [
            max(x["seconds"] for x in pool.map(partial(measure, CASES["medium"], 1), (1, 1)))
            for _ in range(2)
        ]
    alone = min(runs["one core"]["seconds"] for runs in rounds)
    print(
        "  the machine's own limit, from two separate one-core runs at once: "
        f"{2 * alone / min(pairs):.2f}×"
    )
    for key, label in (("seconds", "structure to energies"), ("wall", "with the start of Python")):
        best = {name: min(runs[name][key] for runs in rounds) for name in layouts}
        print(
            f"  {label}: "
            + ", ".join(
                f"{name} {t:.1f} s ({best['one core'] / t:.2f}×)" for name, t in best.items()
            )
        )


def spinors(shared: Path, rate: float) -> None:
    """The cost of spin-orbit coupling: the medium case, with a BSE on 6×6×6."""
    runs = []
    for spins in (1, 2):
        runs.append(
            measure(
                changed(
                    CASES["medium"],
                    dft={"soc": spins == 2},
                    gw={"nbands": 100 * spins},
                    sigma={"bands": list(range(spins, 5 * spins))},
                    bse={
                        "valence": 3 * spins,
                        "conduction": 4 * spins,
                        "scissor": 0.8,
                        "kpts": (6, 6, 6),
                    },
                )
            )
        )
    for stage in ("ground state", "states", "screening", "self-energy", "kernel", "spectrum"):
        scalar, spinor = (seconds(run, stage) for run in runs)
        print(
            f"  {stage:<14} scalar {scalar:6.2f} s   spinor {spinor:6.2f} s   "
            f"{spinor / scalar:4.1f}×"
        )


def growth(shared: Path, rate: float) -> None:
    """Ten times the bands, ten times the k-points, and eight times the atoms."""
    base = {
        "crystal": SILICON,
        "dft": {"ecut": 220, "kpts": (4, 4, 4)},
        "gw": {"ecut_screening": 80, "nbands": 48},
        "sigma": {"kpts": [(0, 0, 0)], "bands": list(range(2, 14))},
    }
    larger = {
        "repeat": 2,
        "dft": {"kpts": (2, 2, 2)},
        "gw": {"nbands": 384},
        "sigma": {"bands": list(range(58, 70))},
    }
    variants = {
        "2 atoms, 48 bands, 64 k": base,
        "480 bands": changed(base, gw={"nbands": 480}),
        "729 k": changed(base, dft={"kpts": (9, 9, 9)}),
        "16 atoms, 384 bands, 8 k": changed(base, **larger),
    }
    for name, case in variants.items():
        run = measure(case)
        times = ", ".join(
            f"{stage} {t:.2f} s ({run['flops'][stage] / 1e9:.1f} GFlop)"
            for stage, t in run["stages"].items()
        )
        print(f"  {name}: {times}; {run['memory'] / 1e6:.0f} MB")


def spectra(shared: Path, rate: float) -> None:
    """The paper's GaAs spectrum, given GW on 6×6×6, and its growth with the fine grid under a
    budget of 4 GB.
    """
    case = {
        "crystal": GAAS,
        "dft": {"ecut": 330, "kpts": (6, 6, 6), "memory": 4},
        "gw": {"ecut_screening": 110, "nbands": 100},
    }
    for size in (12, 16, 24):
        # The larger grids take a scissor, to spare the same self-energy again, and fewer Lanczos
        # steps.
        bse = {"valence": 6, "conduction": 8, "kpts": (size,) * 3} | (
            {} if size == 12 else {"scissor": 0.8}
        )
        run = measure(
            case
            | {"bse": bse, "plan": True, "spectrum": {"broadening": 0.15 if size == 12 else 0.8}}
        )
        total = seconds(run, "fine states", "dipoles", "kernel", "spectrum")
        each = seconds(run, "spectrum") / run["steps"]
        print(
            f"  {size}³, {48 * size**3} transitions: {total:.0f} s, with {run['steps']} Lanczos "
            f"steps of {each:.2f} s"
        )
        report_stages(run, rate)


SECTIONS = {
    f.__name__: f
    for f in (
        defaults,
        large_defaults,
        beside_the_release,
        methods,
        abinit,
        yambo,
        berkeleygw,
        cores,
        spinors,
        silicon,
        perovskite,
        orthorhombic,
        grids,
        growth,
        spectra,
        streaming,
        rattled,
        one_point,
        model,
        sampling,
        shortcuts,
        interpolation,
        shifts,
        schemes,
        dojo_bands,
        cutoffs,
        volumes,
        elk,
        forgetting,
        collinear,
        layers,
        plain_layers,
        janus,
        selenium,
    )
}
# The benchmarks of docs/validation.md that take minutes each, and need no other program.
QUICK = ("interpolation", "shortcuts", "berkeleygw", "spinors", "shifts")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument(
        "--shared", type=Path, default=Path("../shared"), help="holds abinit/ and pseudopotentials/"
    )
    parser.add_argument("--quick", action="store_true", help=f"run {', '.join(QUICK)}")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    warm_up()
    with threadpool_limits(1):
        single, double = (product_rate(dtype, 1500) for dtype in (np.complex64, np.complex128))
        print(
            f"One core multiplies matrices at {single / 1e9:.0f} GFlop/s in single precision, "
            f"{double / 1e9:.0f} in double."
        )
        print("Shares are of the single-precision rate.")
        for section in [*arguments.sections, *QUICK * arguments.quick] or SECTIONS:
            print(f"\n{SECTIONS[section].__doc__}")
            SECTIONS[section](arguments.shared.resolve(), single)
