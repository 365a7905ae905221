"""What the corrections to the gaps of GaSb depend on.

The paper starts from an LDA gap of 0.14 eV, where these potentials give inverted bands. A smaller
lattice constant opens that gap. The paper also has plain sums over its grid, and an ecut of 350 Ry.
The basis here is smaller than in gasb.py, since only differences count.
"""

from ase.build import bulk
from common import GAMMA, START, L, filled_bands, in_gw_order, mean_field, one_shot

# The lattice constant, and what changes in DFT and in GW.
CASES = {
    "default": (6.09, {}, {}),
    "plain sums": (6.09, {}, {"coulomb_average": "head"}),
    "a = 5.98 Å": (5.98, {}, {}),
    "ecut = 160 Ry": (6.09, {"ecut": "160 Ry"}, {}),
}

print(f"| | {START} at Γ | Correction | {START} from Γ to L | Correction |\n|---|---|---|---|---|")
for name, (a, dft_options, gw_options) in CASES.items():
    dft = mean_field("gasb", bulk("GaSb", "zincblende", a=a), "100 Ry", kpts=(8, 8, 8))
    dft.set(**dft_options)
    filled = filled_bands(dft)
    gw = one_shot(dft, "10 Ry", empty=256, **gw_options)
    levels = gw.quasiparticles([GAMMA, L], range(filled - 6, filled + 2))
    before_k, after_k = (x[:, -1] - x[0, -3] for x in in_gw_order(levels))
    cells = [f"{gap:.3f} | {new - gap:.3f}" for gap, new in zip(before_k, after_k)]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
