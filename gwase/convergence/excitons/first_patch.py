"""The first patch of a search, from the shape of the pairs' lowest valley."""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from gwase.analysis.masses import lowest_channels, pair_masses
from gwase.arrays import Array
from gwase.bse.transitions.edge_source import EdgeSource
from gwase.bse.transitions.window import require_a_gap
from gwase.convergence.excitons.resolution import wall_energy
from gwase.crystal.cell import Crystal
from gwase.crystal.zone.kpoints import Grid
from gwase.inputs.setup import Setup

SIZES = (6, 4000)  # the fewest and the most points of the first grid along an axis
# By the dimension, from hydrogen and from Keldysh's potential: the first grid's kinetic step, the
# binding energy and the first window, each over the attraction at the wall of its supercell.
_FIRST_STEP = {3: 1.4, 2: 0.4}
_BINDING = {3: 1.75, 2: 1.2}
_FIRST_WINDOW = {3: 17.0, 2: 3.0}
_BAND_REACH = 6  # in binding energies: bands further from their edge are left out


@dataclass(frozen=True, eq=False)
class FirstPatch:
    """The bottom of the pairs' lowest valley, and the first patch that its shape suggests."""

    gap: float
    mass_s: Array  # the masses of the hole and the electron
    size_i: Array  # the size of the grid, before rounding
    multiple_i: Array  # a grid holds the bottom if its sizes are multiples of these
    window: float  # the patch has the points whose gap is within this of the smallest
    count_s: Array  # the numbers of valence and conduction bands

    def binding(self, dimension: int) -> float:
        """Return the binding energy that is expected from the shape of the valley."""
        return self.window * _BINDING[dimension] / _FIRST_WINDOW[dimension]


def periodic_grid(crystal: Crystal, size_i: Array) -> Grid:
    """Return the grid of these sizes, rounded, with one point along the normal of a layer."""
    return Grid(tuple(np.where(crystal.periodic_i, np.rint(size_i), 1).astype(int).tolist()))


def first_patch(
    setup: Setup,
    source: EdgeSource,
    k: Array,
    momentum: Array,
    spin_change: int,
    tensor_cc: Array,
    most_bands: Array,
) -> FirstPatch:
    """Return the first patch around the bottom k of a valley.

    `tensor_cc` is the ε∞ that screens the pairs, and `most_bands` limits the numbers of valence and
    conduction bands.
    """
    crystal = setup.crystal
    height = partial(source.gaps, momentum=momentum, spin_change=spin_change)
    gap = float(height(k[None])[0])
    require_a_gap(np.array([gap]))

    # Each size is set so that a step along its axis has the kinetic energy that is wanted.
    linked_ii = (setup.symmetry.matrices != 0).any(axis=0)
    axis_xi = np.eye(3)[crystal.periodic_i]
    size_i = np.linalg.norm(crystal.reciprocal, axis=1) / 0.04
    for _ in range(6):
        step_xi = axis_xi / size_i
        step_x = (height(k + step_xi) + height(k - step_xi)) / 2 - gap
        supercell = (size_i * np.linalg.norm(crystal.cell, axis=1))[crystal.periodic_i].min()
        wall = wall_energy(crystal, tensor_cc, supercell)
        factor_x = np.clip(step_x / (_FIRST_STEP[crystal.dimension] * wall), 0.25, 4) ** 0.6
        size_i[crystal.periodic_i] *= factor_x
        size_i = np.clip((linked_ii * size_i).max(axis=1), *SIZES)

    multiple_i = np.array([_denominator(x) for x in k])
    reach = _BAND_REACH * _BINDING[crystal.dimension] * wall
    channels = lowest_channels(source, k, momentum, spin_change)
    holes = source.levels(k).in_channel(channels[0])
    electrons = source.levels(k + momentum).in_channel(channels[1])
    outward = (holes.from_the_edge(0), electrons.from_the_edge(1))
    count_s = [np.count_nonzero(abs(x_n - x_n[0]) < reach) for x_n in outward]
    return FirstPatch(
        gap=gap,
        mass_s=pair_masses(
            source, k, momentum, channels, setup.sampling(periodic_grid(crystal, size_i))
        ),
        size_i=size_i,
        multiple_i=np.array([np.lcm.reduce(multiple_i[linked_i]) for linked_i in linked_ii]),
        window=_FIRST_WINDOW[crystal.dimension] * wall,
        count_s=np.minimum(count_s, most_bands),
    )


def _denominator(x: float) -> int:
    """Return the denominator of a coordinate that is a simple fraction, and otherwise 1."""
    fraction = Fraction(x).limit_denominator(6)
    return fraction.denominator if abs(fraction - x) < 1e-6 else 1
