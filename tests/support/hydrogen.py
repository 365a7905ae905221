"""The hydrogen atom on a patch of a k-grid, in three dimensions or in two."""

import numpy as np
import scipy.linalg

from gwase.convergence.excitons.refinement import FINER, Trial
from gwase.convergence.excitons.resolution import Coarseness, Shells
from gwase.coulomb.stencil import singular_weights
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.space_group import find_symmetry
from gwase.crystal.zone.kpoints import Grid
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.thinning import grid_range

# Cells far smaller than the Bohr radius: face-centred, and hexagonal.
CELLS = {
    3: 0.05 * (1 - np.eye(3)),
    2: 0.05 * np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 300]]),
}


def exact_binding(dimension, n):
    return 0.5 / (n - (3 - dimension) / 2) ** 2


class Hydrogen:
    def __init__(self, dimension, first_step):
        self.dimension = dimension
        self.first_step = first_step
        cell = Crystal(CELLS[dimension], ("H",), np.zeros((1, 3)), 2 if dimension == 2 else None)
        self.crystal, self.symmetry = find_symmetry(cell, 1e-5)

    def coulomb(self, vector_Ki):
        length_K = np.linalg.norm(vector_Ki @ self.crystal.reciprocal, axis=-1)
        length_K = np.where(length_K > 0, length_K, np.inf)
        d = self.dimension
        return 2 * np.pi * (d - 1) / length_K ** (d - 1) / self.crystal.measure

    def solve(self, number, window, count):
        d = self.dimension
        step = self.first_step / FINER**number
        size = round(2 * np.pi / self.crystal.measure ** (1 / d) / step)
        sampling = Sampling(self.crystal, Grid((size, size, size if d == 3 else 1)), self.symmetry)
        reach = int(1.25 * np.sqrt(2 * window) / step) + 1
        middle = np.array([2 * reach] * d + [0] * (3 - d))
        box_xyzi = np.moveaxis(np.indices(2 * middle + 1), 0, -1) - middle
        screened_xyz = self.coulomb(box_xyzi / size)
        weights = singular_weights(sampling, self.coulomb)
        places = np.rint(weights.point_ki * size).astype(int) + middle
        screened_xyz[tuple(places.T)] += weights.weight_k

        energy_xyz = np.square(box_xyzi / size @ self.crystal.reciprocal).sum(axis=-1) / 2
        energy_k = energy_xyz[energy_xyz < window]
        flat_k = np.flatnonzero(energy_xyz < window)
        apart_kk = flat_k[:, None] - flat_k + screened_xyz.size // 2
        matrix_kk = np.diag(energy_k) - screened_xyz.ravel()[apart_kk] / len(sampling)
        level_s, amplitude_ks = scipy.linalg.eigh(matrix_kk, subset_by_index=(0, count - 1))

        shells = Shells.of(energy_k, np.arange(len(energy_k)), len(sampling), d)
        lowering_s = shells.lowering(energy_k, level_s, amplitude_ks)
        coarseness = Coarseness(np.unique(energy_k.round(9))[1], 2 / grid_range(sampling))
        order = np.argsort(level_s - lowering_s)
        # ψ(0), from the patch and from the rest of the zone.
        ones_k1 = np.ones((len(energy_k), 1))
        tail_s = shells.dipole_tail(ones_k1, amplitude_ks)[:, 0]
        scale = np.sqrt(len(sampling) * self.crystal.measure)
        self.origin = abs(amplitude_ks.sum(axis=0) + tail_s)[order] / scale
        return Trial(
            window=window,
            points=len(energy_k),
            zone=len(sampling),
            energy_s=(level_s - lowering_s)[order],
            lowering_s=lowering_s[order],
            resolved_s=coarseness.resolves(-level_s)[order],
        )
