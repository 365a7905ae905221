"""Small magnets for the tests. An atom of As has a half-filled p shell, and so a gap."""

from dataclasses import replace

import numpy as np
from ase import Atoms
from common import hgh_dft, shared

from gwase import DFT

TILTED = np.array([1.0, 2.0, 2.0]) / 3


def ferromagnet(moment=3.0):
    """Without inversion."""
    cell = 3.5 * (1 - np.eye(3))
    positions = [(0, 0, 0), (0.27, 0.27, 0.27)]
    magmoms = np.array([moment, 0 * np.array(moment)])
    return Atoms("AsHe", scaled_positions=positions, cell=cell, pbc=True, magmoms=magmoms)


def polar_ferromagnet(moment):
    """Tetragonal, so that a grid of 3×3×1 keeps its symmetry, and holds q apart from -q."""
    positions = [(0, 0, 0), (0.5, 0.5, 0.2)]
    magmoms = [moment, (0, 0, 0)]
    return Atoms("AsHe", scaled_positions=positions, cell=[4.5, 4.5, 5], pbc=True, magmoms=magmoms)


def antiferromagnet(moment=3.0):
    """A translation exchanges its two atoms."""
    positions = [(0, 0, 0), (0.5, 0.5, 0.5)]
    magmoms = np.array([moment, -np.array(moment)])
    return Atoms("As2", scaled_positions=positions, cell=[4.8, 4.8, 5.2], pbc=True, magmoms=magmoms)


def small(atoms, **keywords):
    return hgh_dft(atoms, **{"ecut": 85, "kpts": (2, 2, 2), **keywords})


def without_spin_orbit(dft, **changes):
    """The same calculator, whose potentials have lost that term."""
    potentials = {
        symbol: replace(potential.without_spin_orbit(), parameters=None, **changes)
        for symbol, potential in dft.link.potentials().items()
    }
    dft.link.potentials = lambda: potentials
    return dft


def both_spins(values_of):
    """The [k, band] of two channels, side by side in rising order."""
    return np.sort(np.hstack([values_of(spin) for spin in (0, 1)]), axis=1)


def lattice_of(symbol, half_edge, moment):
    return Atoms(symbol, cell=half_edge * (1 - np.eye(3)), pbc=True, magmoms=[moment])


def carbon(**keywords):
    """Two electrons in three p orbitals, which cubic symmetry shares out equally."""
    table = shared("pseudopotentials/pseudodojo/standard")
    options = {"ecut": 300, "kpts": (2, 2, 2), "soc": False, "hubbard": {"C": 4}} | keywords
    return DFT(lattice_of("C", 3.0, 2), pseudopotentials=table, **options)
