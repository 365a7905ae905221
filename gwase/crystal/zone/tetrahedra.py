"""The linear tetrahedron method of Blöchl, Jepsen and Andersen, Phys. Rev. B 49, 16223 (1994)."""

from itertools import permutations

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.optimize import brentq

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.zone.kpoints import Grid


class Tetrahedra:
    """The count of states below an energy, with the bands linear in each tetrahedron."""

    def __init__(self, crystal: Crystal, grid: Grid, energy_kn: Array) -> None:
        """`energy_kn` has the levels at every point of the grid, in the order of its `points`."""
        step_ii = minkowski_reduce(crystal.reciprocal / np.array(grid.size)[:, None])[1] / np.array(
            grid.size
        )
        signs = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
        shortest = signs[np.linalg.norm(signs @ step_ii @ crystal.reciprocal, axis=1).argmin()]
        # Six tetrahedra share the shortest diagonal of a cell; each is one way to walk it along the
        # edges.
        walk_t4i = np.array(
            [
                np.cumsum([np.zeros(3), *edges], axis=0)
                for edges in permutations(shortest[:, None] * step_ii)
            ]
        )
        corner_kt4 = grid.index(grid.points[:, None, None] + walk_t4i)
        self._corner_4x = np.sort(np.moveaxis(energy_kn[corner_kt4], 2, 0).reshape(4, -1), axis=0)
        self._per_band = 6 * len(grid)

    def count(self, energy: float) -> float:
        """The number of bands below an energy."""
        full = np.count_nonzero(self._corner_4x[3] <= energy)
        cut_4x = self._corner_4x[:, (self._corner_4x[0] < energy) & (energy < self._corner_4x[3])]
        low_x = energy <= cut_4x[1]
        high_x = energy > cut_4x[2]
        a, b, c, d = cut_4x[:, low_x]
        part = ((energy - a) ** 3 / ((b - a) * (c - a) * (d - a))).sum()
        a, b, c, d = cut_4x[:, high_x]
        part += (1 - (d - energy) ** 3 / ((d - a) * (d - b) * (d - c))).sum()
        a, b, c, d = cut_4x[:, ~low_x & ~high_x]
        x = energy - b
        bend = (c - a + d - b) / ((c - b) * (d - b))
        part += (
            ((b - a) ** 2 + 3 * (b - a) * x + 3 * x**2 - bend * x**3) / ((c - a) * (d - a))
        ).sum()
        return float(full + part) / self._per_band

    def fermi_level(self, bands: float) -> float:
        """The energy below which `bands` bands lie; the middle of a gap if there is one."""
        ends = self._corner_4x.min() - 1e-6, self._corner_4x.max() + 1e-6
        edges = [
            brentq(lambda e, n: self.count(e) - n, *ends, args=(bands + x,), xtol=1e-10)
            for x in (-1e-9, 1e-9)
        ]
        return float(np.mean(edges))
