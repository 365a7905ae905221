"""The part of a fine grid where a function of k, like a gap, is near its lowest value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.kpoints import fold, orbit_keys
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.subdivision import nearest_steps
from gwase.errors import GwaseError

MOST_POINTS = 40_000
_DEEPER = 1.3  # the ratio of each depth that is tried to the one before
_STEPS_DOWN = 12
_NOISE = 1e-9  # a step down must gain more than this


@dataclass(frozen=True, eq=False)
class ValleySearch:
    """A search of a grid for the points around the minima of a function of k.

    `height` gives that function at a list of points. The `group` keeps both the function and the
    grid.
    """

    sampling: Sampling
    group: Symmetry
    height: Callable[[Array], Array]

    def lowest(self, minimum_ki: Array, other_ki: Array, depth: float, descent: float) -> Array:
        """Find the lowest grid points that some seeds lead to, in rising order.

        Points more than `depth` above the lowest are dropped. The seeds `minimum_ki` are followed
        downhill if a fall of `descent` could bring them within that depth. The seeds `other_ki` are
        only moved to the nearest grid point.
        """
        # One by one, so that the first seed decides about the first states.
        minimum_ki = self._on_the_grid(minimum_ki)
        level_k = np.array([self.height(k[None])[0] for k in minimum_ki])
        found = []
        floor = np.inf
        for index in np.argsort(level_k.round(9), kind="stable"):
            if level_k[index] <= floor + depth + descent:
                found.append(self._descend(minimum_ki[index]))
                floor = min(floor, self.height(found[-1][None])[0])
        found_ki = np.vstack([*found, self._on_the_grid(other_ki)])
        level_k = self.height(found_ki)
        order = np.argsort(level_k.round(9), kind="stable")
        return found_ki[order[level_k[order] <= level_k.min() + depth]]

    def _on_the_grid(self, point_ki: Array) -> Array:
        grid = self.sampling.grid
        return (np.rint(point_ki * grid.size - grid.shift) + grid.shift) / grid.size

    def _descend(self, k: Array) -> Array:
        """Walk downhill from k to a grid point that has no lower neighbour."""
        level = self.height(k[None])[0]
        while True:
            level_j = self.height(k + self._step_ji)
            best = int(level_j.round(9).argmin())
            if not level_j[best] < level - _NOISE:
                break
            # Going on in one direction costs one point, where a look around costs a dozen.
            stride = 1
            while stride:
                further = k + stride * self._step_ji[best]
                lower = self.height(further[None])[0]
                if lower < level - _NOISE:
                    k, level, stride = further, lower, 2 * stride
                else:
                    stride //= 2
        return fold(k)

    def patch_around(self, seed_ki: Array, depth: float) -> Array:
        """The points up to `depth` above the lowest that are connected to a seed, in whole stars.

        They come in the order of the grid.
        """
        seen: set[int] = set()
        point_ki = np.zeros((0, 3))
        level_k = np.zeros(0)
        front_ki = seed_ki
        while True:
            keys, first = np.unique(orbit_keys(front_ki, self.group)[0], return_index=True)
            front_ki = front_ki[first[[key not in seen for key in keys.tolist()]]]
            if not len(front_ki):
                return self._stars_of(point_ki[level_k <= level_k.min() + depth])
            seen.update(keys.tolist())
            point_ki = np.vstack([point_ki, front_ki])
            level_k = np.append(level_k, self.height(front_ki))
            inside_k = level_k <= level_k.min() + depth
            self._require_few(point_ki[inside_k])
            rim_ki = front_ki[inside_k[-len(front_ki) :]]
            front_ki = (rim_ki[:, None] + self._step_ji).reshape(-1, 3)

    def depth_holding(self, seed_ki: Array, depth: float, most: int) -> float:
        """Reduce `depth`, if need be, until its patch should have at most `most` points.

        The depth is approached from below, so that no point is looked at in vain.
        """
        growth = _DEEPER ** (self.sampling.crystal.dimension / 2)  # of a parabolic valley
        trial = depth / _DEEPER**_STEPS_DOWN
        for _ in range(_STEPS_DOWN):
            if growth * len(self.patch_around(seed_ki, trial)) > most:
                return trial
            trial *= _DEEPER
        return depth

    @cached_property
    def _step_ji(self) -> Array:
        return nearest_steps(self.sampling)

    def _stars_of(self, point_ki: Array) -> Array:
        image_ki = fold(np.concatenate([point_ki @ op.matrix.T for op in self.group]))
        return image_ki[np.unique(self.sampling.grid.index(image_ki), return_index=True)[1]]

    def _require_few(self, point_ki: Array) -> None:
        if len(self._stars_of(point_ki)) > MOST_POINTS:
            raise GwaseError(
                f"The window holds over {MOST_POINTS} points of the {self.sampling.grid} grid. "
                "Lower the window or the size, or let accuracy choose them."
            )
