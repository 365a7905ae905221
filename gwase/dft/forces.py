"""Forces with the symmetry of the crystal."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.operations import Symmetry


def symmetrize_forces(crystal: Crystal, symmetry: Symmetry, force_ac: Array) -> Array:
    """Complete a sum over irreducible k-points, and remove the net force that the grid causes."""
    total_ac = np.zeros_like(force_ac)
    for op in symmetry.in_space:
        total_ac[op.partners(crystal.position_ai)] += force_ac @ op.cartesian.T
    return (total_ac - total_ac.mean(axis=0)) / len(symmetry.in_space)
