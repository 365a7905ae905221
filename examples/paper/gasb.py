"""Gallium antimonide at the paper's lattice constant."""

from ase.build import bulk
from common import GAMMA, L, absorption, band_plot, mean_field, report

from gwase import GW

atoms = bulk("GaSb", "zincblende", a=6.09)
files = {"Ga": "Ga-spd-high_r.upf", "Sb": "Sb-spd-high_r.upf"}
dft = mean_field("gasb", atoms, files, ecut="100 Ry", kpts=(6, 6, 6))
gw = GW(dft, ecut_screening="10 Ry", nbands=300)
paper = {
    "direct gap": (0.14, 0.82),
    "indirect gap": (0.25, 0.78),
    "Δ(Γ, v)": (0.74, 0.73),
    "Δ(Γ, c)": (0.23, 0.20),
    "Δ(L, v)": (0.42, 0.42),
    "Δ(L, c)": (0.12, 0.09),
}
report(gw, paper)
band_plot("gasb", gw)
absorption("gasb", gw, broadening=0.1)  # the paper: E₁ 2.18, E₁ + Δ 2.54, E₂ 4.06

# What the paper's larger basis would change, from scalar states on a coarse grid.
scalar = mean_field("gasb", atoms, files, ecut="100 Ry", kpts=(4, 4, 4), soc=False)
for cutoff, nbands in (("10 Ry", 150), ("20 Ry", 523)):
    levels = GW(scalar, ecut_screening=cutoff, nbands=nbands).quasiparticles(
        [GAMMA, L], range(19, 23)
    )
    print(f"Scalar, {cutoff}, {nbands} bands: gap {levels.gap(direct=True)}")
