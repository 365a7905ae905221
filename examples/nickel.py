"""The exchange splitting and the width of the d bands of nickel, in LDA and one-shot GW.

    python examples/nickel.py

A run that is stopped goes on from its folder.
"""

import numpy as np
from ase.build import bulk

from gwase import DFT, GW

X, L = (0.5, 0, 0.5), (0.5, 0.5, 0.5)
# With 3s and 3p in the valence, the five d bands are the numbers 4 to 8 at X and at L.
D_BANDS = range(4, 9)

atoms = bulk("Ni", a=3.524)  # ASE gives it a moment
dft = DFT(atoms, soc=False, kpts=(12, 12, 12), smearing=0.15, pseudopotentials={"Ni": "hgh-18"})
dft.set(directory="Ni.gwase")
gw = GW(dft, kpts=(6, 6, 6), ecut_screening=200, nbands=60, frequency="contour-deformation")
print(f"Moment: {dft.get_magnetic_moment():.2f} μB")
up, down = (gw.quasiparticles([X, L], D_BANDS, spin=spin) for spin in (0, 1))
print(up, down, sep="\n")
for name, values in (("LDA", "mean_field"), ("GW", "energies")):
    level_sn = np.sort([getattr(channel, values)[0] for channel in (up, down)])
    print(
        f"{name}: X₅ is split by {level_sn[1, -1] - level_sn[0, -1]:.2f} eV, and lies "
        f"{np.ptp(level_sn, axis=1).mean():.2f} eV above X₁"
    )
