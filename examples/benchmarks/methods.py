"""The time of each public method, beside the operations that it counts."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib
from ase import Atoms
from ase.build import bulk, mx2

from gwase import BSE, DFT, GW, load

GAMMA = (0, 0, 0)
# The structure, the grids of GW and of the BSE, and the number of bands.
CRYSTALS = {
    "AlSb": (bulk("AlSb", "zincblende", a=6.13), (4, 4, 4), (8, 8, 8), 60),
    "hexagonal SiC, 8 atoms": (
        bulk("SiC", "wurtzite", a=3.08, c=5.05).repeat((1, 1, 2)),
        (3, 3, 1),
        (6, 6, 2),
        120,
    ),
    "a layer of SnS2": (mx2("SnS2", "1T", 3.68, 2.96, vacuum=5), (6, 6, 1), (12, 12, 1), 100),
}


def _calls(bse: BSE, atoms: Atoms, folder: Path) -> Iterator[tuple[str, Callable[[], Any]]]:
    """The calls in an order in which each adds little but its own work."""
    gw, dft = bse.gw, bse.dft
    yield "BSE.plan", bse.plan
    yield "DFT.get_forces", dft.get_forces
    yield "DFT.gap", dft.gap
    yield "DFT.band_structure", dft.band_structure
    yield "DFT.dos", dft.dos
    yield "GW static response", gw.dielectric_tensor if atoms.pbc.all() else gw.polarizability
    yield "GW.quasiparticles", gw.quasiparticles
    yield "GW.gap", gw.gap
    yield "GW.dos", gw.dos
    yield "GW.self_energy_matrix", lambda: gw.self_energy_matrix(GAMMA, dyson=True)
    yield "GW.band_structure", gw.band_structure
    yield "BSE.spectrum", bse.spectrum
    yield "BSE.spectrum, tensor", lambda: bse.spectrum(tensor=True)
    yield "BSE.excitons", bse.excitons
    yield "BSE.write_exciton_cube", lambda: bse.write_exciton_cube(folder / "exciton.cube")
    yield "BSE.exciton_bands", lambda: bse.exciton_bands("GX" if len(atoms) == 2 else "GM", 2, 3)
    for method in (gw.band_structure, bse.spectrum, bse.excitons, gw.dos):
        name = method.__name__
        yield f"{name}, again", method
        result = method()
        yield f"{name}, plot", lambda x=result: x.plot(filename=folder / "plot.png")
        yield f"{name}, save", lambda x=result: x.save(folder / "result.json")
        yield f"{name}, load", lambda: load(folder / "result.json")
    yield "band_structure, to_pymatgen", gw.band_structure().to_pymatgen
    gw.set(frequency="contour-deformation")
    yield "GW.spectral_function", lambda: gw.spectral_function(GAMMA)


def methods(shared: Path, rate: float) -> None:
    """Every public method that computes, on one core: seconds, and the share of the rate."""
    matplotlib.use("agg")
    for name, (atoms, grid, fine, nbands) in CRYSTALS.items():
        print(f"  {name}")
        dft = DFT(atoms, pseudopotentials="hgh", ecut=300, kpts=grid, threads=1, quiet=True)
        gw = GW(dft, ecut_screening=50, nbands=nbands)
        bse = BSE(gw, valence=4, conduction=4, kpts=fine)
        with tempfile.TemporaryDirectory() as folder:
            for label, call in _calls(bse, atoms, Path(folder)):
                before = sum(cost.flops for cost in bse.timings().values())
                start = time.perf_counter()
                call()
                seconds = time.perf_counter() - start
                flops = sum(cost.flops for cost in bse.timings().values()) - before
                print(f"    {label:<30}{seconds:7.2f} s {flops / (seconds * rate):5.0%}")
