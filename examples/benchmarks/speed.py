"""What users wait for: runs without keywords, and fixed settings beside the last release."""

import time
from pathlib import Path

from ase.build import bulk, mx2
from ase.spacegroup import crystal
from cases import CUBIC_CSPBI3, GAAS, SILICON, STANDARD_TABLE, changed, measure, release

from gwase import BSE, DFT, GW

CRYSTALS = {
    "Si": bulk(**SILICON),
    "GaAs": bulk("GaAs", "zincblende", a=5.653),
    "ZnO": bulk("ZnO", "wurtzite", a=3.25, c=5.207, u=0.382),
    "MoS2": mx2("MoS2", a=3.16, thickness=3.17, vacuum=6),
    "CsPbI3": crystal(**CUBIC_CSPBI3),
}


def default_run(name: str, *results: str) -> None:
    """Print the time from the structure to the gap, and on to each of some further results."""
    start = time.perf_counter()
    gw = GW(DFT(CRYSTALS[name], quiet=True))
    bse = BSE(gw)
    print(f"  {name}: {gw.gap()}, after {time.perf_counter() - start:.0f} s")
    steps = {
        "bands": lambda: gw.band_structure("LGX"),
        "spectrum": bse.spectrum,
        "excitons": bse.excitons,
    }
    for result in results:
        steps[result]()
        print(f"    {result} after {time.perf_counter() - start:.0f} s")
    print(gw.timings())


def defaults(shared: Path, rate: float) -> None:
    """Spinor Si and GaAs with no keywords."""
    default_run("Si")
    default_run("GaAs", "bands", "spectrum", "excitons")


def large_defaults(shared: Path, rate: float) -> None:
    """Wurtzite ZnO, monolayer MoS2 and cubic CsPbI3 with no keywords."""
    default_run("ZnO")
    default_run("MoS2", "spectrum")
    default_run("CsPbI3")


def beside_the_release(shared: Path, rate: float) -> None:
    """Fixed settings from the structure to bands and a spectrum, beside the last release."""
    table = {"pseudopotentials": str(shared / STANDARD_TABLE), "ecut": 800}
    small = {
        "crystal": GAAS,
        "dft": {"ecut": 330, "kpts": (4, 4, 4)},
        "gw": {"ecut_screening": 110, "nbands": 100},
        "bands": {"path": "LGX", "npoints": 30},
        "bse": {"valence": 6, "conduction": 6, "kpts": (6, 6, 6)},
    }
    with_d = changed(
        small, dft=table | {"soc": False}, bse={"valence": 3, "conduction": 4, "kpts": (8, 8, 8)}
    )
    for name, case in (("spinor GaAs with HGH", small), ("scalar GaAs with PseudoDojo", with_d)):
        old, new = measure(case, source=release()), measure(case)
        ratio = old["seconds"] / new["seconds"]
        print(f"  {name}: {old['seconds']:.1f} s and {new['seconds']:.1f} s, {ratio:.1f} times")
        for stage, seconds in new["stages"].items():
            print(f"    {stage:<14}{old['stages'].get(stage, 0):8.1f} s {seconds:8.1f} s")
