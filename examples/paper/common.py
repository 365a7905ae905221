"""What the scripts for the materials of Barker et al., Phys. Rev. B 106, 115127 (2022), share.

Each takes a folder of potentials as its argument, and resumes where it stopped.
"""

import sys
from pathlib import Path

import numpy as np
from ase import Atoms

from gwase import BSE, DFT, GW

GAMMA, L = (0, 0, 0), (0.5, 0.5, 0.5)
FINE_GRID = {"size": (12, 12, 12), "shift": (0.5, 0.5, 0.5)}  # the paper does not give its shift


def mean_field(name: str, atoms: Atoms, files: dict[str, str], **options) -> DFT:
    if len(sys.argv) != 2:
        raise SystemExit(
            f"Usage: python {sys.argv[0]} FOLDER, which holds {', '.join(files.values())}"
        )
    potentials = {symbol: Path(sys.argv[1]) / file for symbol, file in files.items()}
    return DFT(atoms, pseudopotentials=potentials, directory=f"paper-{name}.gwase", **options)


def report(
    gw: GW, paper: dict[str, tuple[float | None, float]], bottom: tuple[float, ...] = L
) -> None:
    """A tetrahedral semiconductor beside the paper's (LDA, GW) values.

    `bottom` is the indirect conduction edge.
    """
    filled = int(gw.dft.get_number_of_electrons())
    levels = gw.quasiparticles([GAMMA, L, bottom], range(filled - 6, filled + 6))
    order = np.argsort(
        levels.energies, axis=1
    )  # the same states for LDA, also where its order is inverted
    ours = []
    for energies in (levels.mean_field, levels.energies):
        gamma, ell, edge = np.take_along_axis(energies, order, 1).reshape(3, 6, 2).mean(axis=2)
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
        "| | LDA | GW | correction | paper's LDA | paper's GW | paper's correction "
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
    """Off-diagonal, since the LDA bands of Ge and GaSb are inverted.

    The BSE below shares these matrices of Σ.
    """
    filled = int(gw.dft.get_number_of_electrons())
    bands = gw.band_structure(
        "LGX", off_diagonal=True, bands=range(filled - 8, filled + 10), npoints=41
    )
    bands.plot(emin=-6, emax=6, filename=f"paper-{name}-bands.png")


def absorption(name: str, gw: GW, broadening: float) -> None:
    """In the paper's window of 6 × 8 bands."""
    bse = BSE(gw, valence=6, conduction=8, kpts=FINE_GRID)
    spectrum = bse.spectrum(np.linspace(0, 7, 701), broadening=broadening)
    spectrum.save(f"paper-{name}-spectrum.json")
    print(f"peaks at {spectrum.peaks(0.005).round(2)} eV")
    spectrum.plot(filename=f"paper-{name}-spectrum.png")
    print(bse.timings())
