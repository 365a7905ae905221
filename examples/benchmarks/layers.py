"""How the gap of a layer depends on the grid and on the height of its cell."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import mx2
from cases import STANDARD_TABLE

from gwase import DFT, GW

K = (1 / 3, 1 / 3, 0)

POLE = {"frequency": "godby-needs", "all_electron": False}


def _layers(shared: Path, stretch: float = 1.0) -> dict[str, GW]:
    """Scalar states in a small basis, with as many empty bands for each Å of any height."""
    nitride = Atoms(
        "BN",
        cell=[2.504, 2.504, 11 * stretch, 90, 90, 120],
        scaled_positions=[(0, 0, 0), (2 / 3, 1 / 3, 0)],
        pbc=(True, True, False),
    )
    sulphide = mx2("MoS2", a=3.184, thickness=3.127)
    sulphide.cell[2] = (0, 0, 17 * stretch)
    options = {"kpts": (6, 6, 1), "soc": False, "pseudopotentials": shared / STANDARD_TABLE}
    return {
        name: GW(
            DFT(atoms, ecut=ecut, quiet=True, **options),
            ecut_screening=40,
            nbands=filled + round(empty * stretch),
            **POLE,
        )
        for name, atoms, ecut, filled, empty in (
            ("hBN", nitride, 600, 4, 20),
            ("MoS2", sulphide, 550, 13, 40),
        )
    }


def _gap(gw: GW) -> float:
    filled = int(gw.dft.get_number_of_electrons()) // 2
    return gw.quasiparticles([K], [filled - 1, filled]).gap().energy


def layers(shared: Path, rate: float) -> None:
    """The gap at K of hBN and MoS2 as the grid grows, and in a cell that is higher by half."""
    taller = _layers(shared, stretch=1.5)
    for name, gw in _layers(shared).items():
        print(f"  {name}, 6×6 in the higher cell: {_gap(taller[name]):.3f} eV")
        for size in (6, 9, 12, 18):
            gw.set(kpts=(size, size, 1))
            print(f"  {name}, {size}×{size}: {_gap(gw):.3f} eV")


def plain_layers(shared: Path, rate: float) -> None:
    """The same with plain sums, and their limit by a quadratic in the step of the grid."""
    for (name, gw), size_j in zip(_layers(shared).items(), ([6, 12, 18, 24, 36], [6, 12, 18, 24])):
        gap_j = []
        for size in size_j:
            gw.set(kpts=(size, size, 1), coulomb_average="head")
            gap_j.append(_gap(gw))
            print(f"  {name}, {size}×{size}: {gap_j[-1]:.3f} eV")
        limit = np.polyfit(1 / np.array(size_j[-3:]), gap_j[-3:], 2)[-1]
        print(f"  {name}, from the last three: {limit:.3f} eV")


def janus(shared: Path, rate: float) -> None:
    """The step between the two vacuum levels of MoSSe and its gap at K, in cells of two heights."""
    for height in (18, 27):
        atoms = mx2("MoS2", a=3.25, thickness=3.23)
        atoms[2].symbol = "Se"
        atoms.positions[:, 2] = (0, 1.53, -1.70)
        atoms.cell[2] = (0, 0, height)
        table = shared / STANDARD_TABLE
        dft = DFT(atoms, kpts=(6, 6, 1), soc=False, pseudopotentials=table, quiet=True)
        nbands = int(dft.get_number_of_electrons()) // 2 + round(40 * height / 18)
        gw = GW(dft, ecut_screening=40, nbands=nbands, **POLE)
        below, above = dft.get_vacuum_levels()
        print(f"  {height} Å: a step of {above - below:.4f} eV, and a gap of {_gap(gw):.3f} eV")


def selenium(shared: Path, rate: float) -> None:
    """The gap at K of WSe2 without the 3s and 3p shells of Se, and with them."""
    standard = shared / STANDARD_TABLE
    for table in (standard, standard.with_name("stringent")):
        potentials = {"W": standard / "W.upf.gz", "Se": table / "Se.upf.gz"}
        atoms = mx2("WSe2", a=3.319, thickness=3.359)
        dft = DFT(atoms, kpts=(3, 3, 1), soc=False, pseudopotentials=potentials, quiet=True)
        filled = int(dft.get_number_of_electrons()) // 2
        gw = GW(dft, ecut_screening=65, nbands=filled + 204, **POLE)
        found = gw.quasiparticles([K], [filled - 1, filled])
        pbe = found.gap(mean_field=True).energy
        print(f"  {table.name}: {found.gap().energy:.3f} eV in GW, {pbe:.3f} in PBE")
