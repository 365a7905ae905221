"""GW gaps at Γ of crystals whose LDA bands are inverted, on growing grids."""

from ase.build import bulk

from gwase import DFT, GW

for formula, a in (("GaSb", 6.09), ("InSb", 6.48), ("GeGe", 5.72)):
    dft = DFT(
        bulk(formula, "zincblende", a=a),
        pseudopotentials="hgh",
        ecut=220,
        kpts=(4, 4, 4),
        quiet=True,
    )
    gw = GW(dft, ecut_screening=55, nbands=50, frequency="hybertsen-louie")
    gaps = []
    for size in (4, 6, 8):
        gw.set(kpts=(size, size, size))
        gaps.append(round(gw.quasiparticles([(0, 0, 0)], range(2, 10)).gap().energy, 3))
    levels = dft.band_energies([(0, 0, 0)], 10)[0]
    print(formula, "LDA levels", (levels[2::2] - levels[-1]).round(2), "GW gaps", gaps)
