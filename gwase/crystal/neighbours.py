"""Weights that interpolate from a regular grid to any k-point."""

from itertools import combinations_with_replacement

import numpy as np
from ase.geometry import minkowski_reduce

from gwase.arrays import Array
from gwase.crystal.grid_cell import GridCell
from gwase.crystal.kpoints import Grid

_REACH = {1: 1.45, 3: 2.51}  # by degree, in mean steps: about 13 and 66 points


class Neighbours:
    """Moving least squares: continuous, and exact at grid points and for polynomials of a degree.

    Distances are measured in the shape of the grid's Wigner-Seitz cell, so the weights keep the
    symmetry (which trilinear ones would not) and suit grids that are denser along one axis.
    """

    def __init__(self, grid: Grid, cell: GridCell, degree: int) -> None:
        self.grid = grid
        squares, axes = np.linalg.eigh(cell.moment_cc)
        steps_ic = (
            cell.crystal.reciprocal / np.array(self.grid.size)[:, None] @ axes / np.sqrt(squares)
        )
        steps_ic /= _REACH[degree] * abs(np.linalg.det(steps_ic)) ** (1 / 3)
        self._lattice, self._to_steps = (np.asarray(x) for x in minkowski_reduce(steps_ic))
        reach = np.ceil(np.linalg.norm(np.linalg.inv(self._lattice), axis=0) + 0.5).astype(int)
        self._step_ji = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        self._monomials = [
            list(c) for n in range(degree + 1) for c in combinations_with_replacement(range(3), n)
        ]

    def __call__(self, k: Array) -> tuple[Array, Array]:
        """Grid points around k, not folded, and their weights."""
        if self.grid.index(k) >= 0:
            return k[None], np.ones(1)
        inside = (k * self.grid.size - self.grid.shift) @ np.linalg.inv(self._to_steps)
        apart_ji = np.rint(inside) + self._step_ji - inside
        apart_ji = apart_ji[np.linalg.norm(apart_ji @ self._lattice, axis=1) < 1]
        apart_jc = apart_ji @ self._lattice
        root_j = 1 / np.linalg.norm(apart_jc, axis=1) - 1
        design_jx = np.column_stack([apart_jc[:, axes].prod(axis=1) for axes in self._monomials])
        weight_j = np.linalg.pinv(root_j[:, None] * design_jx, rcond=1e-13)[0] * root_j
        return k + apart_ji @ self._to_steps / self.grid.size, weight_j / weight_j.sum()
