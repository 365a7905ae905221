"""One-shot gaps from PBE, with no keywords but soc=False.

    python examples/solids.py MgO [--table TABLE] [--accuracy EV] [--beyond FACTOR]

With --beyond, a run with FACTOR times the plane waves of the search's largest and one on a finer
grid test its error estimate. The lattice constants are measured ones, but for zincblende ZnO.
docs/validation.md has the results.
"""

import argparse
import time

import numpy as np
from ase.build import bulk
from ase.spacegroup import crystal
from ase.units import Bohr, Rydberg

from gwase import DFT, GW, Convergence

CRYSTALS = {
    "Si": bulk("Si", a=5.431),
    "C": bulk("C", a=3.567),
    "SiC": bulk("SiC", "zincblende", a=4.358),
    "BN": bulk("BN", "zincblende", a=3.615),
    "BP": bulk("BP", "zincblende", a=4.538),
    "AlN": bulk("AlN", "wurtzite", a=3.111, c=4.978, u=0.382),
    "AlP": bulk("AlP", "zincblende", a=5.467),
    "MgO": bulk("MgO", "rocksalt", a=4.212),
    "LiF": bulk("LiF", "rocksalt", a=4.010),
    "LiCl": bulk("LiCl", "rocksalt", a=5.13),
    "NaCl": bulk("NaCl", "rocksalt", a=5.64),
    "GaN": bulk("GaN", "zincblende", a=4.531),
    "ZnS": bulk("ZnS", "zincblende", a=5.409),
    "CdS": bulk("CdS", "zincblende", a=5.818),
    "GaAs": bulk("GaAs", "zincblende", a=5.653),
    "TiO2": crystal(
        ["Ti", "O"],
        basis=[(0, 0, 0), (0.305, 0.305, 0)],
        spacegroup=136,
        cellpar=[4.594, 4.594, 2.959, 90, 90, 90],
    ),
    "ZnO": bulk("ZnO", "wurtzite", a=3.250, c=5.207, u=0.382),
    # Half the cell of wurtzite makes a far larger basis affordable.
    "ZnO-zincblende": bulk("ZnO", "zincblende", a=4.584),
}
HIGHEST_CUTOFF = 0.8  # of ecut, above which the states are not the crystal's
FINER_GRID = 1.5  # along each axis, against the finest of the search


def gap(dft: DFT, found: Convergence, cutoff: float, size_i: np.ndarray) -> float:
    """Between the band edges of the search, with an empty band for each plane wave."""
    volume = dft.get_atoms().get_volume() / Bohr**3
    empty = round(volume * (cutoff / Rydberg) ** 1.5 / (6 * np.pi**2))
    filled = int(dft.get_number_of_electrons()) // 2
    changed = {"kpts": size_i, "ecut_screening": cutoff, "nbands": filled + empty}
    gw = GW(dft, **found.chosen | changed)
    energy_kn = gw.quasiparticles(found.kpts[:2], [filled - 1, filled]).energies
    value = energy_kn[1, 1] - energy_kn[0, 0]
    print(f"  {size_i}, {cutoff:.0f} eV, {filled + empty} bands: {value:.3f} eV", flush=True)
    return value


def beyond(dft: DFT, found: Convergence, factor: float) -> float:
    """A larger basis on the first grid, plus the change to a finer grid in the first basis.

    Nothing is extrapolated, so this does not share the laws of the search.
    """
    first_i, finest_i = found.run_grids[0], found.run_grids.max(axis=0)
    ecut = found.settings["dft"]["ecut"]
    cutoff = min(found.run_cutoffs.max() * factor ** (2 / 3), HIGHEST_CUTOFF * ecut)
    large = gap(dft, found, cutoff, first_i)
    fine_i = 2 * np.ceil(FINER_GRID * finest_i / 2).astype(int)
    coarse, fine = (gap(dft, found, found.run_cutoffs[0], x) for x in (first_i, fine_i))
    return large + fine - coarse


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("name", choices=CRYSTALS)
parser.add_argument("--table", help="other potentials than the default ones")
parser.add_argument("--accuracy", type=float, metavar="EV")
parser.add_argument("--beyond", type=float, metavar="FACTOR", help="test the error estimate")
arguments = parser.parse_args()
name = arguments.name

start = time.perf_counter()
dft = DFT(CRYSTALS[name], soc=False, pseudopotentials=arguments.table, directory=f"{name}.gwase")
found = GW(dft, accuracy=arguments.accuracy).converge()
print(found)
print(
    f"{name}: {found.gap:.3f} ± {found.errors[0]:.3f} eV, from {dft.gap().energy:.3f}; "
    f"{(time.perf_counter() - start) / 60:.1f} minutes",
    flush=True,
)
if arguments.beyond:
    print(f"{name}: far larger runs give {beyond(dft, found, arguments.beyond):.3f} eV")
