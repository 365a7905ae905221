"""What the scripts for the materials of Barker et al., Phys. Rev. B 106, 115127 (2022), share.

Each starts from PBE with PseudoDojo's stringent table, or like the paper from LDA if it is given a
folder of such potentials. It resumes where it stopped. docs/validation.md has the results.
"""

import argparse
from pathlib import Path

import numpy as np
from ase import Atoms
from scipy.signal import find_peaks

from gwase import BSE, DFT, GW, Quasiparticles

GAMMA, L = (0, 0, 0), (0.5, 0.5, 0.5)
FINE_GRID = {"size": (12, 12, 12), "shift": (0.5, 0.5, 0.5)}  # the paper does not give its shift

TABLE = "nc-fr-04_pbe_stringent"
TABLE_CUTOFFS = {"Ge": "120 Ry", "Sb": "114 Ry"}  # for the elements whose files recommend none
LDA_FILES = {
    "Si": "Si_r.upf",
    "P": "P_r.upf",
    "Ga": "Ga-spd-high_r.upf",
    "Ge": "Ge-spd-high_r.upf",
    "As": "As_r.upf",
    "Se": "Se_r.upf",
    "Cd": "Cd-sp_r.upf",
    "Sb": "Sb-spd-high_r.upf",
    "Au": "Au-sp_r.upf",
    "Bi": "Bi-spd-high_r.upf",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", type=Path, help=f"holds {', '.join(LDA_FILES.values())}")
FOLDER = parser.parse_args().folder
START = "PBE" if FOLDER is None else "LDA"


def file_name(name: str) -> str:
    return f"paper-{START.lower()}-{name}"


def mean_field(name: str, atoms: Atoms, lda_cutoff: str, **options) -> DFT:
    symbols = sorted(set(atoms.symbols))
    if FOLDER is None:
        potentials = TABLE
        ecut = next((TABLE_CUTOFFS[x] for x in symbols if x in TABLE_CUTOFFS), None)
    else:
        potentials = {symbol: FOLDER / LDA_FILES[symbol] for symbol in symbols}
        ecut = lda_cutoff
    directory = f"{file_name(name)}.gwase"
    return DFT(atoms, pseudopotentials=potentials, ecut=ecut, directory=directory, **options)


def filled_bands(dft: DFT) -> int:
    """They depend on the potentials."""
    return int(dft.get_number_of_electrons()) // (1 if dft.parameters["soc"] else 2)


def one_shot(dft: DFT, screening: str, empty: int, **options) -> GW:
    options = {"frequency": "hybertsen-louie", "all_electron": False} | options  # as in the paper
    return GW(dft, ecut_screening=screening, nbands=filled_bands(dft) + empty, **options)


def in_gw_order(levels: Quasiparticles) -> list[np.ndarray]:
    """The mean-field and the GW energies of the same states, also where the first are inverted."""
    order_kn = np.argsort(levels.energies, axis=1)
    return [np.take_along_axis(x, order_kn, 1) for x in (levels.mean_field, levels.energies)]


def report(
    gw: GW, paper: dict[str, tuple[float | None, float]], bottom: tuple[float, ...] = L
) -> None:
    """A tetrahedral semiconductor beside the paper's (LDA, GW) values.

    `bottom` is the indirect conduction edge.
    """
    filled = filled_bands(gw.dft)
    levels = gw.quasiparticles([GAMMA, L, bottom], range(filled - 6, filled + 6))
    ours = []
    for energies in in_gw_order(levels):
        gamma, ell, edge = energies.reshape(3, 6, 2).mean(axis=2)
        # The p-like conduction level at Γ is the lowest in silicon, and lies above the s-like one
        # in the others.
        p = 3 if abs(gamma[5] - gamma[4]) < 1e-3 else 4
        ours.append(
            {
                "direct gap": gamma[3] - gamma[2],
                "indirect gap": edge[3] - gamma[2],
                "Δ(Γ, v)": gamma[2] - gamma[0],
                "Δ(Γ, c)": gamma[p + 1] - gamma[p],
                "Δ(L, v)": ell[2] - ell[1],
                "Δ(L, c)": ell[5] - ell[4],
            }
        )
    print(
        f"| | {START} | GW | correction | paper's LDA | paper's GW | paper's correction "
        "|\n|---|---|---|---|---|---|---|"
    )
    for name, (lda, quasiparticle) in paper.items():
        theirs = (
            f"| {quasiparticle:.2f} |"
            if lda is None
            else f"{lda:.2f} | {quasiparticle:.2f} | {quasiparticle - lda:.2f}"
        )
        print(
            f"| {name} | {ours[0][name]:.3f} | {ours[1][name]:.3f} | "
            f"{ours[1][name] - ours[0][name]:.3f} | {theirs} |"
        )


def band_plot(name: str, gw: GW) -> None:
    """Off-diagonal, since the mean-field bands of Ge and GaSb are inverted.

    The BSE below shares these matrices of Σ.
    """
    filled = filled_bands(gw.dft)
    bands = gw.band_structure(
        "LGX", off_diagonal=True, bands=range(filled - 8, filled + 10), npoints=41
    )
    bands.plot(emin=-6, emax=6, filename=file_name(f"{name}-bands.png"))


def absorption(name: str, gw: GW, broadening: float) -> None:
    """In the paper's window of 6 × 8 bands, integrated between the points of its grid."""
    bse = BSE(gw, valence=6, conduction=8, kpts=FINE_GRID)
    spectrum = bse.spectrum(np.linspace(0, 7, 701), broadening=broadening, integrate=True)
    spectrum.save(file_name(f"{name}-spectrum.json"))
    print(f"peaks at {spectrum.peaks(0.005).round(2)} eV")
    # A maximum on the flank of another is drawn toward it. The curvature is not.
    bend_w = -np.diff(spectrum.eps2, 2)
    sharpest = find_peaks(bend_w, height=0.2 * bend_w.max())[0]
    print(f"largest curvature at {spectrum.energies[1:-1][sharpest].round(2)} eV")
    spectrum.plot(filename=file_name(f"{name}-spectrum.png"))
    print(bse.timings())
