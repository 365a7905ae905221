"""Small magnets for the tests. An atom of Sb or Bi has a half-filled p shell, and a wide gap."""

from dataclasses import replace

import numpy as np
from ase import Atoms

from gwase import DFT

TILTED = np.array([1.0, 2.0, 2.0]) / 3


def ferromagnet(moment=3.0, symbol="Sb"):
    """Without inversion."""
    cell = [[0, 3.3, 3.3], [3.3, 0, 3.3], [3.3, 3.3, 0]]
    positions = [(0, 0, 0), (0.27, 0.27, 0.27)]
    magmoms = np.array([moment, 0 * np.array(moment)])
    return Atoms([symbol, "He"], scaled_positions=positions, cell=cell, pbc=True, magmoms=magmoms)


def antiferromagnet(moment=3.0):
    """A translation exchanges its two atoms."""
    positions = [(0, 0, 0), (0.5, 0.5, 0.5)]
    magmoms = np.array([moment, -np.array(moment)])
    return Atoms("Sb2", scaled_positions=positions, cell=[5.0, 5.0, 5.4], pbc=True, magmoms=magmoms)


def small(atoms, **keywords):
    return DFT(atoms, **{"ecut": 90, "kpts": (2, 2, 2), **keywords})


def without_spin_orbit(dft):
    """The same calculator, whose potentials have lost that term."""
    potentials = {
        symbol: replace(potential.without_spin_orbit(), parameters=None)
        for symbol, potential in dft.link.potentials().items()
    }
    dft.link.potentials = lambda: potentials
    return dft


def both_spins(values_of):
    """The [k, band] of two channels, side by side in rising order."""
    return np.sort(np.hstack([values_of(spin) for spin in (0, 1)]), axis=1)
