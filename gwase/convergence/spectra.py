"""The default axis and the grids of a spectrum. docs/equations.md has the rules."""

from collections.abc import Iterator

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.bse.optics.absorption import Absorption, Light
from gwase.bse.optics.oscillators import strength_per_square
from gwase.crystal.cell import Crystal
from gwase.crystal.zone.kpoints import Grid
from gwase.inputs.structure import grid_with_spacing, layer_grid

# The axis ends this far above the direct gap, by the dimension, in eV. That takes in the main peaks
# of a crystal. Those of a layer are its excitons, which lie below the gap.
_BEYOND_THE_GAP = {3: 5.0, 2: 2.0}
TOP_IN_A_METAL = 6.0
TOP_OF_PLAIN_SUMS = 10.0
# The first step of the grid in 1/Å, by the dimension. The excitons of a layer are narrow in k.
_FIRST_SPACING = {3: 0.25, 2: 0.16}
_FINER = 1.25  # the ratio of the sizes of successive grids


def top_of_the_axis(crystal: Crystal, direct_gap: float) -> float:
    """Return where the axis of an insulator ends: a whole number of eV, in Hartree."""
    return float(np.ceil(direct_gap * Hartree + _BEYOND_THE_GAP[crystal.dimension])) / Hartree


def grids(crystal: Crystal, integrated: bool) -> Iterator[Grid]:
    """Yield ever finer grids. They hold Γ, but a plain sum in a bulk crystal gains from a shift."""
    length = np.linalg.norm(crystal.reciprocal[crystal.periodic_i], axis=1).max() / Bohr
    steps = int(np.ceil(length / _FIRST_SPACING[crystal.dimension] - 0.1))
    while True:
        if crystal.layer is not None:
            grid = layer_grid(crystal, length / steps)
        else:
            size = grid_with_spacing(crystal, length / steps).size
            grid = Grid(size) if integrated else Grid(size, (0.5, 0.5, 0.5))
        yield grid
        steps = int(np.ceil(_FINER * max(grid.size)))


def compared_response(found: Absorption, light: Light, energy_w: Array) -> Array:
    """Return the response by which the spectra of two grids are compared.

    It is ε - 1, or in a metal ω (ε - 1), in which the pole of the carriers does not drown the rest.
    """
    strength_s = found.polarized.square_s * strength_per_square(found.window)
    interband_w = light.line.broadened(found.polarized.pole_s, strength_s, energy_w)
    if found.plasma_cc is None:
        return interband_w
    plasma_squared = (light.unit_c.conj() @ found.plasma_cc @ light.unit_c).real
    return energy_w * interband_w - plasma_squared / (energy_w + 1j * light.line.width)
