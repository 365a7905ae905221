"""Gallium phosphide at the paper's lattice constant."""

from ase.build import bulk
from common import mean_field, report

from gwase import GW

files = {"Ga": "Ga-spd-high_r.upf", "P": "P_r.upf"}
dft = mean_field("gap", bulk("GaP", "zincblende", a=5.45), files, ecut="100 Ry", kpts=(6, 6, 6))
gw = GW(dft, ecut_screening="12 Ry", nbands=300)
report(gw, {"indirect gap": (None, 2.57), "Δ(Γ, v)": (0.089, 0.086)}, bottom=(0.5, 0, 0.5))
print(gw.timings())
