"""Monolayer CrI₃ with spin-orbit coupling: its gap, excitons and Kerr angle, with PseudoDojo.

    python examples/cri3.py [table of potentials]

A run that is stopped goes on from its folder.
"""

import sys
import time

import numpy as np
from ase import Atoms

from gwase import BSE, DFT, GW

A = 6.867  # Å, as in the bulk crystal
IODINE = (0.349, 1.565)  # its coordinate along a mirror line, and its height in Å
HEIGHT = 17.0
SILICA = 3.9

x, z = IODINE[0], IODINE[1] / HEIGHT
above = np.array([(x, 0, z), (0, x, z), (-x, -x, z)])
atoms = Atoms(
    "Cr2I6",
    scaled_positions=[(1 / 3, 2 / 3, 0), (2 / 3, 1 / 3, 0), *above, *-above],
    cell=[A, A, HEIGHT, 90, 90, 120],
    pbc=(True, True, False),
    magmoms=[3, 3, 0, 0, 0, 0, 0, 0],
)

start = time.perf_counter()
table = sys.argv[1] if len(sys.argv) > 1 else "nc-fr-04_pbe_standard"
dft = DFT(atoms, ecut="70 Ry", kpts=(3, 3, 1), pseudopotentials=table, hubbard={"Cr": 1.0})
dft.set(directory="CrI3.gwase")
gw = GW(dft, ecut_screening=60, nbands=450, frequency="hybertsen-louie", all_electron=False)
bse = BSE(gw, kpts=(6, 6, 1), valence=21, conduction=14)
print(bse.plan())

excitons = bse.excitons(40)
levels = gw.quasiparticles()
spectrum = bse.spectrum(np.linspace(0.5, 3.5, 601), broadening=0.08)
print(excitons)
print(f"Moments: {dft.get_magnetic_moments()[:, 2].round(2)} μB")
print(f"Gap: {levels.gap(mean_field=True)} in PBE+U, {levels.gap()} in GW")
print(f"Peaks: {spectrum.peaks().round(2)} eV")
spectrum.save("CrI3-spectrum.json")
spectrum.plot(quantity="kerr", filename="cri3-kerr.png")
kerr = spectrum.kerr_on(SILICA).real
print(f"Kerr rotation on silica: from {kerr.min():.2f}° to {kerr.max():.2f}°")
print(f"{(time.perf_counter() - start) / 60:.0f} minutes")
