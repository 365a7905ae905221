"""What a coarse grid, the shortcuts and the interpolation cost in accuracy."""

from itertools import product
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.dft.kpoints import BandPath
from ase.spacegroup import crystal
from cases import CUBIC_CSPBI3, GAAS, SILICON, STANDARD_TABLE

from gwase import BSE, DFT, GW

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
    gaas = DFT(bulk(**GAAS), pseudopotentials="hgh", ecut=250, kpts=(6, 6, 6), quiet=True)
    perovskite = DFT(
        crystal(**CUBIC_CSPBI3), ecut=400, kpts=(6, 6, 6), pseudopotentials=table, quiet=True
    )
    for name, gw, k, sizes in (
        (
            "GaAs",
            GW(gaas, ecut_screening=60, nbands=48, frequency="hybertsen-louie"),
            GAMMA,
            (4, 5, 6, 8, 12),
        ),
        (
            "CsPbI3",
            GW(perovskite, ecut_screening=30, nbands=80, frequency="hybertsen-louie"),
            R,
            (4, 5, 6, 8),
        ),
    ):
        gw.set(all_electron=False)
        for size in sizes:
            gw.set(kpts=(size,) * 3, shortcuts=False)
            gap = _gap(gw, k, k)[0]
            print(f"  {name}, {size}³: ε∞ {gw.dielectric_tensor()[0, 0]:.2f}, gap {gap:.3f} eV")


def shortcuts(shared: Path, rate: float) -> None:
    """The gap with and without the shortcuts, on 4×4×4 with the default basis of GW."""
    small, table = ({"pseudopotentials": x} for x in ("hgh", shared / STANDARD_TABLE))
    for atoms, options, soc, top, bottom in (
        (bulk("Si", a=5.43), {"ecut": 330}, False, GAMMA, X),
        (bulk("C", a=3.567), {"ecut": 800}, False, GAMMA, X),
        (bulk(**GAAS), {"ecut": 330}, True, GAMMA, GAMMA),
        (bulk("AlP", "zincblende", a=5.46), {"ecut": 330}, False, GAMMA, X),
        (bulk("NaCl", "rocksalt", a=5.64), {"ecut": 400}, False, GAMMA, GAMMA),
        (bulk("PbTe", "rocksalt", a=6.46), {"ecut": 250}, True, L, L),
        (bulk("LiF", "rocksalt", a=4.026), table, False, GAMMA, GAMMA),
        (bulk("BaO", "rocksalt", a=5.52), table, False, X, X),
    ):
        dft = DFT(atoms, kpts=(4, 4, 4), soc=soc, quiet=True, **small | options)
        (short, error), (full, _) = (
            _gap(GW(dft, shortcuts=x, ecut_screening=110, frequency="hybertsen-louie"), top, bottom)
            for x in (True, False)
        )
        print(
            f"  {atoms.symbols}: gap {full:.3f} eV, moved by {1e3 * (short - full):.1f} meV, "
            f"estimated {1e3 * error:.1f}"
        )


def interpolation(shared: Path, rate: float) -> None:
    """Interpolated bands and spectra against those computed on the points themselves."""
    point_ki = np.vstack([np.outer([0.2, 0.4, 0.85], L), np.outer([0.15, 0.4, 0.6, 0.85], X)])
    for atoms in (bulk(**SILICON), bulk(**GAAS)):
        path = BandPath(atoms.cell, point_ki)
        dft = DFT(atoms, pseudopotentials="hgh", ecut=220, kpts=(4, 4, 4), quiet=True)
        for size in (4, 6):
            gw = GW(
                dft, ecut_screening=70, nbands=60, kpts=(size,) * 3, frequency="hybertsen-louie"
            )
            near, exact = (gw.band_structure(path, bands=[2, 11], direct=x) for x in (False, True))
            miss = abs(near.values - exact.values).max()
            print(f"  {atoms.symbols}, {size}³: bands differ by up to {1e3 * miss:.0f} meV")

        dft.set(soc=False)
        fine = {"size": (8, 8, 8), "shift": (0.5, 0.5, 0.5)}
        for size in (4, 8):
            gw = GW(
                dft, ecut_screening=70, nbands=30, kpts=(size,) * 3, frequency="hybertsen-louie"
            )
            bse = BSE(gw, valence=3, conduction=4, scissor=0.7, kpts=fine)
            peaks = bse.spectrum(np.linspace(0, 7, 701)).peaks(0.05)
            print(f"  {atoms.symbols}, W from {size}³: peaks on 8³ at {peaks.round(3)} eV")


def shifts(shared: Path, rate: float) -> None:
    """The peaks of spinor spectra below 3.5 eV, as the fine grid is shifted."""
    for atoms in (bulk(**GAAS), bulk("GaSb", "zincblende", a=6.09)):
        gw = GW(
            DFT(atoms, pseudopotentials="hgh", ecut=200, kpts=(4, 4, 4), quiet=True),
            ecut_screening=50,
            nbands=50,
            frequency="hybertsen-louie",
        )
        for size, shift in product((10, 12), (0, 0.5)):
            fine = {"size": (size,) * 3, "shift": (shift,) * 3}
            bse = BSE(gw, valence=6, conduction=2, kpts=fine, kernel_tolerance=0.05)
            for integrate in (True, False):
                spectrum = bse.spectrum(np.linspace(0, 3.5, 701), 0.12, integrate=integrate)
                print(
                    f"  {atoms.symbols}, {size}³, shift {shift}, integrate={integrate}: peaks at "
                    f"{spectrum.peaks(0.003).round(3)} eV"
                )
