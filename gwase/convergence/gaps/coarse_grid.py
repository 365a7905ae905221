"""The largest bases of a search, on a coarser grid than the first.

What short waves add to Σ is local, so it needs few k-points. With the largest basis b that both
grids have run, a larger one B gets

    gap(B) = gap(b) + [gap(B) - gap(b)] on the coarse grid.
"""

from dataclasses import dataclass, replace

from gwase.arrays import Array
from gwase.convergence.gaps.targets import Measured
from gwase.crystal.zone.kpoints import Grid


@dataclass(frozen=True, eq=False)
class CoarseGrid:
    """A grid, what its gaps and its zero lack of the first grid's, and the error of adding that."""

    grid: Grid
    start: int  # the number of its first basis in the series
    offset_g: Array
    zero_offset: float
    error_g: Array

    @classmethod
    def compared(
        cls,
        grid: Grid,
        start: int,
        coarse_r: list[Measured],
        first_r: list[Measured],
        size_r: Array,
    ) -> "CoarseGrid":
        """Compare the runs r of two bases on both grids.

        The error is what the offset would still change if it went on as 1/size.
        """
        before_g, offset_g = (x.after_g - y.after_g for x, y in zip(first_r, coarse_r))
        error_g = abs(offset_g - before_g) * size_r[0] / (size_r[1] - size_r[0])
        return cls(grid, start, offset_g, first_r[1].zero - coarse_r[1].zero, error_g)

    def on_the_first_grid(self, found: Measured) -> Measured:
        return replace(
            found, after_g=found.after_g + self.offset_g, zero=found.zero + self.zero_offset
        )
