"""What a coarse grid and the shortcuts cost in accuracy: docs/sampling.md and docs/shortcuts.md."""

from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.spacegroup import crystal
from cases import CUBIC_CSPBI3, GAAS, STANDARD_TABLE

from gwase import DFT, GW

GAMMA = (0, 0, 0)
X = (0.5, 0, 0.5)
L = R = (0.5, 0.5, 0.5)


def _gap(gw: GW, top: tuple[float, ...], bottom: tuple[float, ...]) -> tuple[float, float]:
    """In eV, with the error that the result gives for its shortcuts."""
    filled = int(gw.dft.get_number_of_electrons()) // (2 - gw.dft.parameters["soc"])
    found = gw.quasiparticles([top, bottom], [filled - 1, filled])
    error = 0.0 if found.shortcut_error is None else np.hypot(*found.shortcut_error.diagonal())
    return float(np.diff(found.energies.diagonal())[0]), float(error)


def sampling(shared: Path, rate: float) -> None:
    """ε∞ and the gap of two crystals with a small gap, as the grid of GW grows."""
    table = shared / STANDARD_TABLE
    gaas = DFT(bulk(**GAAS), ecut=250, kpts=(6, 6, 6), quiet=True)
    perovskite = DFT(
        crystal(**CUBIC_CSPBI3), ecut=400, kpts=(6, 6, 6), pseudopotentials=table, quiet=True
    )
    for name, gw, k, sizes in (
        ("GaAs", GW(gaas, ecut_screening=60, nbands=48), GAMMA, (4, 5, 6, 8, 12)),
        ("CsPbI3", GW(perovskite, ecut_screening=30, nbands=80), R, (4, 5, 6, 8)),
    ):
        for size in sizes:
            gw.set(kpts=(size,) * 3, shortcuts=False)
            gap = _gap(gw, k, k)[0]
            print(f"  {name}, {size}³: ε∞ {gw.dielectric_tensor()[0, 0]:.2f}, gap {gap:.3f} eV")


def shortcuts(shared: Path, rate: float) -> None:
    """The gap with and without the shortcuts, on 4×4×4 with the default basis of GW."""
    for atoms, ecut, soc, top, bottom in (
        (bulk("Si", a=5.43), 330, False, GAMMA, X),
        (bulk("C", a=3.567), 800, False, GAMMA, X),
        (bulk(**GAAS), 330, True, GAMMA, GAMMA),
        (bulk("AlP", "zincblende", a=5.46), 330, False, GAMMA, X),
        (bulk("NaCl", "rocksalt", a=5.64), 400, False, GAMMA, GAMMA),
        (bulk("PbTe", "rocksalt", a=6.46), 250, True, L, L),
    ):
        dft = DFT(atoms, ecut=ecut, kpts=(4, 4, 4), soc=soc, quiet=True)
        (short, error), (full, _) = (_gap(GW(dft, shortcuts=x), top, bottom) for x in (True, False))
        print(
            f"  {atoms.symbols}: gap {full:.3f} eV, moved by {1e3 * (short - full):.1f} meV, "
            f"estimated {1e3 * error:.1f}"
        )
