"""The zone of q cut into 27 boxes, in each of which one fit of the pair densities holds."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.zone.kpoints import Grid

CENTRAL = 13  # the box around q = 0


class Regions:
    """The regions of q, each with a label, its share of the q and the G-vectors that it needs.

    W(-q) is the conjugate of W(q), so only the boxes with points of `half_q` are needed.
    """

    def __init__(self, grid: Grid, crystal: Crystal, cutoff: float) -> None:
        self.grid = grid
        self.crystal = crystal
        self.half_q = np.flatnonzero(np.arange(len(grid)) % grid.size[2] <= grid.size[2] // 2)
        self.label_q = (np.rint(2.999 * grid.transfers.points).astype(int) + 1) @ [9, 3, 1]
        labels, counts = np.unique(self.label_q[self.half_q], return_counts=True)
        self.shares = dict(zip(labels.tolist(), counts / counts.sum()))
        self.spheres = {label: _union(crystal, cutoff, self.points(label)) for label in self.shares}

    def points(self, label: int) -> Array:
        return self.grid.transfers.points[self.label_q == label]

    def spread(self, count: int) -> list[int]:
        """Return `count` labels: the central box, then each time the one furthest from those."""
        chosen = [CENTRAL]

        def distance(label: int) -> float:
            apart_ji = self.centre(label) - [self.centre(other) for other in chosen]
            return float(np.square(apart_ji).sum(axis=1).min().round(6))

        while len(chosen) < min(count, len(self.shares)):
            chosen.append(max(self.shares, key=distance))
        return chosen

    def centre(self, label: int) -> Array:
        return (np.array(np.unravel_index(label, (3, 3, 3))) - 1) / 3


def _union(crystal: Crystal, cutoff: float, point_qi: Array) -> Array:
    """The G-vectors that lie in the sphere of any of the points."""
    centre = point_qi.mean(axis=0)
    radius = np.sqrt(2 * cutoff) * (1 + 1e-6)
    offset_qc = (point_qi - centre) @ crystal.reciprocal
    outer_radius = radius + np.linalg.norm(offset_qc, axis=1).max()
    miller_Gi = crystal.sphere(centre, 0.5 * outer_radius**2)
    vector_Gc = (miller_Gi + centre) @ crystal.reciprocal
    nearest_G = (2 * vector_Gc @ offset_qc.T + np.square(offset_qc).sum(axis=1)).min(axis=1)
    return miller_Gi[np.square(vector_Gc).sum(axis=1) + nearest_G < radius**2]
