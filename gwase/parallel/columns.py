"""Tall matrices in blocks of columns, of which only a few need be in memory at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.parallel.budget import Held, MemoryBudget

_LARGEST_BLOCK = 64e6  # bytes; wider ones multiply no faster
_BLOCKS_IN_FLIGHT = 12  # with the temporary arrays of the work on one
_FEWEST_COLUMNS = 4


@dataclass(frozen=True, eq=False)
class MemoryLimit:
    """Where a task keeps its columns, and how large a block of them may be."""

    budget: MemoryBudget
    block_bytes: float
    rows: int | None = None  # if set, it stands for those of any matrix, so that ranks cut alike

    @classmethod
    def within(cls, size: float) -> "MemoryLimit":
        """Return a limit of `size` bytes, half of which is for the blocks being worked on."""
        return cls(MemoryBudget(size / 2), min(_LARGEST_BLOCK, size / 2 / _BLOCKS_IN_FLIGHT))

    def slices(self, count: int, rows: int, dtype: Any) -> list[slice]:
        """Cut `count` columns into blocks of similar width, even for all but the last."""
        rows = self.rows or rows
        most = max(_FEWEST_COLUMNS, int(self.block_bytes / (rows * np.dtype(dtype).itemsize + 1)))
        blocks = max(1, -(-count // most))
        width = max(2, 2 * -(-count // (2 * blocks)))
        return [slice(start, min(start + width, count)) for start in range(0, count, width)]


AMPLE = MemoryLimit.within(np.inf)


@dataclass(frozen=True, eq=False)
class Columns:
    """A tall matrix, kept as blocks of columns within a memory budget."""

    room: MemoryLimit
    rows: int
    dtype: np.dtype[Any]
    blocks: tuple[Held, ...] = ()

    @classmethod
    def of(cls, matrix: Array, room: MemoryLimit = AMPLE) -> "Columns":
        return cls(room, len(matrix), matrix.dtype).extended([matrix])

    def __len__(self) -> int:
        return sum(block.shape[1] for block in self.blocks)

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block with the range of columns that it covers."""
        start = 0
        for block in self.blocks:
            yield slice(start, start + block.shape[1]), block.get()
            start += block.shape[1]

    def __add__(self, other: "Columns") -> "Columns":
        """Join two sets of columns side by side, without a copy."""
        return Columns(self.room, self.rows, self.dtype, self.blocks + other.blocks)

    def extended(self, matrices: Iterable[Array]) -> "Columns":
        """Return these columns followed by those of the `matrices`."""
        held = [
            self.room.budget.hold(np.ascontiguousarray(matrix[:, part], self.dtype))
            for matrix in matrices
            for part in self.slices(matrix.shape[1])
        ]
        return Columns(self.room, self.rows, self.dtype, (*self.blocks, *held))

    def like(self, matrices: Iterable[Array], dtype: Any = None) -> "Columns":
        """Return the columns of other `matrices` with as many rows, under the same memory limit."""
        return Columns(self.room, self.rows, np.dtype(dtype or self.dtype)).extended(matrices)

    def slices(self, count: int) -> list[slice]:
        return self.room.slices(count, self.rows, self.dtype)

    def map(self, function: Callable[[Array], Array]) -> "Columns":
        """Apply a function block by block. It must keep the number of rows."""
        return self.like(function(block) for _, block in self)

    def astype(self, dtype: Any) -> "Columns":
        return self if self.dtype == dtype else self.like((block for _, block in self), dtype)

    def take(self, part: slice) -> Array:
        """Return a range of columns as one array."""
        pieces = [np.zeros((self.rows, 0), self.dtype)]
        start = 0
        for block in self.blocks:
            stop = start + block.shape[1]
            if start < part.stop and part.start < stop:
                pieces.append(block.get()[:, max(part.start - start, 0) : part.stop - start])
            start = stop
        return np.ascontiguousarray(pieces[1]) if len(pieces) == 2 else np.hstack(pieces)
