"""The antisymmetric part of the dielectric tensor, which only a magnet with spinors has:

    ε_ab - ε_ba = 2i ε_abc G_c,    G = 4π/(N_k V) Σ_S g_S [1/(Ω_S - ω) - 1/(Ω_S + ω)],

with g = Im(conj(d) × d)/2 and d = ⟨S|r|0⟩. The oscillators here have g as their squares. It is
projected on the `axis_xc` that the magnetic group allows, which is the mean over that group.
"""

import numpy as np

from gwase.arrays import Array
from gwase.bse.optics.lineshape import binned
from gwase.bse.optics.oscillators import BIN, Oscillators, Recursion
from gwase.bse.optics.sub_cells import SubCells


def from_dipoles(pole_s: Array, dipole_sa: Array, axis_xc: Array) -> Oscillators:
    """Return the oscillators of the gyration vector, for poles with known dipoles."""
    return Oscillators(pole_s, np.cross(dipole_sa.conj(), dipole_sa).imag / 2 @ axis_xc.T @ axis_xc)


def of_parts(parts: SubCells, axis_xc: Array) -> Oscillators:
    """Return the gyration oscillators of divided cells, without the interaction.

    The images of a cell all give the same along the allowed axes.
    """
    poles = []
    squares = []
    for cell, count in zip(parts.cells, parts.window.stars.count_p):
        root_j = np.sqrt(count * cell.weight_j)
        dipole_xa = (cell.dipole_jcva * root_j[:, None, None, None]).reshape(-1, 3)
        found = from_dipoles(cell.energy_jcv.ravel(), dipole_xa, axis_xc)
        pole_s, square_sc = binned(found.pole_s, found.square_s, BIN)
        poles.append(pole_s)
        squares.append(square_sc)
    return Oscillators(*binned(np.concatenate(poles), np.concatenate(squares), BIN))


def from_recursions(recursion: Recursion, axis_xc: Array) -> Oscillators:
    """Return the gyration oscillators from two recursions for each allowed axis n.

    They give g·n = (|d·e₋|² - |d·e₊|²)/2, with the two circular polarisations about n.
    """
    poles = []
    squares = []
    for axis_c in axis_xc:
        for sign, unit_c in zip((-1, 1), circular_vectors(axis_c)):
            pole_s, square_s = recursion(unit_c)
            poles.append(pole_s)
            squares.append(np.outer(sign * square_s / 2, axis_c))
    return Oscillators(np.concatenate(poles), np.concatenate(squares))


def transverse_axes(axis_c: Array) -> Array:
    """Return unit vectors a and b with a × b = n, and a as near to a Cartesian axis as can be."""
    first_c = np.eye(3)[abs(axis_c).round(6).argmin()]
    first_c = first_c - (first_c @ axis_c) * axis_c
    first_c /= np.linalg.norm(first_c)
    return np.array([first_c, np.cross(axis_c, first_c)])


def circular_vectors(axis_c: Array) -> Array:
    """Return the circular polarisations e₊ and e₋ = (a ± ib)/√2 about an axis."""
    return np.array([[1, 1j], [1, -1j]]) @ transverse_axes(axis_c) / np.sqrt(2)
