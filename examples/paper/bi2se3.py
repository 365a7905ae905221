"""Bi₂Se₃: the inverted bands near Γ, with and without the off-diagonal self-energy.

The paper gives no coordinates, and two sets of measured ones are in use. The gap at Γ is computed
for both.
"""

import matplotlib.pyplot as plt
import numpy as np
from ase import Atoms
from ase.dft.kpoints import BandPath
from common import GAMMA, mean_field

from gwase import GW

L, F, Z = np.array([0.5, 0, 0]), (0.5, 0.5, 0), np.full(3, 0.5)
FILLED = 64


def calculator(a: float, c: float, bi: float, se: float, density: int, size: int) -> GW:
    cell = [[a / 2, a / 12**0.5, c / 3], [-a / 2, a / 12**0.5, c / 3], [0, -a / 3**0.5, c / 3]]
    atoms = Atoms(
        "Bi2Se3", cell=cell, scaled_positions=np.outer([bi, -bi, 0, se, -se], [1, 1, 1]), pbc=True
    )
    files = {"Bi": "Bi-spd-high_r.upf", "Se": "Se_r.upf"}
    dft = mean_field("bi2se3", atoms, files, ecut="70 Ry", kpts=(density,) * 3)
    # Fu and Kane's index: the number of odd Kramers pairs at Γ, Z, and the three L and three F,
    # modulo 2.
    parity = dft.band_structure(BandPath(cell, [GAMMA, Z, L, F]), range(FILLED)).parity
    print(
        f"a = {a}: the Z₂ index of the LDA bands is "
        f"{round((FILLED - parity.sum(axis=1)).sum() / 4) % 2}"
    )
    return GW(dft, kpts=(size,) * 3, ecut_screening="8 Ry", nbands=280)


def gap_at_gamma(gw: GW) -> None:
    levels = gw.quasiparticles([GAMMA], range(FILLED - 4, FILLED + 2))
    before, after = levels.gap(mean_field=True).energy, levels.gap().energy
    print(f"Gap at Γ: LDA {before:.3f} eV, {gw.parameters['frequency']} {after:.3f} eV")


gw = calculator(4.138, 28.64, 0.399, 0.206, density=5, size=5)
gap_at_gamma(gw)
steps = np.arange(1, 9)
kpts = [*np.outer(steps[::-1] / 32, L), GAMMA, *np.outer([*steps / 16, 0.625, 0.75, 0.875, 1], Z)]
path = BandPath(gw.get_atoms().cell, kpts, {"L/4": L / 4, "G": np.zeros(3), "Z": Z})
panels = plt.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")[1]
for ax, name in zip(panels, ("diagonal", "off-diagonal")):
    bands = gw.band_structure(
        path, off_diagonal=name != "diagonal", bands=range(FILLED - 4, FILLED + 2)
    )
    bands.save(f"paper-bi2se3-{name}.json")
    bands.plot(
        ax, emin=-0.65, emax=1.1, label=f"GW, {name}", marker=".", filename="paper-bi2se3-bands.png"
    )
    print(
        f"{name}: gap {bands.gap()}; parities at Γ {[level.parity for level in bands.levels('G')]}"
    )
for name, band, paper in (("electron", FILLED, 0.14), ("hole", FILLED - 1, 0.19)):
    along_l, along_z = (abs(bands.effective_mass(band, "G", toward=end)) for end in (L / 4, Z))
    print(
        f"{name} mass {along_l:.3f} toward L and {along_z:.3f} toward Z (the paper's mean: {paper})"
    )
print(gw.timings())

gw = calculator(
    4.143, 28.636, 0.4008, 0.2117, density=6, size=4
)  # entry 9011965 of the Crystallography Open Database
for frequency in ("hybertsen-louie", "contour-deformation"):
    gw.set(frequency=frequency)
    gap_at_gamma(gw)
print(gw.timings())
