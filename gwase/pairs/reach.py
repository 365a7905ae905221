"""How far in reciprocal space the products of states really reach.

Two states with the cutoff G_max can reach 2 G_max, but only through the product of their tails. A
box for less is much smaller, and aliases only that product.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.states import States
from gwase.electrons.bands import Bands

# The share of a product's norm that may lie beyond the reach. `pairs/aliasing.py` tests the result.
_LEFT_OUT = 1e-3
NEGLIGIBLE = (
    1e-7  # a share whose aliases moved no term of Σ near the gap by 0.1 meV, in five crystals
)
_HIGHEST_SHARE = 0.02  # the weight of the highest bands in a sum, as if they were all at its end
_SHELLS = 48
_FEWEST_WAVES = 500
# The room that a box has for the screening also keeps the aliases from the long waves, which count
# most. With only the room for 40 eV, the gap of hBN moves by 45 meV.
LEAST_SCREENING = 110 / Hartree


class Tails(Enum):
    """What a sum does with the part of the products that lies beyond the reach of its bands."""

    RESOLVED = auto()
    ALIASED = auto()

    def of(self, bands: Bands) -> Bands:
        """The bands as such a sum takes them: with their `full_reach` if the tails are resolved."""
        return bands if self is Tails.ALIASED else replace(bands, reach=bands.full_reach)


def has_long_tails(crystal: Crystal, cutoff: float) -> bool:
    """Whether the basis is large enough for a small box to be worth its aliases.

    In a smaller basis the full box costs little, and keeps every symmetry to the last digit.
    """
    return crystal.sphere_size(cutoff) > _FEWEST_WAVES


def product_reach(bands: Bands, left_out: float = _LEFT_OUT) -> float:
    """Estimate the longest wave vector that counts in the product of a filled state and a band.

    The band may be any in the sums. The highest ones are taken to be plane waves.
    """
    crystal = bands.mean_field.crystal
    longest = np.sqrt(2 * bands.mean_field.cutoff)
    filled_g = _radial_weights(bands.occupied(0), crystal.reciprocal, longest)
    length_g = (np.arange(_SHELLS) + 0.5) / _SHELLS * longest
    highest = max(energy_n[: bands.count][-1] for energy_n in bands.energy_pn)
    highest -= bands.occupations.filling.fermi
    electrons = bands.occupations.filling.electrons
    fermi_square = (3 * np.pi**2 * electrons / crystal.volume) ** (2 / 3)
    free = min(np.sqrt(2 * highest + fermi_square), longest)
    return max(
        _reach(length_g, filled_g, length_g, filled_g, 2 * longest, left_out),
        _reach(
            length_g, filled_g, np.array([free]), np.array([_HIGHEST_SHARE]), 2 * longest, left_out
        ),
    )


def _radial_weights(states: States, reciprocal: Array, longest: float) -> Array:
    """The mean share of the states' norm in each shell of |k + G|, up to `longest`."""
    length_G = np.linalg.norm((states.miller_Gi + states.k) @ reciprocal, axis=1)
    shell_G = np.minimum((length_G / longest * _SHELLS).astype(int), _SHELLS - 1)
    weight_G = np.square(abs(states.coeff_Gsn)).sum(axis=(1, 2), dtype=float) / len(states)
    return np.bincount(shell_G, weight_G, _SHELLS)


def _reach(
    a_g: Array, weight_g: Array, b_h: Array, weight_h: Array, most: float, left_out: float
) -> float:
    """The shortest length that |a - b| exceeds with a weight below `left_out`.

    The vectors a and b have the given lengths with the given weights, and random directions.
    """
    trial_x = np.linspace(0, most, _SHELLS + 1)
    beyond_xgh = (np.add.outer(a_g, b_h) ** 2 - trial_x[:, None, None] ** 2) / np.outer(
        4 * a_g, b_h
    )
    share_x = weight_g @ np.clip(beyond_xgh, 0, 1) @ weight_h
    return float(trial_x[np.argmax(share_x < left_out)])
