"""Weights that interpolate from a regular grid to any k-point."""

import numpy as np
from ase.geometry import minkowski_reduce

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.kpoints import Grid

_REACH = 1.3  # in units of the longest step of the reduced grid


class Neighbours:
    """Moving least squares: continuous, exact at grid points and for linear functions, and blind to the
    choice of cell, so it keeps the symmetry (which trilinear weights would not)."""

    def __init__(self, crystal: Crystal, grid: Grid) -> None:
        self.grid, self._reciprocal = grid, crystal.reciprocal
        self._lattice = np.asarray(minkowski_reduce(crystal.reciprocal / np.array(grid.size)[:, None])[0])
        self._radius = _REACH * np.linalg.norm(self._lattice, axis=1).max()
        reach = np.ceil(self._radius * np.linalg.norm(np.linalg.inv(self._lattice), axis=0) + 0.5).astype(int)
        self._step_ji = np.indices(2 * reach + 1).reshape(3, -1).T - reach

    def __call__(self, k: Array) -> tuple[Array, Array]:
        """Grid points around k, not folded, and their weights."""
        if self.grid.index(k) >= 0:
            return k[None], np.ones(1)
        origin = np.array(self.grid.shift) / self.grid.size
        inside = (k - origin) @ self._reciprocal @ np.linalg.inv(self._lattice)
        apart_jc = (np.rint(inside) + self._step_ji - inside) @ self._lattice / self._radius
        apart_jc = apart_jc[np.linalg.norm(apart_jc, axis=1) < 1]
        root_j = 1 / np.linalg.norm(apart_jc, axis=1) - 1
        design_j4 = np.column_stack([np.ones(len(root_j)), apart_jc])
        weight_j = np.linalg.pinv(root_j[:, None] * design_j4, rcond=1e-12)[0] * root_j
        return k + self._radius * apart_jc @ np.linalg.inv(self._reciprocal), weight_j / weight_j.sum()
