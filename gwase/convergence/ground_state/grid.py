"""The default grids of a crystal with a gap, which follow from its bands."""

from dataclasses import replace
from itertools import count

import numpy as np
from ase.units import Bohr

from gwase.arrays import Array
from gwase.crystal.zone.kpoints import Grid
from gwase.inputs.setup import KohnShamSetup, Setup
from gwase.inputs.structure import grid_with_spacing

# The most weight for all points with a small gap. With 1/64, that of CsPbI3 is 0.07 eV too low.
_WEIGHT_IN_DENSITY = 1 / 100
_WEIGHT_IN_GW = 1 / 50  # which refines the sampling around them
_MOST_POINTS = 6


def for_small_gaps(setup: KohnShamSetup, point_ki: Array) -> KohnShamSetup:
    """Return the setup, with finer grids if the points with a small gap have too much weight."""
    grid = _grid_for(setup, point_ki, _WEIGHT_IN_DENSITY)
    if grid == setup.grid:
        return setup
    return replace(setup, grid=grid, gw_grid=_grid_for(setup, point_ki, _WEIGHT_IN_GW))


def _grid_for(setup: Setup, point_ki: Array, weight: float) -> Grid:
    """Return the coarsest grid that holds these band edges with at most this total `weight`.

    A whole line or plane of them would ask for ever more, so a few stand for all.
    """
    points = min(len(point_ki), _MOST_POINTS)
    if points <= weight * len(setup.grid):
        return setup.grid
    crystal = setup.crystal
    longest = np.linalg.norm(crystal.reciprocal[crystal.periodic_i], axis=1).max() / Bohr
    period_i = np.array(setup.grid.size)
    period_i //= np.gcd.reduce([period_i, *np.rint(point_ki * period_i).astype(int)])
    for steps in count(max(setup.grid.size)):
        size_i = np.array(grid_with_spacing(setup.crystal, longest / steps).size)
        size_i = -(-size_i // period_i) * period_i
        if points <= weight * size_i.prod():
            break
    return Grid(tuple(size_i.tolist()))
