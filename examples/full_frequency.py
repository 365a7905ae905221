"""Lifetimes and the spectral function of silicon at Γ, and the gap in each frequency scheme."""

from ase.build import bulk

from gwase import DFT, GW

gw = GW(
    DFT(bulk("Si", a=5.43), pseudopotentials="hgh", ecut=220, kpts=(4, 4, 4)),
    ecut_screening=80,
    nbands=80,
    frequency="hybertsen-louie",
)
for scheme in ("cohsex", "hybertsen-louie", "godby-needs", "contour-deformation"):
    gw.set(frequency=scheme)
    levels = gw.quasiparticles([(0, 0, 0)], range(10))
    print(f"{scheme:<20} {levels.gap()}")
print(f"A hole at the bottom of the valence band lives for {levels.lifetimes[0, 0]:.2f} fs")
gw.spectral_function((0, 0, 0), range(10)).plot(filename="spectral-function.png")
