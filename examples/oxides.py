"""The gap of antiferromagnetic NiO or MnO in one-shot GW and QSGW.

    python examples/oxides.py NiO

A run that is stopped goes on from its folder.
"""

import sys
import time

import numpy as np
from ase import Atoms

from gwase import DFT, GW

# The cubic lattice constant in Å, and the initial moment in μB.
CRYSTALS = {"NiO": (4.17, 2), "MnO": (4.445, 5)}

name = sys.argv[1]
a, moment = CRYSTALS[name]
atoms = Atoms(
    f"{name[:2]}2O2",
    scaled_positions=np.outer([0, 0.5, 0.25, 0.75], np.ones(3)),
    cell=a * (1 + np.eye(3)) / 2,
    pbc=True,
    magmoms=[moment, -moment, 0, 0],
)
dft = DFT(atoms, soc=False, kpts=(4, 4, 4), directory=f"{name}.gwase")
gw = GW(dft, kpts=(3, 3, 3), ecut_screening=200, frequency="godby-needs")
print(f"Moments in PBE: {dft.get_magnetic_moments().round(2)} μB")
for scheme in ("none", "qsgw"):
    start = time.perf_counter()
    gw.set(self_consistency=scheme, tolerance=0.03)
    bands = gw.band_structure("GLB1,BZGX,QFP1Z", npoints=40)
    print(
        f"{name}, {scheme}: {bands.gap()}, from {bands.gap(mean_field=True).energy:.2f} eV; "
        f"{(time.perf_counter() - start) / 60:.1f} minutes"
    )
print(gw.history())
print(gw.quasiparticles([(0, 0, 0)]))
