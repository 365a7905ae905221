"""Converged excitons of GaAs, GaN, CsPbI3, monolayer MoS2 or Si, with PseudoDojo and spinors.

    python examples/excitons.py GaN [table of potentials]

GW has fixed settings. A run that is stopped goes on from its folder. docs/validation.md has the
results.
"""

import sys
import time
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk, mx2
from ase.units import Bohr, Hartree
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import struve, y0

from gwase import BSE, DFT, GW


class Case(NamedTuple):
    atoms: Atoms
    size: tuple[int, int, int]  # of the GW grid
    bands: tuple[int, int]  # of holes and electrons
    count: int
    accuracy: float
    gw: dict[str, Any]


SITES = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
PEROVSKITE = Atoms("CsPbI3", scaled_positions=SITES, cell=[6.29] * 3, pbc=True)
NITRIDE = bulk("GaN", "wurtzite", a=3.189, c=5.185, u=0.377)
SULPHIDE = mx2("MoS2", a=3.184, thickness=3.127)
POLE = {"frequency": "godby-needs"}
CASES = {
    "GaAs": Case(bulk("GaAs", "zincblende", a=5.653), (6, 6, 6), (4, 2), 8, 0.0002, {}),
    "GaN": Case(NITRIDE, (6, 6, 4), (6, 2), 8, 0.001, {}),
    "CsPbI3": Case(PEROVSKITE, (4, 4, 4), (2, 2), 4, 0.0002, {}),
    "MoS2": Case(SULPHIDE, (6, 6, 1), (2, 2), 60, 0.008, POLE | {"ecut_screening": 87}),
    "Si": Case(bulk("Si", a=5.431), (6, 6, 6), (6, 2), 8, 0.0007, {}),
}


def keldysh(mass: float, alpha: float) -> np.ndarray:
    """The binding of 1s, 2s and 3s in eV, for a reduced mass and a sheet's polarizability in Å.

    V(r) = -π/(2r₀) [H₀(r/r₀) - Y₀(r/r₀)] with r₀ = 2πα, by finite volumes along r.
    """
    length = 2 * np.pi * alpha / Bohr
    step = 0.1
    radius = step * (np.arange(6000) + 0.5)
    potential = -np.pi / (2 * length) * (struve(0, radius / length) - y0(radius / length))
    hopping = (radius[1:] - step / 2) / np.sqrt(radius[1:] * radius[:-1]) / (2 * mass * step**2)
    diagonal = potential + 1 / (mass * step**2)
    return -eigvalsh_tridiagonal(diagonal, -hopping, "i", (0, 2)) * Hartree


name = sys.argv[1]
table = sys.argv[2] if len(sys.argv) > 2 else "nc-fr-04_pbe_standard"
case = CASES[name]
dft = DFT(case.atoms, kpts=case.size, pseudopotentials=table, directory=f"{name}.gwase")
settings = {"ecut_screening": 110, "frequency": "hybertsen-louie", "all_electron": False}
gw = GW(dft, **settings | case.gw)
valence, conduction = case.bands
bse = BSE(gw, valence=valence, conduction=conduction, accuracy=case.accuracy)

# These bands make GW compute all that the BSE needs, so the time below is that of the BSE alone.
filled = int(dft.get_number_of_electrons())
path = {"Si": "GX", "CsPbI3": "MR", "MoS2": "MK", "GaN": "GA"}.get(name, "GX")
bands = gw.band_structure(
    path, npoints=21 if name == "Si" else 2, bands=(filled - valence - 2, filled + conduction + 1)
)
gap = bands.gap()
print(gap)

start = time.perf_counter()
momentum = np.subtract(gap.conduction_kpt, gap.valence_kpt) if name == "Si" else None
excitons = bse.excitons(case.count, momentum)
print(excitons)
print(f"The excitons took {(time.perf_counter() - start) / 60:.1f} minutes.")
print(f"Masses: {excitons.electron_mass:.3f} of the electron, {excitons.hole_mass:.3f} of the hole")
excitons.save(f"{name}-excitons.json")
excitons.plot_convergence(filename=f"{name}-convergence.png")
if case.atoms.pbc.all():
    print(f"ε∞ = {excitons.dielectric_constant:.2f}; Wannier-Mott: {excitons.wannier_mott:.4f} eV")
else:
    alpha = gw.polarizability()[0, 0]
    reduced = 1 / (1 / excitons.electron_mass + 1 / excitons.hole_mass)
    print(f"α = {alpha:.2f} Å; Keldysh's 1s, 2s and 3s: {keldysh(reduced, alpha).round(3)} eV")
if momentum is None:
    print(excitons.radiative_lifetimes(temperature=10 * case.atoms.pbc.all()))
