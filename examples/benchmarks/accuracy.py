"""The error estimate of GW(accuracy=...) against much larger runs, on scalar states."""

import time

import numpy as np
from ase.build import bulk

from gwase import DFT, GW

# The crystal, its cutoff, and the grid of the larger run.
CRYSTALS = {
    "Si": (bulk("Si", a=5.43), 300, 12),
    "AlP": (bulk("AlP", "zincblende", a=5.46), 300, 12),
    "GaP": (bulk("GaP", "zincblende", a=5.45), 300, 12),
    "AlAs": (bulk("AlAs", "zincblende", a=5.66), 280, 12),
    "NaCl": (bulk("NaCl", "rocksalt", a=5.64), 300, 10),
}


def gap(dft: DFT, point_ki: np.ndarray, **settings) -> float:
    filled = int(dft.get_number_of_electrons()) // 2
    energies = GW(dft, **settings).quasiparticles(point_ki[:2], [filled - 1, filled]).energies
    return energies[1, 1] - energies[0, 0]


print("crystal   seconds      gap  estimate  larger run  true error")
for name, (atoms, ecut, size) in CRYSTALS.items():
    start = time.perf_counter()
    dft = DFT(atoms, ecut=ecut, kpts=(4, 4, 4), soc=False, quiet=True)
    found = GW(dft, accuracy=0.05).converge()
    seconds = time.perf_counter() - start
    # The screening cutoff at that of the wave functions with nine tenths of all bands, and the grid far finer.
    largest = {"ecut_screening": ecut, "nbands": int(0.9 * atoms.get_volume() * (ecut / 3.81) ** 1.5 / (6 * np.pi**2))}
    middle = {"ecut_screening": 90, "nbands": 80}
    larger = (
        gap(dft, found.kpts, **largest)
        + gap(dft, found.kpts, kpts=(size,) * 3, **middle)
        - gap(dft, found.kpts, **middle)
    )
    print(
        f"{name:<8}{seconds:9.0f}{found.gap:9.3f}{found.errors[0]:10.3f}{larger:12.3f}{found.gap - larger:12.3f}",
        flush=True,
    )
