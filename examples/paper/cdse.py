"""Wurtzite CdSe at the paper's a.

It gives neither c nor u; these are close to the measured ones.
"""

import numpy as np
from ase.build import bulk
from common import GAMMA, mean_field

from gwase import GW

atoms = bulk("CdSe", "wurtzite", a=4.30, c=7.01, u=0.376)
dft = mean_field(
    "cdse", atoms, {"Cd": "Cd-sp_r.upf", "Se": "Se_r.upf"}, ecut="72 Ry", kpts=(4, 4, 2)
)
gw = GW(dft, ecut_screening="10 Ry", nbands=320)
filled = int(dft.get_number_of_electrons())
levels = gw.quasiparticles([GAMMA], range(filled - 6, filled + 2))
for name, energies, paper in (
    ("LDA", levels.mean_field, "0.58, 0.372, 0.036"),
    ("GW", levels.energies, "1.85, 0.405, 0.026"),
):
    c, b, a, edge = np.sort(energies[0])[::2]
    # Hopfield's quasi-cubic model: the depths of B and C below A give the sum and the product of
    # the two splittings.
    crystal_field, spin_orbit = np.sort(np.roots([1, -(2 * a - b - c), 1.5 * (a - b) * (a - c)]))
    print(
        f"{name}: gap {edge - a:.3f}, spin-orbit {spin_orbit:.3f}, crystal field "
        f"{crystal_field:.3f} (paper: {paper})"
    )
print(gw.timings())
