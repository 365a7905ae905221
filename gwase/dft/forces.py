"""Hellmann-Feynman forces of the electrons on the ions."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.dft.projectors import project
from gwase.dft.system import System
from gwase.xc.functionals import exchange_correlation


def local_forces(system: System, density_G: Array) -> Array:
    """From the local potential and the core correction."""
    xc_G = exchange_correlation(system.functional, system.space, density_G + system.core_G)[1]
    return -system.crystal.volume * np.array(
        [
            (density_G.conj() * local_G + xc_G.conj() * core_G).imag @ system.space.vector_Gc
            for local_G, core_G in zip(system.atomic("local"), system.atomic("core"))
        ]
    )


def nonlocal_forces(system: System, weighted: States) -> Array:
    """From states that carry the root of their occupation."""
    projectors, vector_Gi = system.projectors, weighted.miller_Gi + weighted.k
    beta_Gp = projectors.at(vector_Gi)
    coupled_Pn = projectors.coupling @ project(beta_Gp, weighted.coeff_Gsn)
    atom_P, force_ac = np.repeat(projectors.atom_p, system.spinors), np.zeros((len(system.charge_a), 3))
    for c, component_G in enumerate((vector_Gi @ system.crystal.reciprocal).T):
        moved_Pn = project(-1j * component_G[:, None] * beta_Gp, weighted.coeff_Gsn)
        np.add.at(force_ac[:, c], atom_P, -2 * (moved_Pn.conj() * coupled_Pn).real.sum(axis=1))
    return force_ac


def symmetrize_forces(system: System, force_ac: Array) -> Array:
    """Complete a sum over irreducible k-points, and remove the net force that the grid causes."""
    position_ai, total_ac = system.crystal.position_ai, np.zeros_like(force_ac)
    spatial = [op for op in system.symmetry if not op.antiunitary]
    for op in spatial:
        miss_abi = position_ai - (position_ai @ op.inverse.matrix + op.translation)[:, None]
        total_ac[abs(miss_abi - np.rint(miss_abi)).sum(axis=2).argmin(axis=1)] += force_ac @ op.cartesian.T
    return (total_ac - total_ac.mean(axis=0)) / len(spatial)
