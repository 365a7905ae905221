"""The large cases."""

from pathlib import Path

import numpy as np
from ase.units import Rydberg
from cases import (
    CUBIC_CSPBI3,
    GAAS,
    GAMMA_L_X,
    ORTHORHOMBIC_CSPBI3,
    SILICON,
    STANDARD_TABLE,
    Case,
    changed,
    measure,
    report_stages,
    seconds,
)


def _gaps(run: dict, below: int) -> np.ndarray:
    """From the valence top at the first point to the conduction bottom at each."""
    energy_kn = np.array(run["energies"])
    return (energy_kn[:, below] - energy_kn[0, below - 1]).round(4)


def _describe(name: str, run: dict, below: int, rate: float) -> None:
    print(f"  {name}: gaps {_gaps(run, below)} eV, ε∞ {run['epsilon']:.2f}")
    if "shortcut_error" in run:
        error = np.hypot(*run["shortcut_error"][0][below - 1 : below + 1])
        print(f"    its own estimate of their error: {error:.4f} eV")
    report_stages(run, rate)


def _with_and_without_shortcuts(case: Case, below: int, rate: float) -> None:
    _describe("default", measure(case | {"plan": True}), below, rate)
    _describe("without shortcuts", measure(changed(case, gw={"shortcuts": False})), below, rate)


def perovskite(shared: Path, rate: float) -> None:
    """Cubic CsPbI3: 680 eV, 4×4×4, 110 eV screening, 700 bands, Σ at R."""
    table = str(shared / STANDARD_TABLE)
    case = {
        "crystal": CUBIC_CSPBI3,
        "dft": {"ecut": 680, "kpts": (4, 4, 4), "pseudopotentials": table},
        "gw": {"ecut_screening": 110, "nbands": 700},
        "sigma": {"kpts": [(0.5, 0.5, 0.5)], "bands": list(range(40, 48))},
    }
    _with_and_without_shortcuts(case, 4, rate)


def orthorhombic(shared: Path, rate: float) -> None:
    """The 20-atom cell: 680 eV, 2×2×2, 110 eV screening, 2,600 bands, Σ at Γ.

    It resumes from the folder orthorhombic.gwase, and then times only what is left.
    """
    run = {"directory": "orthorhombic.gwase", "memory": 16, "quiet": False}
    table = str(shared / STANDARD_TABLE)
    case = {
        "crystal": ORTHORHOMBIC_CSPBI3,
        "dft": {"ecut": 680, "kpts": (2, 2, 2), "pseudopotentials": table, **run},
        "gw": {"ecut_screening": 110, "nbands": 2600},
        "sigma": {"kpts": [(0, 0, 0)], "bands": list(range(172, 180))},
        "plan": True,
    }
    _describe("default", measure(case), 4, rate)


def silicon(shared: Path, rate: float) -> None:
    """Silicon at the paper's settings: 8×8×8, 20 Ry screening, 800 empty bands."""
    potentials = {"Si": str(shared / "pseudopotentials/lda/Si_r.upf")}
    case = {
        "crystal": SILICON,
        "dft": {"ecut": 40 * Rydberg, "kpts": (8, 8, 8), "pseudopotentials": potentials},
        "gw": {"ecut_screening": 20 * Rydberg, "nbands": 808},
        "sigma": {"kpts": GAMMA_L_X, "bands": list(range(16))},
    }
    _with_and_without_shortcuts(case, 8, rate)


def grids(shared: Path, rate: float) -> None:
    """Screening and Σ of spinor GaAs from 6×6×6 to 12×12×12."""
    case = {
        "crystal": GAAS,
        "dft": {"ecut": 330, "kpts": (6, 6, 6)},
        "gw": {"ecut_screening": 110, "nbands": 100},
        "sigma": {"kpts": GAMMA_L_X, "bands": list(range(2, 10))},
    }
    times = []
    for size in (6, 12):
        run = measure(changed(case, gw={"kpts": (size,) * 3}, plan=True))
        _describe(f"{size}³", run, 6, rate)
        times.append(seconds(run, "screening", "self-energy"))
    print(f"  {times[0]:.1f} and {times[1]:.1f} s, {times[1] / times[0]:.1f} times")


def streaming(shared: Path, rate: float) -> None:
    """One k-point whose states take 1.03 GB, under a budget of 1 GB for each rank."""
    case = {
        "crystal": SILICON,
        "dft": {"ecut": 380 * Rydberg, "kpts": (1, 1, 1)},
        "gw": {
            "ecut_screening": 60,
            "nbands": 950,
            "precision": "double",
            "coulomb_average": "head",
        },
        "sigma": {"kpts": [(0, 0, 0)], "bands": [7, 8]},
    }
    for ranks, memory in ((1, 16), (1, 1), (2, 1), (4, 1)):
        run = measure(changed(case, dft={"memory": memory}), ranks, threads=1)
        peaks = ", ".join(f"{peak / 1e6:.0f}" for peak in run["peaks by rank"])
        print(
            f"  {ranks} × {memory} GB: levels {np.round(run['energies'][0], 6)} eV, "
            f"{run['wall']:.0f} s, peaks {peaks} MB"
        )


def rattled_silicon(repeat: tuple[int, int, int], ecut: float) -> Case:
    """A cell without symmetry on Γ alone, in scalar states with 16 bands for each atom."""
    atoms = 8 * int(np.prod(repeat))
    return {
        "crystal": SILICON | {"cubic": True},
        "repeat": repeat,
        "rattle": 0.03,
        "dft": {"ecut": ecut, "kpts": (1, 1, 1), "soc": False},
        "gw": {"ecut_screening": 60, "nbands": 16 * atoms, "coulomb_average": "head"},
        "sigma": {"kpts": [(0, 0, 0)], "bands": list(range(2 * atoms - 2, 2 * atoms + 2))},
    }


def rattled(shared: Path, rate: float) -> None:
    """Screening and Σ of rattled silicon, with 16 and with 64 atoms."""
    runs = [measure(rattled_silicon(x, 200)) for x in ((2, 1, 1), (2, 2, 2))]
    small, large = (seconds(run, "screening", "self-energy") for run in runs)
    print(f"  {small:.2f} and {large:.1f} s, {large / small:.0f} times")
    report_stages(runs[1], rate)
