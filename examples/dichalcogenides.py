"""Monolayer MoS2, WS2 or WSe2 with PseudoDojo, from the structure to converged excitons.

    python examples/dichalcogenides.py MoS2 [table of potentials]

A run that is stopped goes on from its folder. docs/validation.md has the results.
"""

import sys

import numpy as np
from ase.build import mx2
from ase.dft.kpoints import BandPath
from ase.units import Bohr, Hartree
from scipy.linalg import eigh_tridiagonal
from scipy.special import struve, y0

from gwase import BSE, DFT, GW

# The lattice constant, and the distance between the planes of the chalcogen, in Å.
GEOMETRY = {"MoS2": (3.184, 3.127), "WS2": (3.186, 3.146), "WSe2": (3.319, 3.359)}
K = (1 / 3, 1 / 3, 0)


def reduced_mass(gw: GW, filled: int) -> float:
    """At K, of the top valence band and the mean of the two lowest conduction bands."""
    cell = gw.dft.get_atoms().cell
    step_k = np.linspace(-0.02, 0.02, 5)
    path = BandPath(cell, kpts=K + np.outer(step_k, (1, 1, 0)))
    # These are the bands of the BSE with its spare ones, whose corrections are at hand.
    energy_kn = gw.band_structure(path, bands=(filled - 4, filled + 3)).energies[0] / Hartree
    transition_k = energy_kn[:, 4:6].mean(axis=1) - energy_kn[:, 3]
    distance_k = step_k * 2 * np.pi * np.linalg.norm((1, 1, 0) @ cell.reciprocal()) * Bohr
    return 0.5 / np.polyfit(distance_k, transition_k, 2)[0]


def keldysh_binding(mass: float, alpha: float) -> np.ndarray:
    """Of 1s and 2s in eV, for V(r) = -π/(2r₀) [H₀(r/r₀) - Y₀(r/r₀)] with r₀ = 2πα."""
    r0 = 2 * np.pi * alpha / Bohr
    step = 0.1
    r = step * (np.arange(6000) + 0.5)
    potential = -np.pi / (2 * r0) * (struve(0, r / r0) - y0(r / r0))
    hopping = 1 / (2 * mass * step**2)
    between = -hopping * (r[:-1] + step / 2) / np.sqrt(r[:-1] * r[1:])
    levels = eigh_tridiagonal(2 * hopping + potential, between, select="i", select_range=(0, 1))[0]
    return -levels * Hartree


name = sys.argv[1]
table = sys.argv[2] if len(sys.argv) > 2 else "nc-fr-04_pbe_standard"
a, thickness = GEOMETRY[name]

dft = DFT(mx2(name, a=a, thickness=thickness), pseudopotentials=table, directory=f"{name}.gwase")
gw = GW(dft, frequency="godby-needs", accuracy=0.05, all_electron=False)
print(gw.converge())

filled = int(dft.get_number_of_electrons())
print(gw.quasiparticles([K], range(filled - 2, filled + 2)))
print("Polarizability in Å:", gw.polarizability().diagonal().round(3))

bse = BSE(gw, valence=2, conduction=2, kpts=(36, 36, 1))
excitons = bse.excitons(40)
excitons.save(f"{name}-excitons.json")
print(excitons)

spectrum = bse.spectrum(np.linspace(1.2, 3.0, 901), broadening=0.02)
spectrum.plot(filename=f"{name}.png")
print("Peaks in eV:", spectrum.peaks().round(3))
print(bse.timings())

mass = reduced_mass(gw, filled)
model = keldysh_binding(mass, gw.polarizability()[0, 0])
print(f"Reduced mass {mass:.3f}; binding of 1s and 2s in the Keldysh model, in eV:", model.round(3))
