"""Coordinates like 0.333, which files write for thirds, sixths and twelfths.

No tolerance that is fit for forces would accept them. But 0.417 may as well be a free coordinate,
so they count as fractions only where that gains symmetry.
"""

from itertools import product

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.space_group import count_operations


def as_fractions(position_ai: Array) -> Array:
    """Make exact every coordinate that is a multiple of 1/12, rounded or cut to 3 to 5 digits."""
    twelfths_ai = np.rint(12 * position_ai) / 12
    rounded_ai = np.any([abs(twelfths_ai.round(n) - position_ai) < 1e-9 for n in (3, 4, 5)], axis=0)
    few_digits_ai = abs(position_ai - position_ai.round(5)) < 1e-9
    cut_ai = few_digits_ai & (abs(twelfths_ai - position_ai) < 1.01e-4)
    return np.where(rounded_ai | cut_ai, twelfths_ai, position_ai)


def most_symmetric_reading(crystal: Crystal, tolerance: float) -> Array:
    """The positions with exact fractions along the fewest axes that give the largest group."""
    given_ai = crystal.position_ai
    exact_ai = as_fractions(given_ai)
    rounded_i = abs(exact_ai - given_ai).max(axis=0) > 1e-9
    if not rounded_i.any():
        return given_ai

    def operations(position_ai: Array) -> int:
        return count_operations(Crystal(crystal.cell, crystal.symbols, position_ai), tolerance)

    choices = product(*([False, True] if rounded else [False] for rounded in rounded_i))
    readings = (np.where(chosen_i, exact_ai, given_ai) for chosen_i in sorted(choices, key=sum))
    return max(readings, key=operations)
