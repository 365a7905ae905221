"""Weights that interpolate from a regular grid to any k-point."""

from itertools import combinations_with_replacement

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import shortest_basis
from gwase.crystal.zone.grid_cell import GridCell
from gwase.crystal.zone.kpoints import Grid, KPointSet

_REACH = {1: 1.45, 3: 2.51}  # by degree, in mean steps: about 13 and 66 points, or 7 and 20


class Neighbours:
    """Interpolation weights from moving least squares.

    The interpolation is continuous, and exact at the grid points and for polynomials of the given
    `degree`, which is 1 or 3.

    Distances are measured in the shape of the grid's Wigner-Seitz cell, so the weights keep the
    symmetry (which trilinear ones would not) and suit grids that are denser along one axis.
    """

    def __init__(self, grid: Grid, cell: GridCell, degree: int) -> None:
        self.grid = grid
        dimension = cell.crystal.dimension
        self._periodic_i = cell.crystal.periodic_i
        self._step_ii = cell.step_ii
        self._lattice, self._to_steps = shortest_basis(
            cell.step_xx @ cell.rounding_xx / _REACH[degree]
        )
        reach = np.ceil(np.linalg.norm(np.linalg.inv(self._lattice), axis=0) + 0.5).astype(int)
        self._step_ji = np.indices(2 * reach + 1).reshape(dimension, -1).T - reach
        self._monomials = [
            list(axes)
            for n in range(degree + 1)
            for axes in combinations_with_replacement(range(dimension), n)
        ]

    def __call__(self, k: Array) -> KPointSet:
        """Grid points around k, not folded, and their weights."""
        if self.grid.index(k) >= 0:
            return KPointSet(k[None])
        in_steps_i = k * self.grid.size - self.grid.shift
        inside = in_steps_i[self._periodic_i] @ np.linalg.inv(self._to_steps)
        apart_ji = np.rint(inside) + self._step_ji - inside
        apart_ji = apart_ji[np.linalg.norm(apart_ji @ self._lattice, axis=1) < 1]
        apart_jc = apart_ji @ self._lattice
        root_j = 1 / np.linalg.norm(apart_jc, axis=1) - 1
        design_jx = np.column_stack([apart_jc[:, axes].prod(axis=1) for axes in self._monomials])
        weight_j = np.linalg.pinv(root_j[:, None] * design_jx, rcond=1e-13)[0] * root_j
        return KPointSet(k + apart_ji @ self._to_steps @ self._step_ii, weight_j / weight_j.sum())
