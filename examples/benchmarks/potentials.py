"""The default potentials in crystals: against PseudoDojo, their own limit, and all electrons.

GWASE_ELEMENTS="Si Ga" restricts a section to some elements.
"""

import csv
import os
import runpy
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.data import atomic_numbers
from ase.eos import birchmurnaghan
from ase.units import Bohr, Hartree
from cases import STANDARD_TABLE, STRINGENT_TABLE

from gwase import DFT, GW
from gwase.arrays import Array
from gwase.pseudo.oncv.generator import generate
from gwase.pseudo.oncv.recipe import Recipe, table
from gwase.pseudo.upf_output import upf_text

_recipes = runpy.run_path(str(Path(__file__).parents[2] / "tests/support/recipes.py"))
dojo_recipe, with_smaller_radii = _recipes["dojo_recipe"], _recipes["with_smaller_radii"]
WINDOW = (-15, 10)  # eV from the Fermi level, in which levels are compared
CONVERGED = 1.4  # times the cutoff
SMEARING = 0.0612 * np.pi * np.sqrt(2 / 3)  # eV, with the variance of the reference's Fermi-Dirac
SPACING = 0.2  # 1/Å, of the grid of an equation of state
STRAINS = np.array([0.97, 1.03])  # of the volume
VOLUMES = "H Li C O Na Al Si S K Ti Fe Cu Ga Se Sr Mo Ag Sb I Ba La Ce Pr Nd Gd Yb Lu W Au Bi"
# The structure, the lattice constant in Å, and the point of the lowest empty level on the grid.
GAPS = {
    "C": ("diamond", 3.567, (0.5, 0.5, 0)),
    "Si": ("diamond", 5.430, (0.5, 0.5, 0)),
    "BN": ("zincblende", 3.616, (0.5, 0.5, 0)),
    "MgO": ("rocksalt", 4.213, (0, 0, 0)),
    "GaAs": ("zincblende", 5.653, (0, 0, 0)),
    "ZnS": ("zincblende", 5.411, (0, 0, 0)),
    "ZnO": ("zincblende", 4.584, (0, 0, 0)),
}
SMALLER = 0.9  # the other set of radii, in units of the default ones
SCREENING = 400  # eV, with an empty band for each plane wave
ELK_SPECIES = Path("/usr/share/elk-lapw/species")


def chosen(symbols: Iterable[str]) -> list[str]:
    return os.environ.get("GWASE_ELEMENTS", "").split() or list(symbols)


def written(recipe: Recipe, folder: Path) -> dict[str, Path]:
    path = folder / f"{recipe.symbol}.upf"
    path.write_text(upf_text(generate(recipe, "PBE")))
    return {recipe.symbol: path}


class Equation(NamedTuple):
    """Birch and Murnaghan's, in eV and Å."""

    volume: float
    modulus: float
    derivative: float


def fcc_equations(shared: Path) -> dict[str, Equation]:
    lines = (shared / "reference/all-electron-volumes.csv").read_text().splitlines()
    rows = csv.reader(line for line in lines if not line.startswith("#"))
    return {x[0]: Equation(*map(float, x[3:])) for x in rows if x[1] == "fcc"}


def fcc(symbol: str, volume: float) -> Atoms:
    atoms = bulk(symbol, "fcc", a=np.cbrt(4 * volume))
    atoms.set_initial_magnetic_moments([0])
    return atoms


def levels(atoms: Atoms, **keywords: Any) -> tuple[Array, float]:
    """At Γ, L and X from the Fermi level, and the total energy."""
    dft = DFT(atoms, kpts=(2, 2, 2), smearing=0.5, quiet=True, **keywords)
    count = (int(dft.get_number_of_electrons()) // 2 + 10) * (1 + keywords["soc"])
    energy_kn = dft.band_structure("GLX", (0, count - 1), npoints=3).energies
    return energy_kn.ravel() - dft.get_fermi_level(), dft.get_potential_energy()


def largest_change(first_x: Array, second_x: Array) -> float:
    """In meV, within the window."""
    return 1000 * abs(first_x - second_x)[(WINDOW[0] < first_x) & (first_x < WINDOW[1])].max()


def dojo_bands(shared: Path, rate: float) -> None:
    """Spinor bands of fcc elements: our potentials with PseudoDojo's parameters, and its files."""
    known = fcc_equations(shared)
    files = [*(shared / STANDARD_TABLE).glob("*.gz"), *(shared / STRINGENT_TABLE).glob("*.gz")]
    for path in sorted(files, key=lambda x: atomic_numbers[x.name.split(".")[0]]):
        symbol = path.name.split(".")[0]
        if symbol not in chosen([symbol]):
            continue
        recipe = dojo_recipe(path)
        common = {
            "soc": True,
            "ecut": max(x.wave_number for x in recipe.channels) ** 2 / 2 * Hartree,
        }
        atoms = fcc(symbol, known[symbol].volume)
        theirs_x, _ = levels(atoms, pseudopotentials={symbol: path}, **common)
        with tempfile.TemporaryDirectory() as folder:
            ours_x, _ = levels(atoms, pseudopotentials=written(recipe, Path(folder)), **common)
        print(f"  {symbol:<2} {path.parent.name:<9} {largest_change(theirs_x, ours_x):5.1f} meV")


def cutoffs(shared: Path, rate: float) -> None:
    """What 1.4 times the default cutoff changes in the bands and the energy of fcc elements."""
    known = fcc_equations(shared)
    for symbol in chosen(table()):
        cutoff = table()[symbol].cutoff * Hartree
        atoms = fcc(symbol, known[symbol].volume)
        (own_x, own), (limit_x, limit) = (
            levels(atoms, soc=False, ecut=x) for x in (cutoff, CONVERGED * cutoff)
        )
        change = largest_change(limit_x, own_x)
        print(f"  {symbol:<2} {cutoff:5.0f} eV: {change:5.1f} meV, and {1000 * (own - limit):5.1f}")


def volumes(shared: Path, rate: float) -> None:
    """The volumes of fcc elements, against the mean of WIEN2k and FLEUR.

    A volume is off by the error of the pressure over the bulk modulus. The pressure is that of the
    free energy, as in the reference. The reference smears by Fermi-Dirac, and we by Gaussians.
    """
    known = fcc_equations(shared)
    for symbol in chosen(VOLUMES.split()):
        volume, modulus, derivative = known[symbol]
        length = 2 * np.pi * np.linalg.norm(fcc(symbol, volume).cell.reciprocal()[0])
        grid = (int(min(2 * np.ceil(length / SPACING / 2), 16)),) * 3
        dft = DFT(soc=False, kpts=grid, smearing=SMEARING, quiet=True)
        volume_s = STRAINS * volume
        ours_s = [dft.get_potential_energy(fcc(symbol, x), force_consistent=True) for x in volume_s]
        miss_s = ours_s - birchmurnaghan(volume_s, 0, modulus, derivative, volume)
        pressure = -(np.diff(miss_s) / np.diff(volume_s)).item()
        print(f"  {symbol:<2} {100 * pressure / modulus:+.2f}%")


def elk_gap(atoms: Atoms, point: tuple[float, ...]) -> float:
    """From Γ to that point, on the same grid as ours."""

    def rows(array: Array) -> str:
        return "\n".join(" ".join(map(str, row)) for row in array)

    position_ai = atoms.get_scaled_positions()
    species = {x: position_ai[atoms.symbols == x] for x in atoms.symbols.species()}
    sites = [f"'{x}.in'\n{len(y)}\n{rows(np.pad(y, ((0, 0), (0, 3))))}" for x, y in species.items()]
    blocks = {
        "tasks": 0,
        "highq": ".true.",
        "xctype": 20,
        "autokpt": ".false.",
        "ngridk": "4 4 4",
        "swidth": 1e-4,
        "epspot": 1e-5,
        "epsengy": 1e-3,
        "sppath": f"'{ELK_SPECIES}/'",
        "avec": rows(atoms.cell.array / Bohr),
        "atoms": "\n".join([str(len(sites)), *sites]),
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "elk.in").write_text("".join(f"{x}\n{y}\n\n" for x, y in blocks.items()))
        subprocess.run("elk-lapw", cwd=folder, capture_output=True, check=True)
        _, *blocks_k = Path(folder, "EIGVAL.OUT").read_text().split(": k-point")
        point_ki = np.loadtxt(Path(folder, "KPOINTS.OUT"), skiprows=1, usecols=(1, 2, 3))
    found = {}
    for point_i, block in zip(point_ki, blocks_k):
        row_n = (line.split() for line in block.splitlines()[2:])
        found[tuple(sorted(point_i))] = np.array([x[1:] for x in row_n if len(x) == 3], float)
    top, bottom = found[0, 0, 0], found[tuple(sorted(point))]
    return (bottom[bottom[:, 1] < 1, 0].min() - top[top[:, 1] > 1, 0].max()) * Hartree


def elk(shared: Path, rate: float) -> None:
    """PBE gaps on 4×4×4 without spin-orbit coupling, against Elk. It needs elk-lapw."""
    for name in chosen(GAPS):
        structure, a, point = GAPS[name]
        atoms = bulk(name, structure, a=a)
        dft = DFT(atoms, soc=False, kpts=(4, 4, 4), quiet=True)
        filled = int(dft.get_number_of_electrons()) // 2
        path = atoms.cell.bandpath("GK", npoints=2, special_points={"G": (0, 0, 0), "K": point})
        energy_kn = dft.band_structure(path, (filled - 1, filled)).energies.reshape(-1, 2)
        ours, theirs = energy_kn[-1, 1] - energy_kn[0, 0], elk_gap(atoms, point)
        print(f"  {name:<4} {ours:.3f} eV, Elk {theirs:.3f}: {ours - theirs:+.3f}")


def gaps_at_gamma(atoms: Atoms, potentials: dict[str, Path] | None) -> str:
    """In PBE, and in GW without and with the on-site term."""
    dft = DFT(atoms, soc=False, kpts=(4, 4, 4), pseudopotentials=potentials, quiet=True)
    filled = int(dft.get_number_of_electrons()) // 2
    waves = atoms.get_volume() / Bohr**3 * (2 * SCREENING / Hartree) ** 1.5 / (6 * np.pi**2)
    gw = GW(dft, kpts=(2, 2, 2), ecut_screening=SCREENING, nbands=filled + round(waves))
    found = gw.quasiparticles([(0, 0, 0)], [filled - 1, filled])
    without_kn = found.energies - found.z * found.on_site
    gaps = np.diff([found.mean_field[0], without_kn[0], found.energies[0]]).ravel()
    return "  ".join(f"{x:.3f}" for x in gaps)


def forgetting(shared: Path, rate: float) -> None:
    """The gap at Γ with four sets of potentials: PBE, GW, and GW with the on-site term."""
    for name in chosen(("GaAs", "ZnS", "ZnO")):
        structure, a, _ = GAPS[name]
        atoms = bulk(name, structure, a=a)
        standard = {x: shared / STANDARD_TABLE / f"{x}.upf.gz" for x in atoms.symbols}
        # PseudoDojo's stringent table has the standard potential where no harder one was needed.
        harder = {x: shared / STRINGENT_TABLE / path.name for x, path in standard.items()}
        stringent = standard | {x: path for x, path in harder.items() if path.exists()}
        with tempfile.TemporaryDirectory() as folder:
            smaller = {}
            for symbol in atoms.symbols:
                smaller |= written(with_smaller_radii(table()[symbol], SMALLER), Path(folder))
            sets = {"default": None, "smaller radii": smaller, "stringent": stringent}
            if standard != stringent:
                sets["standard"] = standard
            for label, potentials in sets.items():
                print(f"  {name:<5}{label:<14}{gaps_at_gamma(atoms, potentials)}")
