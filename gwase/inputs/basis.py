"""The settings that GW is converged in, and the default range of bands."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.zone.kpoints import Grid
from gwase.errors import GwaseError
from gwase.inputs.setup import Setup
from gwase.inputs.structure import as_grid
from gwase.inputs.values import in_hartree

_SCREENING_CUTOFF = 110 / Hartree


@dataclass(frozen=True)
class Basis:
    grid: Grid
    cutoff: float  # of the screening
    nbands: int  # of all channels together

    def as_keywords(self, channels: int = 1) -> dict[str, Any]:
        return {
            "kpts": self.grid.as_keyword(),
            "ecut_screening": round(self.cutoff * Hartree, 8),
            "nbands": self.nbands // channels,
        }


def resolve_basis(parameters: Mapping[str, Any], setup: Setup, atoms: Atoms) -> Basis:
    """From the keywords of GW, with defaults for those that are open."""
    grid = setup.default_gw_grid
    if parameters["kpts"] is not None:
        grid = as_grid(parameters["kpts"], atoms)
    cutoff = min(_SCREENING_CUTOFF, setup.cutoff)
    if parameters["ecut_screening"] is not None:
        cutoff = in_hartree(parameters["ecut_screening"])
    if cutoff > setup.cutoff * (1 + 1e-9):
        raise GwaseError(
            f"ecut_screening is above the wave functions' cutoff of {setup.cutoff * Hartree:.1f} "
            "eV. Lower it, or raise ecut."
        )
    nbands = setup.channels * (parameters["nbands"] or 0) or setup.default_bands(cutoff)
    if nbands <= setup.filling.bands:
        raise GwaseError(
            f"nbands = {nbands // setup.channels} leaves no empty band: "
            f"{setup.filling.bands / setup.channels:g} are occupied, and it counts those too."
        )
    setup.require_bands(grid, nbands)
    return Basis(grid, cutoff, nbands)


def bands_near_the_gap(setup: Setup, metal: bool) -> Array:
    """Four for each spin on either side, and more in larger cells. A metal has two more below."""
    filled = setup.filling.bands
    atoms = len(setup.crystal.symbols)
    below = setup.spinors * (max(4, 2 * atoms) + 2 * metal)
    above = setup.spinors * max(4, atoms)
    return np.arange(max(0, filled - below), filled + above)


def bands_of_each_spin(setup: Setup, merged_n: Array, moment: float) -> Array:
    """The numbers that hold as much on either side of the gap in both channels of a magnet."""
    if setup.channels == 1:
        return merged_n
    start = int(np.floor((merged_n[0] - abs(moment)) / 2 + 0.01))
    return np.arange(max(0, start), int(np.ceil((merged_n[-1] + 1 + abs(moment)) / 2 - 0.01)))


def updated_empty_bands(setup: Setup) -> int:
    """By default."""
    return setup.spinors * max(12, 6 * len(setup.crystal.symbols))


def updated_bands(given: int | None, setup: Setup, nbands: int) -> int:
    """The top of the window of a self-consistent scheme."""
    filled = setup.filling.bands
    if given is None:
        return min(nbands, setup.whole_channels(filled + updated_empty_bands(setup)))
    channels = setup.channels
    if not filled < channels * given <= nbands:
        raise GwaseError(
            f"updated_bands counts all bands, so it must lie above the {filled / channels:g} "
            f"occupied ones, and at most at nbands = {nbands // channels}."
        )
    return channels * given
