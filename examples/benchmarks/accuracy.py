"""The error estimate of GW(accuracy=...) against much larger runs, on scalar states."""

import time

import numpy as np
from ase.build import bulk

from gwase import DFT, GW

# The crystal and its cutoff.
CRYSTALS = {
    "Si": (bulk("Si", a=5.43), 300),
    "AlP": (bulk("AlP", "zincblende", a=5.46), 300),
    "GaP": (bulk("GaP", "zincblende", a=5.45), 300),
    "AlAs": (bulk("AlAs", "zincblende", a=5.66), 280),
    "NaI": (bulk("NaI", "rocksalt", a=6.47), 240),
}


def gap(dft: DFT, point_ki: np.ndarray, cutoff: float, size: int) -> tuple[float, int]:
    """With as many bands as the cutoff holds plane waves."""
    nbands = int(dft.get_atoms().get_volume() * (cutoff / 3.81) ** 1.5 / (6 * np.pi**2))
    gw = GW(dft, ecut_screening=cutoff, nbands=nbands, kpts=(size,) * 3)
    energies = gw.quasiparticles(point_ki[:2], [3, 4]).energies
    return energies[1, 1] - energies[0, 0], nbands


print("crystal  seconds  largest run         gap  estimate  reference  true error")
for name, (atoms, ecut) in CRYSTALS.items():
    start = time.perf_counter()
    dft = DFT(atoms, ecut=ecut, kpts=(4, 4, 4), soc=False, quiet=True)
    found = GW(dft, accuracy=0.05).converge()
    seconds = time.perf_counter() - start
    # The reference: the two largest bases that ecut allows, which still need their 1/N, and a
    # 10×10×10 grid.
    (before, fewer), (last, most) = (
        gap(dft, found.kpts, share * ecut, 4) for share in (0.72, 0.92)
    )
    reference = last + (last - before) * fewer / (most - fewer)
    grids = [gap(dft, found.kpts, 100, size)[0] for size in (4, 10)]
    reference += (grids[1] - grids[0]) / (1 - (4 / 10) ** 3)
    print(
        f"{name:<8}{seconds:8.0f}{found.run_bands.max():6d} bands, "
        f"{found.run_grids.max()}³{found.gap:10.3f}{found.errors[0]:10.3f}"
        f"{reference:11.3f}{found.gap - reference:12.3f}",
        flush=True,
    )
