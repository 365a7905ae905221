"""Ranks and threads working through lists of tasks within a memory budget."""

import functools
import heapq
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the thread pools are listed)
from threadpoolctl import ThreadpoolController

from gwase.parallel.budget import MemoryBudget
from gwase.parallel.columns import MemoryLimit
from gwase.parallel.comm import Communicator, world
from gwase.parallel.helpers import NO_HELPERS, Helpers
from gwase.parallel.log import Log
from gwase.parallel.machine import default_threads, total_memory
from gwase.parallel.rows import ALONE, Rows

INTERPRETER = 3e8  # bytes that Python and the libraries take
_KEPT = 0.5  # the share of the memory for the arrays that stages keep
# Of the work on one k-point: the share that each rank of a group repeats, and the rest with the
# cost of sharing it.
_REPEATED = 0.05
_SHARING = 1.1
T = TypeVar("T")
R = TypeVar("R")


def assign(costs: Sequence[float], workers: int) -> list[int]:
    """Return a worker for each task: the most expensive first, each to the least loaded worker."""
    loads = [(0.0, worker) for worker in range(workers)]
    owners = [0] * len(costs)
    for task in np.argsort(np.negative(costs), kind="stable"):
        load, owners[task] = loads[0]
        heapq.heapreplace(loads, (load + costs[task], owners[task]))
    return owners


def sharing_time(ranks: int, groups: int, cost_p: Sequence[float]) -> float:
    """The work on the slowest rank, if so many groups share out the k-points."""
    width = ranks // groups
    longest = np.bincount(assign(cost_p, groups), cost_p).max()
    return float(longest * (1 if width == 1 else _REPEATED + _SHARING / width))


def fastest_groups(ranks: int, cost_p: Sequence[float]) -> int:
    """The number of groups that solves k-points of these costs soonest."""
    options = [ranks, *range(min(ranks - 1, len(cost_p)), 0, -1)]
    return min(options, key=lambda groups: sharing_time(ranks, groups, cost_p))


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@dataclass(eq=False)
class Team:
    """The ranks and threads of a calculation, with their memory budget and their log.

    Methods that take a function are collective: an error on one rank is raised on all. The outputs
    of stages keep their team, so a calculator has just one, which `resize` changes.
    """

    comm: Communicator = field(default_factory=Communicator)
    threads: int = 1
    memory: float = 4e9  # bytes per rank, for arrays
    log: Log = field(default_factory=Log)
    rows: Rows = ALONE  # those of a group that solves each of its k-points together

    @classmethod
    def create(cls, threads: int | None = None, memory: float | None = None) -> "Team":
        """Return a team of all ranks, with threads and memory as `resize` sets them."""
        comm = world()
        return cls(comm, log=Log(comm.rank == 0)).resize(threads, memory)

    def resize(self, threads: int | None, memory: float | None) -> "Team":
        """Set the threads and the total bytes of each rank; None takes what the machine has.

        All ranks must call this together.
        """
        comm = self.comm
        threads = threads or default_threads(comm.ranks_on_node, comm.cores_of_ranks)
        memory = (memory or 0.8 * total_memory() / comm.ranks_on_node) - INTERPRETER
        # Ranks must agree, since both decide how work is cut up.
        self.threads, self.memory = map(min, zip(*comm.allgather((threads, memory))))
        self.kept.resize(_KEPT * self.memory)
        return self

    @contextmanager
    def split(self, groups: int) -> Iterator[tuple[int, "Team"]]:
        """Split the ranks into `groups` of neighbours, and yield this rank's group and its team.

        Each group has collectives of its own, and keeps the memory budget of its ranks.
        """
        number = self.comm.rank * min(groups, self.comm.size) // self.comm.size
        with self.comm.split(number) as comm:
            group = replace(self, comm=comm)
            group.kept = self.kept
            yield number, group

    def groups_for(self, cost_p: Sequence[float], divisible: bool) -> int:
        """Return into how many groups to split the ranks, for k-points that cost so much."""
        return fastest_groups(self.comm.size, cost_p) if divisible else self.comm.size

    def longest(self, cost_p: Sequence[float], divisible: bool) -> float:
        """Return the work of the busiest thread, when k-points that cost so much are solved."""
        groups = self.groups_for(cost_p, divisible)
        if groups < self.comm.size:
            return sharing_time(self.comm.size, groups, cost_p)
        return sharing_time(self.workers, self.workers, cost_p)

    def in_groups(
        self,
        groups: int,
        function: Callable[[T, "Team"], R],
        items: Sequence[T],
        costs: Sequence[float],
    ) -> list[R]:
        """Share the items out over groups of ranks, and return the results of this rank's group.

        All ranks of a group call `function` together, with their team. A rank that is a group by
        itself takes its items on its threads, the most expensive first.
        """
        owners = assign(costs, groups)
        order = np.argsort(np.negative(costs), kind="stable")
        if groups == self.comm.size:
            mine = [items[i] for i in order if owners[i] == self.comm.rank]
            return self.run(lambda item: function(item, self), mine)
        with self.split(groups) as (number, group), self.blas(self.threads):
            group.rows = Rows(group.comm)
            return [function(items[i], group) for i in order if owners[i] == number]

    @property
    def workers(self) -> int:
        return self.comm.size * self.threads

    @functools.cached_property
    def kept(self) -> MemoryBudget:
        """The budget for the arrays that stages keep, which is half the memory.

        A quarter is for the tasks, and the rest for sums that are still being added up.
        """
        return MemoryBudget(_KEPT * self.memory)

    @property
    def scratch(self) -> float:
        """The bytes that one task may hold."""
        return 0.25 * self.memory / self.threads

    @property
    def solver_bytes(self) -> float:
        """The bytes for the states that one task solves for: more, since no sums are open then."""
        return 1.5 * self.scratch

    def room(self) -> MemoryLimit:
        """Return a fresh memory limit for the columns of one eigensolver task."""
        return MemoryLimit.within(self.solver_bytes)

    def blas(self, threads: int) -> AbstractContextManager[Any]:
        """Limit BLAS to so many threads within a `with` block."""
        return _pools().limit(limits=threads, user_api="blas")

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a block under `name`. Its tasks get the cores, so BLAS keeps to one thread."""
        with self.log.stage(name), self.blas(1):
            yield

    def mine(self, items: Sequence[T], costs: Sequence[float] | None = None) -> list[T]:
        """Return this rank's share of the items, balanced by their `costs`."""
        owners = assign([1.0] * len(items) if costs is None else costs, self.comm.size)
        return [item for item, owner in zip(items, owners) if owner == self.comm.rank]

    def run(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Apply `function` to this rank's own items, on its threads."""
        return self.comm.together(lambda: self._run_threads(function, items))

    def with_helpers(
        self, function: Callable[[T, Helpers], R], items: Sequence[T], divisible: bool
    ) -> list[R]:
        """Do what `run` does. If at least half of the ranks have no items, they help the others."""
        comm = self.comm
        is_busy_r = np.array(comm.allgather(bool(items)) if divisible else [True] * comm.size)
        busy_j = np.flatnonzero(is_busy_r)
        if not 0 < 2 * len(busy_j) <= comm.size:
            return self.run(lambda item: function(item, NO_HELPERS), items)
        leader_r = np.where(
            is_busy_r, range(comm.size), busy_j[np.cumsum(~is_busy_r) % len(busy_j)]
        )
        with comm.split(int(leader_r[comm.rank])) as group, self.blas(self.threads):
            helpers = Helpers(Rows(group), group.allgather(bool(items)).index(True))
            if not items:
                helpers.serve()
                return []
            results = [function(item, helpers) for item in items]
            helpers.dismiss()
            return results

    def map(
        self, function: Callable[[T], R], items: Sequence[T], label: str | None = None
    ) -> list[R]:
        """Apply `function` to a list that all ranks hold, and give every rank all the results.

        The items are shared out over ranks and threads. With a `label`, progress is shown.
        """
        mine = items[self.comm.rank :: self.comm.size]
        shares = self.comm.allgather(
            self.track(function, mine, label) if label else self.run(function, mine)
        )
        return [shares[i % self.comm.size][i // self.comm.size] for i in range(len(items))]

    def track(self, function: Callable[[T], R], items: Sequence[T], label: str) -> list[R]:
        """Do what `run` does, and show the progress under a `label`."""
        with self.log.progress(label, len(items)) as advance:

            def step(item: T) -> R:
                result = function(item)
                advance(1)
                return result

            return self.run(step, items)

    def once(self, function: Callable[[], R]) -> R:
        """Evaluate on the first rank, with all its threads, and give every rank the result."""
        return self.map(lambda _: function(), [0])[0]

    def _run_threads(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        if self.threads == 1 or len(items) == 0:
            return [function(item) for item in items]
        if len(items) == 1:
            with self.blas(self.threads):
                return [function(items[0])]
        pool = ThreadPoolExecutor(self.threads)
        try:
            with self.blas(max(1, self.threads // len(items))):
                return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)
