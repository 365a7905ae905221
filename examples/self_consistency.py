"""The gap of a crystal in one-shot GW and the three self-consistent schemes, with PseudoDojo.

    python examples/self_consistency.py Si [table of potentials] [schemes]

The lattice constants are those measured at room temperature. A run that is stopped goes on from its
folder. docs/self-consistency.md has the results.
"""

import sys
import time

from ase.build import bulk

from gwase import DFT, GW

# The structure, the lattice constant in Å, and whether spin-orbit coupling is included.
CRYSTALS = {
    "Si": ("diamond", 5.431, False),
    "C": ("diamond", 3.567, False),
    "AlP": ("zincblende", 5.467, False),
    "GaAs": ("zincblende", 5.653, False),
    "MgO": ("rocksalt", 4.212, False),
    "InAs": ("zincblende", 6.058, True),
    "InSb": ("zincblende", 6.479, True),
    "PbTe": ("rocksalt", 6.462, True),
}
# In eV. These lead to the same settings, so the schemes share their states and their first W.
ACCURACY = {"none": 0.06, "evgw0": 0.09, "evgw": 0.12, "qsgw": 0.12}
LOOSER = 2  # for spinors with full semicore shells, which cost far more
# In eV. The stringent Sb and Te recommend no cutoff, so they get that of Sn with the same shells.
CUTOFF = {"InSb": 1400, "PbTe": 1400}

name = sys.argv[1]
table = sys.argv[2] if len(sys.argv) > 2 else "nc-fr-04_pbe_stringent"
structure, a, soc = CRYSTALS[name]
atoms = bulk(name, structure, a=a)
dft = DFT(atoms, ecut=CUTOFF.get(name), soc=soc, pseudopotentials=table, directory=f"{name}.gwase")
for scheme in sys.argv[3:] or ACCURACY:
    start = time.perf_counter()
    accuracy = ACCURACY[scheme] * (LOOSER if soc else 1)
    gw = GW(dft, frequency="godby-needs", self_consistency=scheme, accuracy=accuracy)
    gw.set(all_electron=False)
    found = gw.converge()
    print(found)
    if scheme != "none":
        print(gw.history())
    print(
        f"{name}, {scheme}: {found.gap:.3f} ± {found.errors[0]:.3f} eV, from "
        f"{found.mean_field_gaps[0]:.3f}; {(time.perf_counter() - start) / 60:.1f} minutes"
    )
