"""The inverted bands of HgTe near Γ in QSGW, with the default basis and PseudoDojo.

python examples/hgte.py [table of potentials]
"""

import sys

import numpy as np
from ase.build import bulk
from ase.dft.kpoints import BandPath

from gwase import DFT, GW

table = sys.argv[1] if len(sys.argv) > 1 else "nc-fr-04_pbe_standard"
atoms = bulk("HgTe", "zincblende", a=6.461)
dft = DFT(atoms, kpts=(4, 4, 4), pseudopotentials=table, directory="HgTe.gwase")
gw = GW(dft, ecut_screening=110, frequency="godby-needs", self_consistency="qsgw")
gw.set(all_electron=False)
print(gw.history())

filled = int(dft.get_number_of_electrons())
points = {"G": (0, 0, 0), "Lambda": (0.125, 0.125, 0.125), "Delta": (0.125, 0, 0.125)}
point_ki = np.vstack(
    [np.linspace(points["Lambda"], 0, 17), np.linspace(0, points["Delta"], 20)[1:]]
)
route = BandPath(atoms.cell, point_ki, points, path="LambdaGDelta")
bands = gw.band_structure(route, bands=(filled - 6, filled + 1))
gamma = abs(bands.kpts).sum(axis=1).argmin()
for name, level_n in (("PBE", bands.mean_field[gamma]), ("QSGW", bands.values[gamma])):
    print(f"{name} at Γ, from Γ₈:", (level_n - level_n[-1])[::2].round(3))
bands.plot(emin=-2, emax=1.5, filename="hgte-bands.png")
