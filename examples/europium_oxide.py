"""Ferromagnetic EuO from its structure to a spectrum, with a Hubbard U on the 4f shell.

    python examples/europium_oxide.py

The settings are small, and leave out spin-orbit coupling. A run that is stopped goes on from its
folder. docs/validation.md has the results.
"""

from ase.build import bulk

from gwase import BSE, DFT, GW

atoms = bulk("EuO", "rocksalt", a=5.141)
atoms.set_initial_magnetic_moments([7, 0])
dft = DFT(atoms, hubbard={"Eu": 7.5}, soc=False, kpts=(4, 4, 4), directory="EuO.gwase")
print(f"PBE+U: {dft.get_magnetic_moment():.2f} μB, and a gap of {dft.gap()}")
gw = GW(dft, kpts=(4, 4, 4), ecut_screening=200, nbands=220)
print(f"GW: {gw.gap()}")
print(gw.quasiparticles([(0, 0, 0), (0.5, 0, 0.5)], range(6, 18), spin=0))
spectrum = BSE(gw, valence=7, conduction=4, kpts=(6, 6, 6)).spectrum(broadening=0.2)
print(f"ε∞ = {spectrum.eps1[0]:.1f}, and peaks at {spectrum.peaks().round(2)} eV")
spectrum.plot(filename="euo-spectrum.png")
