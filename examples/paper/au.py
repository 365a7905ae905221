"""Gold at the paper's lattice constant: the levels at Γ and L from the Fermi level, and the
interband absorption.
"""

import numpy as np
from ase.build import bulk
from common import FINE_GRID, GAMMA, START, L, file_name, mean_field

from gwase import BSE, GW


def gold(spins: int) -> GW:
    options = {"kpts": (8, 8, 8), "smearing": 0.2, "soc": spins == 2}
    dft = mean_field("au", bulk("Au", a=4.08), "72 Ry", **options)
    as_in_the_paper = {"frequency": "hybertsen-louie", "all_electron": False}
    return GW(dft, kpts=(6, 6, 6), ecut_screening="30 Ry", nbands=200 * spins, **as_in_the_paper)


gw = gold(2)
# The point, the band with 19 electrons, and the paper's LDA and GW energies.
paper = {
    "Γ6+": (0, 8, -10.17, -10.22),
    "Γ8+": (0, 10, -5.69, -6.05),
    "Γ7+": (0, 14, -4.58, -4.89),
    "Γ8+ (upper)": (0, 16, -3.29, -3.67),
    "Γ7−": (0, 20, 13.91, 14.46),
    "Γ6−": (0, 22, 17.26, 17.81),
    "L6+ (1)": (1, 8, -7.84, -8.11),
    "L4,5+": (1, 10, -5.80, -6.21),
    "L6+ (2)": (1, 12, -4.69, -5.08),
    "L6+ (3)": (1, 14, -2.56, -2.87),
    "L4,5+ (upper)": (1, 16, -1.90, -2.19),
    "L6−": (1, 18, -1.32, -1.26),
    "L6+ (4)": (1, 20, 3.09, 3.44),
}
fermi = gw.get_fermi_level()
levels = gw.quasiparticles([GAMMA, L], np.arange(24))
# The two Fermi levels differ by the effect of GW alone, so the error of the grid cancels.
before, after = levels.mean_field - gw.get_fermi_level(mean_field=True), levels.energies - fermi
print(
    f"| | {START} | GW | correction | paper's LDA | paper's GW | paper's correction "
    "|\n|---|---|---|---|---|---|---|"
)
for name, (k, band, lda, quasiparticle) in paper.items():
    row = (
        before[k, band],
        after[k, band],
        after[k, band] - before[k, band],
        lda,
        quasiparticle,
        quasiparticle - lda,
    )
    print(f"| {name} | " + " | ".join(f"{x:.2f}" for x in row) + " |")

ax = None
for name, calculator, spins in (("with spin-orbit coupling", gw, 2), ("without", gold(1), 1)):
    bse = BSE(calculator, valence=3 * spins, conduction=2 * spins, kpts=FINE_GRID)
    for interaction in (False, True):
        spectrum = bse.spectrum(
            np.linspace(0.5, 6, 551),
            broadening=0.15,
            interaction=interaction,
            drude=0,
            integrate=False,
        )
        onset = spectrum.energies[np.argmax(spectrum.eps2 > 1)]
        print(
            f"{name}, {interaction=}: ε₂ reaches 1 at {onset:.2f} eV; peaks at "
            f"{spectrum.peaks(0.005).round(2)}"
        )
    spectrum.save(file_name(f"au-spectrum-{spins}.json"))
    ax = spectrum.plot(ax, label=name, filename=file_name("au-spectrum.png"))
    print(bse.timings())
gw.band_structure("LGX", bands=range(9, 27), npoints=41).plot(
    emin=-11, emax=6, filename=file_name("au-bands.png")
)
