"""One measured gwase run in a process of its own: `python worker.py JSON`.

Prints its figures as JSON.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from ase.build import bulk

from gwase import BSE, DFT, GW
from gwase.crystal.transform import to_box
from gwase.parallel.comm import world
from gwase.parallel.machine import peak_memory


def main(case: dict[str, Any]) -> None:
    to_box(
        np.ones((1, 1), np.complex64), np.zeros((1, 3), int), (1, 1, 1)
    )  # numba's start-up is no stage's work
    start = time.perf_counter()
    atoms = bulk(**case["crystal"]).repeat(case.get("repeat", 1))
    gw = GW(DFT(atoms, quiet=True, **case["dft"]), **case["gw"])
    found: dict[str, Any] = {}
    if "sigma" in case:
        levels = gw.quasiparticles(**case["sigma"])
        found |= {"mean_field": levels.mean_field.tolist(), "energies": levels.energies.tolist()}
    plan = gw.plan() if case.get("plan") else None
    if "bse" in case:
        bse = BSE(gw, **case["bse"])
        spectrum = bse.spectrum(np.linspace(0, 8, 401), **case.get("spectrum", {}))
        found |= {
            "eps2": spectrum.eps2.tolist(),
            "peaks": spectrum.peaks().tolist(),
            "steps": len(spectrum.poles),
        }
        plan = bse.plan() if case.get("plan") else None
    found["seconds"] = time.perf_counter() - start
    timings = world().allgather(gw.timings())
    found["stages"] = {name: cost.seconds for name, cost in timings[0].items()}
    found["flops"] = {name: sum(rank[name].flops for rank in timings) for name in timings[0]}
    found["memory"] = max(world().allgather(peak_memory()))
    found["planned"] = {step.name: step.work / plan.rate for step in plan.steps} if plan else {}
    if world().rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
