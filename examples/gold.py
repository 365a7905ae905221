"""Gold: quasiparticle levels from the Fermi level, and the dielectric function with its Drude term."""

import numpy as np
from ase.build import bulk

from gwase import BSE, DFT, GW

dft = DFT(bulk("Au", a=4.08), ecut=700, kpts=(6, 6, 6), smearing=0.2, directory="gold.gwase")
gw = GW(dft, ecut_screening=200, nbands=100)
bse = BSE(gw, valence=11, conduction=3, kpts=(10, 10, 10))
spectrum = bse.spectrum(np.linspace(0.5, 6, 276), broadening=0.15, interaction=False, drude=0.05)
print(f"Intraband plasma frequency {np.sqrt(spectrum.drude_plasma_squared[0, 0]):.2f} eV")
spectrum.plot(quantity="reflectivity", filename="gold-reflectivity.png")

levels = gw.quasiparticles([(0, 0, 0), (0.5, 0.5, 0.5)], range(14))
for name, before, after in zip("ΓL", levels.mean_field, levels.energies):
    print(name, "LDA", (before[::2] - dft.get_fermi_level()).round(2))
    print(name, "GW ", (after[::2] - gw.get_fermi_level()).round(2))
