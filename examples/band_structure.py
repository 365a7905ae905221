"""Quasiparticle bands of silicon, and what can be read from them."""

from ase.build import bulk

from gwase import DFT, GW

gw = GW(
    DFT(bulk("Si", a=5.43), pseudopotentials="hgh", ecut=220, kpts=(4, 4, 4)),
    kpts=(6, 6, 6),
    ecut_screening=70,
    nbands=60,
    frequency="hybertsen-louie",
)
bands = gw.band_structure("LGX", npoints=81, bands=range(14))
print(bands)
print(f"Spin-orbit splitting {bands.splitting('G'):.3f} eV")
print(
    "Longitudinal electron mass "
    f"{bands.effective_mass(8, bands.gap().conduction_kpt, points=5):.2f}"
)
bands.plot(emin=-13, emax=7, filename="bands.png")
