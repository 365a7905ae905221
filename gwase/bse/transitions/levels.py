"""The levels of the BSE on a grid: those of the mean field with a scissor, or quasiparticles."""

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse.transitions.sources import SortedLevels
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.electrons.bands import Bands
from gwase.errors import GwaseError

NO_GAP_FOR_SCISSOR = (
    "A scissor needs a gap, and this mean field has none. Leave it out to use GW energies, or set "
    "it to 0."
)


def scissored(energy_n: Array, occupation_n: Array, scissor: float) -> Array:
    """The levels with the empty ones raised by the scissor."""
    moved_n = energy_n + scissor * (1 - occupation_n)
    if (np.diff(moved_n) < -SAME_LEVEL).any():
        raise GwaseError(f"The scissor of {scissor * Hartree:g} eV closes the gap. Raise it.")
    return moved_n


def scissored_levels(bands: Bands, span: range, scissor: float, p: int) -> SortedLevels:
    """The bands of the `span` at one irreducible point, in whole multiplets."""
    states = bands.orbitals.low(p).window(span.start, span.stop)
    f_n = bands.occupation_pn[p][states.band_n]
    if scissor and (bands.occupations.metal or ((f_n > 0) & (f_n < 1)).any()):
        raise GwaseError(NO_GAP_FOR_SCISSOR)
    energy_n = scissored(states.energy_n, f_n, scissor)
    reference_n = bands.mean_field.unshifted(states)[0].energy_n
    return SortedLevels(states.band_n, energy_n, f_n, reference_n, states.channel_n)


def corrected_levels(bands: Bands, band_n: Array, energy_n: Array, p: int) -> SortedLevels:
    """Return the levels of the irreducible point p, with new energies for the bands `band_n`.

    An insulator is filled in the order of its new levels. A metal keeps its occupations.
    """
    f_n = bands.occupation_pn[p][band_n]
    if not bands.occupations.metal:
        f_n = bands.occupations.in_order(energy_n, band_n[0])
    order = np.lexsort((energy_n, -f_n.round(6)))
    states = bands.orbitals.low(p)[band_n[order]]
    return SortedLevels(
        band_n[order], energy_n[order], f_n[order], states.energy_n, states.channel_n
    )
