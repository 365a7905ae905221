"""Ranks as threads of this process, which wait without taking a core."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import deepcopy

import numpy as np

from gwase.parallel.comm import Communicator


class ThreadRank(Communicator):
    def __init__(self, rank, board, barrier):
        self.rank, self.size, self._board, self._barrier = rank, len(board), board, barrier

    def allgather(self, item):
        return self._exchange(deepcopy(item))  # as MPI does, so the sender may overwrite it

    def _exchange(self, item):
        self._board[self.rank] = item
        self._barrier.wait()
        items = list(self._board)
        self._barrier.wait()
        return items

    def alltoall(self, items):
        return [theirs[self.rank] for theirs in self.allgather(items)]

    def broadcast(self, item, root=0):
        return self.allgather(item)[root]

    def sum(self, array, root=None):
        return np.sum(self.allgather(array.copy()), axis=0, dtype=array.dtype)

    @contextmanager
    def split(self, group):
        members = [rank for rank, x in enumerate(self.allgather(group)) if x == group]
        shared = self._exchange(
            ([None] * len(members), threading.Barrier(len(members), timeout=120))
        )
        yield ThreadRank(members.index(self.rank), *shared[members[0]])


def on_ranks(size, function):
    """What `function` returns on each rank, given its communicator."""
    board, barrier = [None] * size, threading.Barrier(size, timeout=120)

    def one(rank):
        try:
            return function(ThreadRank(rank, board, barrier))
        except threading.BrokenBarrierError:
            return None
        except BaseException:
            barrier.abort()
            raise

    with ThreadPoolExecutor(size) as pool:
        found = list(pool.map(one, range(size)))
    assert not barrier.broken
    return found
