"""Aluminium: the quasiparticle band width, and the reflectivity with its Drude term."""

import numpy as np
from ase.build import bulk

from gwase import BSE, DFT, GW

dft = DFT(
    bulk("Al", a=4.05), pseudopotentials="hgh", ecut=200, kpts=(12, 12, 12), smearing=0.2, soc=False
)
gw = GW(dft, kpts=(8, 8, 8), ecut_screening=70, nbands=30, frequency="hybertsen-louie")
for name, calculator in (("LDA", dft), ("GW", gw)):
    print(
        f"{name} band width {calculator.get_fermi_level() - calculator.get_eigenvalues(0)[0]:.2f} "
        "eV"
    )

bse = BSE(gw, valence=2, conduction=6, kpts=(20, 20, 20), scissor=0)
spectrum = bse.spectrum(np.linspace(0.5, 20, 391), broadening=0.2, interaction=False, drude=0.1)
print(f"Intraband plasma frequency {np.sqrt(spectrum.drude_plasma_squared[0, 0]):.1f} eV")
print(f"Plasmon {spectrum.energies[spectrum.loss.argmax()]:.1f} eV")
spectrum.plot(quantity="reflectivity", filename="reflectivity.png")
