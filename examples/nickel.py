"""The exchange splitting and the width of the d bands of nickel, in LDA and one-shot GW.

    python examples/nickel.py

A run that is stopped goes on from its folder. docs/validation.md has the results.
"""

import numpy as np
from ase.build import bulk

from gwase import DFT, GW

X = (0.5, 0, 0.5)
# With 3s and 3p in the valence, the d bands from X₁ to X₅ are the numbers 4 to 8.
D_BANDS = range(4, 9)

atoms = bulk("Ni", a=3.524)  # ASE gives it a moment
dft = DFT(atoms, soc=False, ecut="180 Ry", kpts=(8, 8, 8), smearing=0.2, directory="Ni.gwase")
dft.set(pseudopotentials={"Ni": "hgh-18"})
gw = GW(dft, kpts=(8, 8, 8), ecut_screening=250, nbands=70, frequency="contour-deformation")
gw.set(all_electron=False)
print(f"Moment: {dft.get_magnetic_moment():.2f} μB")
up, down = (gw.quasiparticles([X], D_BANDS, spin=spin) for spin in (0, 1))
print(up, down, sep="\n")
for name, values in (("LDA", "mean_field"), ("GW", "energies")):
    level_sn = np.sort([getattr(channel, values)[0] for channel in (up, down)])
    print(
        f"{name}: X₅ is split by {level_sn[1, -1] - level_sn[0, -1]:.2f} eV, and its majority "
        f"level lies {level_sn[0, -1] - level_sn[:, 0].mean():.2f} eV above the mean X₁"
    )
