"""One measured gwase run in a process of its own: `python worker.py JSON`.

Prints its figures as JSON.
"""

import json
import sys
import time
from typing import Any

import numba
import numpy as np
from ase.build import bulk
from ase.parallel import parprint
from ase.spacegroup import crystal

from gwase import BSE, DFT, GW

# Unless a case says otherwise, it does the work of the other codes.
PLAIN = {"frequency": "hybertsen-louie", "all_electron": False}
if "all_electron" not in GW.default_parameters:  # the release before it
    del PLAIN["all_electron"]


def on_all_ranks(item: Any) -> list[Any]:
    mpi = sys.modules.get("mpi4py.MPI")  # which gwase loads under a launcher
    return mpi.COMM_WORLD.allgather(item) if mpi else [item]


def main(case: dict[str, Any]) -> None:
    numba.njit(lambda: 0)()  # numba's start-up is no stage's work
    start = time.perf_counter()
    atoms = (crystal if "spacegroup" in case["crystal"] else bulk)(**case["crystal"]).repeat(
        case.get("repeat", 1)
    )
    if "rattle" in case:
        atoms.rattle(case["rattle"], seed=1)
    counts = {}
    if case.get("counts"):
        from counts import Counts  # which the last release could not import

        counts = Counts().by_stage
    if "moments" in case:
        atoms.set_initial_magnetic_moments(case["moments"])
    small = {"quiet": True, "pseudopotentials": dict.fromkeys(atoms.symbols, "hgh")}
    gw = GW(DFT(atoms, **small | case["dft"]), **PLAIN | case["gw"])
    found: dict[str, Any] = {}
    if "sigma" in case:
        levels = gw.quasiparticles(**case["sigma"])
        if levels.shortcut_error is not None:
            found["shortcut_error"] = levels.shortcut_error.tolist()
        if "self_consistency" in case["gw"]:
            found["iterations"] = len(levels.history)
        else:
            found["epsilon"] = np.trace(gw.dielectric_tensor()) / 3
        found |= {"mean_field": levels.mean_field.tolist(), "energies": levels.energies.tolist()}
    if "bands" in case:
        gw.band_structure(**case["bands"])
    plan = gw.plan(**case.get("sigma", {})) if case.get("plan") else None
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
    timings = on_all_ranks(gw.timings())
    found["stages"] = {name: cost.seconds for name, cost in timings[0].items()}
    found["flops"] = {name: sum(rank[name].flops for rank in timings) for name in timings[0]}
    found["flops by rank"] = [sum(cost.flops for cost in rank.values()) for rank in timings]
    found["counts by rank"] = on_all_ranks({name: dict(x) for name, x in counts.items()})
    found["peaks by rank"] = [max(cost.memory for cost in rank.values()) for rank in timings]
    found["memory"] = max(found["peaks by rank"])
    found["planned memory"] = plan.memory if plan else 0
    found["planned"] = {step.name: step.work / plan.rate for step in plan.steps} if plan else {}
    parprint(json.dumps(found))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
