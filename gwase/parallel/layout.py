"""How ranks share bands and tasks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from gwase.arrays import Array
from gwase.parallel.team import assign

T = TypeVar("T")
_TASKS_PER_POOL = 12
_FEWEST_BANDS = 16


@dataclass(frozen=True)
class Layout:
    """Ranks form pools that share out the tasks.

    The `width` ranks of a pool each hold every width-th band.
    """

    width: int
    pools: int

    @classmethod
    def choose(cls, ranks: int, bands: int, tasks: int, total: float, room: float) -> "Layout":
        """Return the narrowest pools that get enough tasks each and have room for the bands.

        A pool must hold `total` bytes, and each of its ranks has `room` bytes.
        """
        widths = [
            w
            for w in range(1, ranks + 1)
            if ranks % w == 0 and (w == 1 or bands >= _FEWEST_BANDS * w)
        ]
        for width in widths:
            if total <= room * width and tasks * width >= _TASKS_PER_POOL * ranks:
                break
        return cls(width, ranks // width)

    def holds(self, rank: int, band_n: Array) -> Array:
        """Return whether a rank holds each of these bands."""
        return band_n % self.width == rank % self.width

    def tasks(self, rank: int, tasks: Sequence[T], costs: Sequence[float]) -> list[T]:
        """Return the tasks of a rank's pool, the most expensive first."""
        owners = assign(costs, self.pools)
        order = sorted(range(len(tasks)), key=lambda i: -costs[i])
        return [tasks[i] for i in order if owners[i] == rank // self.width]
