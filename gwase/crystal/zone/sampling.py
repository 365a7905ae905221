"""How the Brillouin zone is sampled: points, weights, the cell of each point, and the group."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.symmetry.space_group import nearly_symmetric
from gwase.crystal.zone.grid_cell import GridCell
from gwase.crystal.zone.kpoints import Grid, Stars


@dataclass(frozen=True, eq=False)
class Sampling:
    """A uniform grid in a crystal. Each point has the weight 1/N_k and the same cell.

    A shift takes no symmetry away from a sum over the grid: a shifted grid stands for all its
    images, as in the special points of Monkhorst and Pack, Phys. Rev. B 13, 5188 (1976). Sizes
    that differ along equivalent axes do take some away.
    """

    crystal: Crystal
    grid: Grid
    symmetry: Symmetry  # of the mean field
    reduce: bool = True  # whether sums run over irreducible points

    def __len__(self) -> int:
        return len(self.grid)

    @property
    def points(self) -> Array:
        return self.grid.points

    @property
    def spacing(self) -> float:
        """The edge of a cube, or in a layer of a square, as large as a point's cell."""
        return 2 * np.pi / float(len(self) * self.crystal.measure) ** (1 / self.crystal.dimension)

    @cached_property
    def cell(self) -> GridCell:
        return GridCell(self.crystal, self.grid)

    @cached_property
    def group(self) -> Symmetry:
        """The symmetry of a sum over the grid and its images."""
        return self.grid.transfers.subgroup(self.symmetry)

    @cached_property
    def own_group(self) -> Symmetry:
        """The operations that map this very grid onto itself, shift and all."""
        return self.grid.subgroup(self.symmetry)

    @cached_property
    def ideal(self) -> "Sampling":
        """The grid in the crystal of `nearly_symmetric`, for which sets of points are chosen."""
        crystal, symmetry = nearly_symmetric(self.crystal, self.symmetry)
        if symmetry is self.symmetry:
            return self
        return Sampling(crystal, self.grid, symmetry, self.reduce)

    @property
    def has_images(self) -> bool:
        """Whether symmetry moves the grid onto others."""
        return len(self.own_group) < len(self.group)

    @cached_property
    def stars(self) -> Stars:
        """The points of the grid, sorted into stars. Without `reduce` each is its own star."""
        return Stars(self.points, self._reducing_group)

    @cached_property
    def closed_stars(self) -> Stars:
        """The points of the grid and then of its images. They are closed under `group`.

        The irreducible points begin with those of `stars`, and there are no others with `reduce`.
        """
        if not self.has_images:
            return self.stars
        images = [self.grid]
        for op in self.group:
            point = op.matrix @ self.points[0]
            if all(image.index(point) < 0 for image in images):
                images.append(Grid(self.grid.size, tuple(point * self.grid.size % 1)))
        return Stars(np.concatenate([image.points for image in images]), self._reducing_group)

    @cached_property
    def transfers(self) -> Stars:
        """The momentum transfers q = k - k', sorted into stars."""
        return Stars(self.grid.transfers.points, self._reducing_group)

    @property
    def _reducing_group(self) -> Symmetry:
        return self.group if self.reduce else self.group.trivial()
