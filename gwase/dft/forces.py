"""Forces with the symmetry of the crystal."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry import Symmetry


def symmetrize_forces(crystal: Crystal, symmetry: Symmetry, force_ac: Array) -> Array:
    """Complete a sum over irreducible k-points, and remove the net force that the grid causes."""
    position_ai = crystal.position_ai
    spatial = [op for op in symmetry if not op.antiunitary]
    total_ac = np.zeros_like(force_ac)
    for op in spatial:
        image_ai = position_ai @ op.inverse.matrix + op.translation
        miss_abi = position_ai - image_ai[:, None]
        partner_a = abs(miss_abi - np.rint(miss_abi)).sum(axis=2).argmin(axis=1)
        total_ac[partner_a] += force_ac @ op.cartesian.T
    return (total_ac - total_ac.mean(axis=0)) / len(spatial)
