"""Small runs that reach every stored stage.

`python tests/stored_cases.py` prints the folders that they make.
"""

import json
import tempfile
from pathlib import Path

from ase.build import bulk

from gwase import BSE, DFT, GW

GAMMA = [(0, 0, 0)]
HALF = {"size": (2, 2, 2), "shift": (0.5, 0.5, 0.5)}
GENERAL = {"size": (1, 1, 1), "shift": (0.11, 0.21, 0.31)}
# The folders of the other stages are named after the phases of states, which differ between
# machines.
PORTABLE = ("dft", "points", "states", "fine-states", "screening", "sigma", "quasiparticles")


def chain(directory, formula="GaAs", dft=None, **gw):
    atoms = bulk("Na") if formula == "Na" else bulk(formula, "zincblende", a=5.5)
    options = {"ecut": 110, "kpts": (2, 2, 2), "quiet": True, "directory": directory, **(dft or {})}
    return GW(DFT(atoms, **options), **{"ecut_screening": 25, "nbands": 16, **gw})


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
}


def folders(case):
    with tempfile.TemporaryDirectory() as directory:
        CASES[case](directory)
        names = sorted(path.name for path in Path(directory).glob("stages/*-*"))
    return [name for name in names if name.rsplit("-", 1)[0] in PORTABLE]


if __name__ == "__main__":
    print(json.dumps({case: folders(case) for case in CASES}, indent=1))
