"""The one rule for when two levels are the same, for bands, quasiparticles and excitons alike."""

from typing import NamedTuple

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array

# Neighbouring levels closer than this form a multiplet. It lies well above the rounding of single
# precision, and well below anything that is converged.
SAME_LEVEL_EV = 1e-4
SAME_LEVEL = SAME_LEVEL_EV / Hartree
LARGEST_MULTIPLET = 8  # that a space group gives, with spinors and time reversal
_DEFORMATION_POTENTIAL = 30 * Bohr / Hartree  # 30 eV/Å, which is more than most crystals have


def multiplets(energy_n: Array) -> Array:
    """Number the multiplets from 0, and give each level its number.

    The levels must be sorted and in Hartree.
    """
    return np.cumsum(np.diff(energy_n, prepend=energy_n[:1]) > SAME_LEVEL)


def members_in_ev(energy_n: Array) -> list[Array]:
    """The positions of each multiplet's members among sorted levels in eV."""
    labels = multiplets(energy_n / Hartree)
    return np.split(np.arange(len(labels)), np.flatnonzero(np.diff(labels)) + 1)


class Splitting(NamedTuple):
    """How far a distortion may have split a multiplet, and how many more bands that may take."""

    energy: float
    bands: int

    @classmethod
    def by(cls, distortion: float, spinors: int) -> "Splitting":
        """The splitting that a distortion of this many bohr may cause.

        It spans at most two bands for each spin, since the solvers converge that many beyond any
        count.
        """
        return cls(_DEFORMATION_POTENTIAL * distortion, 2 * spinors)


UNSPLIT = Splitting(0.0, 0)


def whole_multiplets(
    energy_n: Array, start: int, stop: int, splitting: Splitting = UNSPLIT
) -> tuple[int, int]:
    """A range of bands, widened until it cuts no multiplet.

    A cut through a slightly split one would give results the direction of the distortion. So each
    end moves on to the next wider step between the levels, if there is one within a few bands.
    """
    step_n = np.diff(energy_n, prepend=-np.inf, append=np.inf)  # below each band

    def widened(end_j: Array) -> int:
        clear_j = step_n[end_j] > max(splitting.energy, SAME_LEVEL)
        if not clear_j[: splitting.bands + 1].any():
            clear_j = step_n[end_j] > SAME_LEVEL
        return int(end_j[clear_j.argmax()])

    return widened(np.arange(start, -1, -1)), widened(np.arange(stop, len(step_n)))


def multiplet_mean(energy_n: Array, value_n: Array) -> Array:
    """Each value replaced by the mean over its multiplet, along the first axis."""
    labels = multiplets(energy_n)
    same_nn = labels[:, None] == labels
    return np.tensordot(same_nn / same_nn.sum(axis=1), value_n, 1)


def near_mean(energy_n: Array, value_n: Array, width: float) -> Array:
    """Each value replaced by a mean over the levels within `width`, with smooth weights.

    The weights fall to zero at that width. So the mean does not jump when a distortion splits a
    multiplet.
    """
    near_nn = np.square(np.maximum(1 - np.square((energy_n[:, None] - energy_n) / width), 0))
    return np.tensordot(near_nn / near_nn.sum(axis=1, keepdims=True), value_n, 1)


def doublet_weights(energy_n: Array) -> Array:
    """Band weights: 2 for one state of each doublet, 0 for the other, and 1 in other multiplets."""
    labels = multiplets(energy_n)
    start_n = np.searchsorted(labels, labels)
    doublet_n = (np.bincount(labels)[labels] == 2) & (start_n % 2 == 0)
    # The parity of the bits picks firsts and seconds evenly among every w-th band, for the ranks
    # that hold those.
    chosen_n = np.array([n.bit_count() % 2 for n in range(len(labels))], int)
    return np.where(doublet_n, 2 * chosen_n, 1)


def lowest_weights(energy_n: Array, count: int) -> Array:
    """Band weights: 1 for the lowest `count` bands, and 0 above.

    The members of a multiplet that the count cuts get equal shares, which keeps the symmetry.
    """
    labels = multiplets(energy_n)
    below_count = np.bincount(labels, np.arange(len(labels)) < count)
    return (below_count / np.bincount(labels))[labels]
