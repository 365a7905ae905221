"""Spin-orbit coupling splits the E₁ peak of GaSb."""

import numpy as np
from ase.build import bulk

from gwase import BSE, DFT, GW

ax = None
for spins, label in ((2, "with spin-orbit coupling"), (1, "without")):
    dft = DFT(
        bulk("GaSb", "zincblende", a=6.09),
        pseudopotentials="hgh",
        ecut=200,
        kpts=(4, 4, 4),
        soc=spins == 2,
        directory="gasb.gwase",
    )
    gw = GW(dft, ecut_screening=70, nbands=40 * spins, frequency="hybertsen-louie")
    fine = {"size": (14, 14, 14), "shift": (0.5, 0.5, 0.5)}
    bse = BSE(gw, valence=3 * spins, conduction=2 * spins, kpts=fine, kernel_tolerance=0.04)
    spectrum = bse.spectrum(np.linspace(0, 5, 501), broadening=0.12)
    print(f"{label}: gap {gw.quasiparticles().gap()}; peaks at {spectrum.peaks(0.005).round(2)} eV")
    ax = spectrum.plot(ax, label=label, filename="gasb-spectrum.png")
