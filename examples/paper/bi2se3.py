"""Bi₂Se₃: the inverted bands near Γ, with and without the off-diagonal self-energy.

The paper gives no coordinates, and two sets of measured ones are in use. The gap at Γ is computed
for both.
"""

import matplotlib.pyplot as plt
import numpy as np
from ase import Atoms
from ase.dft.kpoints import BandPath
from ase.units import Bohr, Hartree
from common import GAMMA, START, file_name, filled_bands, mean_field, one_shot

from gwase import GW

L, F, Z = np.array([0.5, 0, 0]), (0.5, 0.5, 0), np.full(3, 0.5)


def calculator(a: float, c: float, bi: float, se: float) -> GW:
    cell = [[a / 2, a / 12**0.5, c / 3], [-a / 2, a / 12**0.5, c / 3], [0, -a / 3**0.5, c / 3]]
    sites = np.outer([bi, -bi, 0, se, -se], [1, 1, 1])
    atoms = Atoms("Bi2Se3", cell=cell, scaled_positions=sites, pbc=True)
    dft = mean_field("bi2se3", atoms, "70 Ry", kpts=(6, 6, 6))
    # Fu and Kane's index: the number of odd Kramers pairs at Γ, Z, and the three L and three F,
    # modulo 2.
    filled = filled_bands(dft)
    parity_kn = dft.band_structure(BandPath(cell, [GAMMA, Z, L, F]), range(filled)).parity
    index = round((filled - parity_kn.sum(axis=1)).sum() / 4) % 2
    print(f"a = {a}: the Z₂ index of the {START} bands is {index}")
    return one_shot(dft, "8 Ry", empty=216, kpts=(4, 4, 4))


def window(gw: GW) -> range:
    """The paper's four valence and two conduction bands."""
    filled = filled_bands(gw.dft)
    return range(filled - 4, filled + 2)


def gap_at_gamma(gw: GW) -> None:
    levels = gw.quasiparticles([GAMMA], window(gw))
    before, after = levels.gap(mean_field=True).energy, levels.gap().energy
    print(f"Gap at Γ: {START} {before:.3f} eV, {gw.parameters['frequency']} {after:.3f} eV")


def band_plots(gw: GW) -> None:
    steps = np.arange(1, 9)
    to_z = [*steps / 16, 0.625, 0.75, 0.875, 1]
    kpts = [*np.outer(steps[::-1] / 32, L), GAMMA, *np.outer(to_z, Z)]
    path = BandPath(gw.get_atoms().cell, kpts, {"L/4": L / 4, "G": np.zeros(3), "Z": Z})
    panels = plt.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")[1]
    style = {"emin": -0.65, "emax": 1.1, "marker": ".", "filename": file_name("bi2se3-bands.png")}
    for ax, name in zip(panels, ("diagonal", "off-diagonal")):
        bands = gw.band_structure(path, off_diagonal=name != "diagonal", bands=window(gw))
        bands.save(file_name(f"bi2se3-{name}.json"))
        bands.plot(ax, label=f"GW, {name}", **style)
        parities = [level.parity for level in bands.levels("G")]
        print(f"{name}: gap {bands.gap()}; parities at Γ {parities}")


def edges(gw: GW, k: np.ndarray) -> dict[str, np.ndarray]:
    """The highest valence and the lowest conduction energy, with Σ computed at k itself."""
    path = BandPath(gw.get_atoms().cell, [k])
    options = {"off_diagonal": True, "bands": window(gw)}
    direct = gw.band_structure(path, direct=True, **options).energies[0, 0]
    interpolated = gw.band_structure(path, **options).energies[0, 0]
    # The paper diagonalises ε + Σ(ε) - V_xc, which has no quasiparticle weight.
    unweighted = gw.self_energy_matrix(k, window(gw)).diagonalize().energies
    found = {"interpolated": interpolated, "direct": direct, "direct, without Z": unweighted}
    return {name: np.sort(energy_n)[3:5] for name, energy_n in found.items()}


def masses(gw: GW) -> None:
    """Of the parabola through Γ and one point. The paper's means are 0.19 and 0.14."""
    reciprocal = 2 * np.pi * gw.get_atoms().cell.reciprocal() * Bohr
    at_gamma = edges(gw, np.zeros(3))
    print(f"Without Z, the gap at Γ is {np.ptp(at_gamma['direct, without Z']):.3f} eV")
    print("| Point | Σ | Hole | Electron |\n|---|---|---|---|")
    for point, k in {"L/16": L / 16, "L/8": L / 8, "Z/8": Z / 8, "Z/4": Z / 4}.items():
        free = np.square(k @ reciprocal).sum() / 2 * Hartree
        for name, energy_2 in edges(gw, k).items():
            hole, electron = free / (energy_2 - at_gamma[name]) * (-1, 1)
            print(f"| {point} | {name} | {hole:.3f} | {electron:.3f} |", flush=True)


gw = calculator(4.138, 28.64, 0.399, 0.206)
gap_at_gamma(gw)
band_plots(gw)
masses(gw)
print(gw.timings())

# Entry 9011965 of the Crystallography Open Database.
gw = calculator(4.143, 28.636, 0.4008, 0.2117)
for frequency in ("hybertsen-louie", "contour-deformation"):
    gw.set(frequency=frequency)
    gap_at_gamma(gw)
print(gw.timings())
