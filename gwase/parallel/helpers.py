"""Ranks without a task of their own, which help another rank with its dense matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from gwase.arrays import Array
from gwase.parallel.rows import ALONE, Rows

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class Helpers:
    """A group of ranks, of which the `leader` calls `apply` and then `dismiss`.

    The others call `serve` meanwhile. They see only their own `rows` of each matrix.
    """

    rows: Rows = ALONE
    leader: int = 0

    def apply(self, function: Callable[[Array, Rows], R], matrix: Array) -> list[R]:
        """Deal out a copy of a matrix by rows, and return what each rank makes of its rows."""
        size = self.rows.comm.size
        orders = [(function, matrix[rank::size].copy()) for rank in range(size)]
        own = self.rows.comm.alltoall(orders)[self.leader][1]
        return self._to_the_leader(function(own, self.rows))

    def dismiss(self) -> None:
        self.rows.comm.alltoall([None] * self.rows.comm.size)

    def serve(self) -> None:
        comm = self.rows.comm
        while order := comm.alltoall([None] * comm.size)[self.leader]:
            function, own = order
            self._to_the_leader(function(own, self.rows))

    def _to_the_leader(self, result: R) -> list[R]:
        comm = self.rows.comm
        return comm.alltoall([result if rank == self.leader else None for rank in range(comm.size)])


NO_HELPERS = Helpers()
