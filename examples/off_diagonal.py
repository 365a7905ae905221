"""Σ of silicon 1/16 of the way to L: diagonal and full, in one shot and by Dyson's equation."""

from ase.build import bulk

from gwase import DFT, GW

gw = GW(
    DFT(bulk("Si", a=5.43), pseudopotentials="hgh", ecut=220, kpts=(4, 4, 4)),
    ecut_screening=80,
    nbands=80,
    frequency="hybertsen-louie",
)
k, bands = (1 / 32, 1 / 32, 1 / 32), range(2, 10)
print(gw.self_energy_matrix(k, bands))
for dyson in (False, True):
    print(
        "Dyson's equation"
        if dyson
        else "One shot (the diagonal is linearised with Z, the matrix is not)"
    )
    print("  diagonal", gw.quasiparticles([k], bands, dyson=dyson).energies[0, ::2].round(4))
    print(
        "  matrix  ",
        gw.self_energy_matrix(k, bands, dyson=dyson).diagonalize().energies[::2].round(4),
    )
