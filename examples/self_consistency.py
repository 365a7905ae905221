"""The gap of a crystal in one-shot GW and the three self-consistent schemes.

    python examples/self_consistency.py Si [schemes]

The lattice constants are those measured at room temperature. A run that is stopped goes on from its
folder. docs/validation.md has the results.
"""

import sys
import time

from ase.build import bulk

from gwase import DFT, GW

# The structure, and the lattice constant in Å.
CRYSTALS = {
    "Si": ("diamond", 5.431),
    "C": ("diamond", 3.567),
    "GaAs": ("zincblende", 5.653),
    "MgO": ("rocksalt", 4.212),
    "InAs": ("zincblende", 6.058),
    "InSb": ("zincblende", 6.479),
}
# In eV. The search runs in one shot to a finer accuracy, so these lead to the same settings, and
# the schemes share their states and their first W.
ACCURACY = {"none": 0.1, "evgw0": 0.15, "evgw": 0.2, "qsgw": 0.2}
# The search would take 8×8×8 for InSb, which moves its one-shot gap by 0.02 eV and takes hours.
GRIDS = {"InSb": (4, 4, 4)}

name = sys.argv[1]
structure, a = CRYSTALS[name]
dft = DFT(bulk(name, structure, a=a), soc=False, directory=f"{name}.gwase")
for scheme in sys.argv[2:] or ACCURACY:
    start = time.perf_counter()
    gw = GW(
        dft,
        frequency="godby-needs",
        kpts=GRIDS.get(name),
        self_consistency=scheme,
        accuracy=ACCURACY[scheme],
    )
    found = gw.converge()
    print(found)
    if scheme != "none":
        print(gw.history())
    print(
        f"{name}, {scheme}: {found.gap:.3f} ± {found.errors[0]:.3f} eV, from "
        f"{found.mean_field_gaps[0]:.3f}; {(time.perf_counter() - start) / 60:.1f} minutes",
        flush=True,
    )
