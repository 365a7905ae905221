"""The magnetic moments of a cell and of its atoms, and what becomes of them in an iteration."""

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.geometry import get_distances
from scipy.special import spherical_jn

from gwase.arrays import Array
from gwase.crystal.cell import Crystal, shortest_basis
from gwase.crystal.fields import FieldSpace

# In Bohr magnetons.
_COLLAPSED = 0.02  # an atom with less has lost its moment
_MEANT = 0.5  # a smaller initial moment may be no more than a nudge
_SWING = 0.05  # the smallest back and forth of a moment that is reported
_WATCHED = 12  # iterations


def atomic_moments(crystal: Crystal, miller_Gi: Array, spin_cG: Array) -> Array:
    """Return the magnetic moments as [atom, component].

    They are integrals over spheres that touch, and whose radii are in the ratio of the covalent
    radii.
    """
    length_G = np.linalg.norm(miller_Gi @ crystal.reciprocal, axis=1)
    moments = []
    for position_i, radius in zip(crystal.position_ai, _radii(crystal)):
        x_G = np.maximum(length_G * radius, 1e-8)
        sphere_G = 4 * np.pi * radius**3 * spherical_jn(1, x_G) / x_G
        moments.append((spin_cG @ (sphere_G * np.exp(2j * np.pi * miller_Gi @ position_i))).real)
    return np.array(moments)


def total_moment(crystal: Crystal, spin_cG: Array) -> Array:
    return crystal.volume * spin_cG[:, 0].real


def _radii(crystal: Crystal) -> Array:
    size_a = covalent_radii[[atomic_numbers[symbol] for symbol in crystal.symbols]]
    distance_aa = get_distances(crystal.position_ai @ crystal.cell, cell=crystal.cell, pbc=True)[1]
    np.fill_diagonal(distance_aa, np.linalg.norm(shortest_basis(crystal.cell)[0], axis=1).min())
    return size_a * (distance_aa / np.add.outer(size_a, size_a)).min(axis=1)


def has_collapsed(moment_ac: Array) -> bool:
    """Return whether no atom has kept a moment."""
    return bool(np.linalg.norm(moment_ac, axis=1).max() < _COLLAPSED)


def moment_warnings(symbols: tuple[str, ...], initial_ac: Array, final_ac: Array) -> list[str]:
    """Return warnings if moments have collapsed or reversed on the way from the initial ones."""
    final_a = np.linalg.norm(final_ac, axis=1)
    if has_collapsed(final_ac):
        return [
            "The magnetic moments have collapsed to zero, so this is the non-magnetic state. If "
            "it should be magnetic, try larger initial moments, less smearing, or hubbard."
        ]
    meant_a = np.linalg.norm(initial_ac, axis=1) >= _MEANT
    lost_a = meant_a & (final_a < _COLLAPSED)
    reversed_a = meant_a & ~lost_a & ((initial_ac * final_ac).sum(axis=1) < 0)
    found = []
    for chosen_a, fate in ((lost_a, "collapsed to zero"), (reversed_a, "reversed")):
        if chosen_a.any():
            atoms = ", ".join(f"{a} ({symbols[a]})" for a in np.flatnonzero(chosen_a)[:8])
            found.append(
                f"The moments of the atoms {atoms} have {fate}, so the magnetic order is not the "
                "initial one. See get_magnetic_moments()."
            )
    return found


class MomentWatch:
    """Tells an iteration that swings between magnetic states from one that is merely slow."""

    def __init__(self, space: FieldSpace) -> None:
        self._space = space
        self._recent: list[Array] = []

    def add(self, spin_cG: Array) -> None:
        """Record the output magnetisation of one iteration."""
        self._recent = [*self._recent[1 - _WATCHED :], spin_cG]

    def swing(self) -> str | None:
        """What to tell the user, if a moment has gone back and forth in the last iterations."""
        space = self._space
        if len(self._recent) < _WATCHED or not len(self._recent[0]):
            return None
        moment_tac = np.array(
            [atomic_moments(space.crystal, space.miller_Gi, x_cG) for x_cG in self._recent]
        )
        range_ac = np.ptp(moment_tac, axis=0)
        a, c = np.unravel_index(range_ac.argmax(), range_ac.shape)
        moment_t = moment_tac[:, a, c]
        if range_ac[a, c] < _SWING or abs(np.diff(moment_t)).sum() < 2 * range_ac[a, c]:
            return None
        return (
            f"It swings between two magnetic states: the moment of atom {a} "
            f"({space.crystal.symbols[a]}) goes back and forth between {moment_t.min():.2f} and "
            f"{moment_t.max():.2f} μB. Start from moments nearer to one of them, or use more "
            "smearing or k-points."
        )
