"""Small runs that reach every stored stage.

With a release on the path, this script prints the folders that they make. Given a folder, it stores
`whole_run` there.
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, graphene

import gwase
from gwase import BSE, GW

GAMMA = [(0, 0, 0)]
HALF = {"size": (2, 2, 2), "shift": (0.5, 0.5, 0.5)}
GENERAL = {"size": (1, 1, 1), "shift": (0.11, 0.21, 0.31)}
# The folders of the other stages are named after the phases of states, which differ between
# machines.
PORTABLE = ("dft", "points", "states", "fine-states", "screening", "sigma", "quasiparticles")
PORTABLE += ("states-between", "survey", "occupations", "carriers", "grid", "self-consistency")
# What the releases had by default. They lack the second keyword.
OLD_DEFAULTS = {"frequency": "hybertsen-louie"}
OLD_DEFAULTS |= {"all_electron": False} if "all_electron" in GW.default_parameters else {}
DFT = partial(gwase.DFT, pseudopotentials="hgh")


def chain(directory, formula="GaAs", dft=None, **gw):
    atoms = bulk("Na") if formula == "Na" else bulk(formula, "zincblende", a=5.5)
    options = {"ecut": 110, "kpts": (2, 2, 2), "quiet": True, "directory": directory, **(dft or {})}
    return GW(DFT(atoms, **options), **{"ecut_screening": 25, "nbands": 16, **OLD_DEFAULTS, **gw})


def arsenic_atom():
    return Atoms("As", cell=3.5 * (1 - np.eye(3)), pbc=True, magmoms=[3])


def silicene():
    return graphene("Si2", a=3.87, vacuum=6)


def levels(**options):
    return lambda directory: chain(directory, **options).quasiparticles(GAMMA, [3, 4])


CASES = {
    "spinor": levels(),
    "scalar": levels(dft={"soc": False, "symmetry": False, "ecut": "8.5 Ry"}, precision="double"),
    "godby-needs": levels(frequency="godby-needs", coulomb_average="head", q0_direction=(0, 0, 1)),
    "contour deformation": levels(
        frequency="contour-deformation", subspace_size=5, static_remainder=False
    ),
    "perturbative": levels(spin_orbit="perturbative"),
    "off the grid": lambda directory: chain(directory).quasiparticles(
        [(0.1, 0.1, 0.1)], [7, 8], dyson=True
    ),
    "fine grid": lambda directory: BSE(
        chain(directory), valence=4, conduction=2, kpts=HALF
    ).excitons(2),
    "smeared insulator": levels(formula="SiSi", dft={"soc": False, "smearing": 0.1}),
    "metal": levels(formula="Na", dft={"soc": False, "smearing": 0.3, "kpts": (3, 3, 3)}),
    "scalar screening": levels(spin_orbit="scalar-screening"),
    "shifted GW grid": levels(kpts=GENERAL, dft={"soc": False}),
    "shifted density": lambda directory: chain(
        directory, dft={"kpts": HALF}
    ).dft.get_potential_energy(),
    "default grid": lambda directory: DFT(
        bulk("Si"), ecut=90, soc=False, quiet=True, directory=directory
    ).get_potential_energy(),
    "shortcuts": levels(dft={"soc": False}, kpts=(4, 4, 4), nbands=24),
    "carriers": levels(
        formula="Na", dft={"soc": False, "smearing": 0.3, "kpts": (4, 4, 4)}, kpts=(2, 2, 2)
    ),
    "magnet": lambda directory: DFT(
        arsenic_atom(), ecut=90, kpts=(1, 1, 1), soc=False, quiet=True, directory=directory
    ).get_potential_energy(),
    "layer": lambda directory: DFT(
        silicene(), ecut=90, kpts=(2, 2, 1), soc=False, quiet=True, directory=directory
    ).get_potential_energy(),
}


def folders(case):
    with tempfile.TemporaryDirectory() as directory:
        CASES[case](directory)
        names = sorted(path.name for path in Path(directory).glob("stages/*-*"))
    return [name for name in names if name.rsplit("-", 1)[0] in PORTABLE]


def whole_run(directory):
    """Numbers from the stages whose folders are not portable, and from a self-consistent run."""
    gw = chain(directory, dft={"soc": False, "ecut": 85}, nbands=10, coulomb_average="head")
    bse = BSE(gw, valence=3, conduction=1, kpts=(2, 2, 2), solver="iterative")
    found = {
        "levels": gw.quasiparticles(GAMMA, [3, 4]).energies,
        "excitons": bse.excitons(3).energies,
        "spectrum": bse.spectrum([1.0, 3.0], broadening=0.5).eps2,
    }
    gw.set(self_consistency="evgw0", tolerance=0.2)
    found["evgw0"] = gw.quasiparticles(GAMMA, [3, 4]).energies
    return {name: x.tolist() for name, x in found.items()}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        Path(sys.argv[1], "numbers.json").write_text(json.dumps(whole_run(sys.argv[1])))
    else:
        print(json.dumps({case: folders(case) for case in CASES}, indent=1))
