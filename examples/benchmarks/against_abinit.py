"""gwase and ABINIT on the same work, one after the other."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from cases import CASES, measure, report_stages, seconds

POTENTIALS = "/usr/share/abinit/psp/PseudosHGH_pwteter"  # of Debian's abinit-data


def run_abinit(inputs: Path, folder: Path) -> tuple[list[float], float]:
    """The seconds of steps a to d on two ranks, and the peak bytes of a rank."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    environment.setdefault("ABI_PSPDIR", POTENTIALS)
    # The system's own launcher: that of the mpich wheel belongs to another MPI.
    launcher = [str(Path(shutil.which("abinit") or "abinit").with_name("mpirun")), "-n", "2"]
    launcher += ["--allow-run-as-root"] * (os.geteuid() == 0)
    times, memory = [], 0.0
    for step in "abcd":
        shutil.copyfile(inputs / f"{step}.abi", folder / f"{step}.abi")
        start = time.perf_counter()
        with open(folder / f"{step}.log", "w") as log:
            process = subprocess.Popen(
                [*launcher, "abinit", f"{step}.abi"],
                cwd=folder,
                stdout=log,
                stderr=log,
                env=environment,
            )
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(
                f"ABINIT failed in step {step}:\n{(folder / f'{step}.log').read_text()[-2000:]}"
            )
        times.append(time.perf_counter() - start)
        memory = max(memory, usage.ru_maxrss * 1024)
    return times, memory


def compare(name: str, inputs: Path, rate: float) -> bool:
    """Print the times and ratios of one case, and return whether the answers agree."""
    with tempfile.TemporaryDirectory() as scratch:
        (a, b, c, d), memory = run_abinit(inputs / name, Path(scratch))
        output = (Path(scratch) / ("do_EXC_MDF" if name == "bse" else "do_GW")).read_text()
    run = measure(CASES[name] | {"plan": True})
    print(
        f"{name}: ABINIT takes {a:.1f}, {b:.1f}, {c:.1f} and {d:.1f} s, with {memory / 1e6:.0f} MB "
        "on a rank"
    )
    report_stages(run, rate)
    if name == "bse":
        ratios = {
            "kernel and spectrum": (d, seconds(run, "fine states", "dipoles", "kernel", "spectrum"))
        }
    else:
        ratios = {
            "screening + Σ": (c + d, seconds(run, "screening", "self-energy")),
            "ground state + empty states": (a + b, seconds(run, "ground state", "states")),
            "whole process": (a + b + c + d, run["wall"]),
        }
    for label, (theirs, ours) in ratios.items():
        print(f"  {label}: {theirs:.1f} s against {ours:.1f} s, {theirs / ours:.1f} times as fast")
    return _spectra_agree(output, run["eps2"]) if name == "bse" else _energies_agree(output, run)


def _energies_agree(output: str, run: dict) -> bool:
    rows = np.array(
        [line.split() for line in output.splitlines() if len(line.split()) == 4], float
    ).reshape(3, 8, 4)
    theirs, ours, mean_field = rows[..., 1], np.array(run["energies"]), np.array(run["mean_field"])
    miss = theirs - rows[..., 2] - mean_field
    gaps = [x[:, 6] - x[:, 5] for x in (ours, theirs)]
    print(f"  direct gaps at Γ, L, X: {gaps[0].round(3)} against {gaps[1].round(3)} eV;", end=" ")
    print(f"mean-field levels differ by {1e3 * abs(miss - miss[0, 5]).max():.1f} meV at most")
    return bool(abs(gaps[0] - gaps[1]).max() < 0.1 and abs(miss - miss[0, 5]).max() < 0.002)


def _spectra_agree(output: str, eps2: list[float]) -> bool:
    table = np.loadtxt(output.splitlines())
    energies, theirs, ours = table[:, 0], table[:, 2::2].mean(axis=1), np.array(eps2)
    # The two codes integrate the Coulomb singularity differently, which shifts all excitons alike.
    shifts = np.linspace(-0.2, 0.2, 81)
    areas = [
        abs(np.interp(energies + shift, energies, ours) - theirs).sum() / theirs.sum()
        for shift in shifts
    ]
    print(
        f"  the spectra differ by a shift of {shifts[np.argmin(areas)]:.3f} eV and then "
        f"{min(areas):.1%} of their area"
    )
    return bool(abs(shifts[np.argmin(areas)]) < 0.1 and min(areas) < 0.1)
