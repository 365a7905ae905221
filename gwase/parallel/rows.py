"""Matrices whose rows are dealt in turn to the group of ranks that solves one k-point."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeVar

import numpy as np

from gwase.arrays import Array
from gwase.parallel.comm import Communicator

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class Rows:
    """Of every matrix, rank r of `comm` holds the rows r, r + size and so on.

    The rows are the first axis. All methods but `mine` are collective, and on a single rank they
    return their argument as it is.
    """

    comm: Communicator = field(default_factory=Communicator)

    @property
    def are_shared(self) -> bool:
        return self.comm.size > 1

    def mine(self, whole: Array, start: int = 0) -> Array:
        """This rank's rows of a whole matrix, whose first row has the number `start`."""
        return whole[(self.comm.rank - start) % self.comm.size :: self.comm.size]

    def count(self, rows: int) -> int:
        """How many of the first so many rows this rank holds."""
        return len(range(self.comm.rank, rows, self.comm.size))

    def total(self, part: Array) -> Array:
        """Complete a sum over rows, of which each rank has its `part`."""
        return self.comm.sum(part)

    def agreed(self, function: Callable[[], R]) -> R:
        """The result of the first rank, since others might give eigenvectors other phases."""
        return self.comm.on_first(function)

    def whole(self, own: Array, start: int = 0) -> Array:
        """All the rows from the number `start` on, given those of this rank."""
        return joined_rows(self.comm.allgather(own), start)

    def to_columns(self, own: Array) -> tuple[slice, Array]:
        """Trade this rank's rows of all columns for all rows of a range of the last axis."""
        end_r = np.linspace(0, own.shape[-1], self.comm.size + 1).astype(int).tolist()
        parts = [slice(start, stop) for start, stop in pairwise(end_r)]
        outgoing = [np.ascontiguousarray(own[..., part]) for part in parts]
        return parts[self.comm.rank], joined_rows(self.comm.alltoall(outgoing))

    def to_rows(self, columns: Array) -> Array:
        """The inverse of `to_columns`, for ranges that lie in the order of the ranks."""
        size = self.comm.size
        if size == 1:
            return columns
        outgoing = [np.ascontiguousarray(columns[rank::size]) for rank in range(size)]
        return np.concatenate(self.comm.alltoall(outgoing), axis=-1)


def joined_rows(parts: list[Array], start: int = 0) -> Array:
    """Join the rows that each rank holds of a matrix, whose first row has the number `start`."""
    if len(parts) == 1:
        return parts[0]
    whole = np.empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
    for rank, part in enumerate(parts):
        whole[(rank - start) % len(parts) :: len(parts)] = part
    return whole


ALONE = Rows()
