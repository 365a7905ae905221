"""Recognising the regular grid behind a list of weighted k-points."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from gwase.arrays import Array
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.kpoints import Grid, Stars

_LARGEST_SIZE = 100
_DIGITS = 2e-4  # how far a coordinate that was typed with four digits may be off, in any axes
_SAME_WEIGHT = 0.01  # relative


def grid_behind(point_ki: Array, weight_k: Array | None, symmetry: Symmetry) -> Grid | None:
    """The grid of which the points are the whole, or an irreducible part with these weights.

    The result is None if there is no such grid.
    """
    image_ki = np.vstack([point_ki @ op.matrix.T for op in symmetry])
    candidates = dict.fromkeys([*_candidates(point_ki), *_candidates(image_ki)])
    for grid in sorted(candidates, key=len, reverse=True):  # a part of it may have the same images
        if len(grid) > len(image_ki):
            continue
        # pw.x may list an image of a point of the grid in its place.
        steps_ki = image_ki * grid.size - grid.shift
        on_grid_k = (abs(steps_ki - np.rint(steps_ki)) < _DIGITS * np.array(grid.size)).all(axis=1)
        on_grid_ok = on_grid_k.reshape(len(symmetry), -1)
        if not on_grid_ok.any(axis=0).all():
            continue
        chosen_k = on_grid_ok.argmax(axis=0) * len(point_ki) + np.arange(len(point_ki))
        index_k = grid.index((np.rint(steps_ki[chosen_k]) + grid.shift) / grid.size)
        stars = Stars(grid.points, symmetry)
        weight_p = np.bincount(stars.star_k[index_k], weight_k, len(stars))
        right = np.allclose(weight_p / weight_p.sum(), stars.weight_p, _SAME_WEIGHT, 0)
        if weight_p.all() and (weight_k is None or right):
            return grid
    return None


def _candidates(point_ki: Array) -> Iterator[Grid]:
    for axes in product(*map(_divisions, point_ki.T)):
        size, shift = zip(*axes)
        yield Grid(size, shift)


def _divisions(x_k: Array) -> list[tuple[int, float]]:
    """The sizes and shifts along one axis of the coarsest grids that hold all x.

    Their steps are counted from the first x, or from 0.
    """
    found = []
    for origin in (x_k[0], 0.0):
        for size in range(1, _LARGEST_SIZE + 1):
            steps_k = (x_k - origin) * size
            if abs(steps_k - np.rint(steps_k)).max() < 2 * _DIGITS * size:
                shift = origin * size
                half = np.rint(2 * shift) / 2
                shift = half if abs(shift - half) < _DIGITS * size else shift
                found.append((size, float(round(shift, 9) % 1)))
                if origin == 0 and size % 2 == 0:
                    found.append((size // 2, 0.5))
                break
    return list(dict.fromkeys(found))
