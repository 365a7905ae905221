"""gwase beside pw.x and Yambo, from the structure to the spectrum of spinor GaAs on one core.

The environment variables PW, P2Y and YAMBO name the programs, if they are not on the path. Take
conda-forge's packages `qe` and `yambo`: a pw.x with the reference BLAS would be no fair rival.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

# For each part of the work, the stages of the rival and of gwase.
PARTS = {
    "start": (["p2y", "setup"], ["import"]),
    "ground state": (["scf"], ["scf"]),
    "states, screening and Σ": (["states", "screening", "sigma"], ["states+screening", "sigma"]),
    "BSE": (["bse"], ["bse"]),
}


def yambo(shared: Path, rate: float) -> None:
    """Against pw.x and Yambo, in CPU seconds on one core.

    Only the run with plain sums does Yambo's work. The default one converges the grid of the BSE.
    """
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(
            ["bash", shared / "yambo/speed/run.sh", Path(scratch, "work")],
            env=os.environ | {"SHARED": str(shared), "PYTHON": sys.executable},
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
    rows = (line.split()[1:] for line in done.stdout.splitlines())
    seconds = {(code, stage): float(x) for code, stage, x in rows}
    whole = tuple([x for part in PARTS.values() for x in part[i]] for i in (0, 1))
    for name, (theirs, ours) in (PARTS | {"all": whole}).items():
        rival = sum(seconds["pw.x+yambo", x] for x in theirs)
        own = sum(seconds["gwase-plain", x] for x in ours)
        print(f"  {name:<24} Yambo {rival:6.1f} s, gwase {own:5.2f} s: {rival / own:4.1f} times")
