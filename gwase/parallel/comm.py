"""The MPI communicator and its serial stand-in. mpi4py is loaded only under a launcher."""

import functools
import os
import pickle
import shlex
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import TracebackType
from typing import Any, TypeVar

import numpy as np

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.parallel.launcher import find_launch
from gwase.parallel.machine import allowed_cores
from gwase.parallel.output import wait_until_output_is_read

R = TypeVar("R")
# The attribute that marks an error as raised on all ranks of a communicator, and holds its depth.
_KNOWN_TO_ALL = "_raised_on_all_ranks"
_APART = "If the processes are meant to be separate jobs, set GWASE_SERIAL=1."
_NAP = 1e-5  # seconds
_LARGEST_MESSAGE = 2**30  # bytes; before version 4, MPI counts in 32 bits


class Communicator:
    """The collective operations that gwase uses. This base class serves a single process."""

    rank = 0
    size = 1
    ranks_on_node = 1
    cores_of_ranks: Sequence[set[int]] = ()  # the cores that each rank of this node may use

    def allgather(self, item: Any) -> list[Any]:
        return [item]

    def alltoall(self, items: list[Any]) -> list[Any]:
        return items

    def broadcast(self, item: Any, root: int = 0) -> Any:
        return item

    def sum(self, array: Array, root: int | None = None) -> Array:
        """Sum an array over the ranks, for `root` or for all. The argument may be overwritten."""
        return array

    def abort(self, code: int) -> None:
        raise SystemExit(code)

    @contextmanager
    def split(self, group: int) -> Iterator["Communicator"]:
        """Yield a communicator of the ranks that name the same `group`.

        An error in any group is raised in all groups at the end of the block.
        """
        yield self

    @contextmanager
    def as_one(self) -> Iterator[None]:
        """Run a block that all ranks enter, so that an error on any of them is raised on all."""
        yield

    def together(self, function: Callable[[], R]) -> R:
        """Call a function on every rank, and wait for all to succeed."""
        return function()

    def on_first(self, function: Callable[[], R]) -> R:
        """Call a function on the first rank, and give all of them its result."""
        return self.broadcast(self.together(lambda: function() if self.rank == 0 else None))


class MPICommunicator(Communicator):
    """A communicator over MPI, in which every collective first asks whether a rank has failed.

    A rank that fails answers that question (the roll call) in place of the collective that the
    others have come to, wherever that is. So all raise the error, and a script can catch it and go
    on.
    """

    def __init__(self, comm: Any, parent: "MPICommunicator | None" = None) -> None:
        """The `parent` is the communicator that these ranks are split from."""
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self._comm = pkl5.Intracomm(comm)  # lifts the 2 GB limit on messages
        self._in_place = MPI.IN_PLACE
        self.rank = comm.rank
        self.size = comm.size
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node = node.size
        self.cores_of_ranks = node.allgather(allowed_cores())
        node.Free()
        self._roll_calls = 0
        self.depth: int = parent.depth + 1 if parent else 0  # splits between the world and this
        is_crowded = self.ranks_on_node > len(set().union(*self.cores_of_ranks))
        self.is_crowded: bool = parent.is_crowded if parent else comm.allreduce(is_crowded) > 0

    def allgather(self, item: Any) -> list[Any]:
        with self._collective():
            return self._comm.allgather(item)

    def alltoall(self, items: list[Any]) -> list[Any]:
        with self._collective():
            return self._comm.alltoall(items)

    def broadcast(self, item: Any, root: int = 0) -> Any:
        with self._collective():
            return self._comm.bcast(item, root=root)

    def sum(self, array: Array, root: int | None = None) -> Array:
        array = np.require(array, requirements=("C", "W"))
        flat = array.reshape(-1)
        step = _LARGEST_MESSAGE // array.itemsize
        with self._collective():
            for part in (flat[start : start + step] for start in range(0, len(flat), step)):
                if root is None:
                    self._add_up(part)
                elif root == self.rank:
                    self._comm.Reduce(self._in_place, part, root=root)
                else:
                    self._comm.Reduce(part, None, root=root)
        return array

    def _add_up(self, array: Array) -> None:
        """Sum in place. MPI would spin while it waits, so ranks that share a core sleep."""
        if not self.is_crowded:
            self._comm.Allreduce(self._in_place, array)
            return
        request = self._comm.Iallreduce(self._in_place, array)
        while not request.Test():
            time.sleep(_NAP)

    def abort(self, code: int) -> None:
        wait_until_output_is_read()
        self._comm.Abort(code)

    @contextmanager
    def split(self, group: int) -> Iterator[Communicator]:
        with self.as_one():
            with self._collective():
                part = self._comm.Split(group, self.rank)
            try:
                own = MPICommunicator(part, self)
                with own.as_one():
                    yield own
            finally:
                part.Free()

    @contextmanager
    def as_one(self) -> Iterator[None]:
        before = self._roll_calls
        try:
            yield
        except Exception as error:
            if getattr(error, _KNOWN_TO_ALL, np.inf) > self.depth:
                self._roll_call(error)
            raise
        # A rank may have failed after the last collective. A block without any needs no others.
        if self._roll_calls > before:
            self._roll_call()

    def together(self, function: Callable[[], R]) -> R:
        with self.as_one():
            self._roll_calls += 1  # so that the block ends with a roll call
            return function()

    @contextmanager
    def _collective(self) -> Iterator[None]:
        self._roll_call()
        try:
            yield
        except Exception:
            # The others are inside the collective, where no message reaches them.
            traceback.print_exc()
            self.abort(1)

    def _roll_call(self, own: Exception | None = None) -> None:
        """Report this rank's error if it has one, and otherwise raise that of another."""
        self._roll_calls += 1
        failures = np.array([own is not None], np.int32)
        self._add_up(failures)
        if not failures[0]:
            return
        reports = self._comm.allgather(None if own is None else _portable(own, self.rank))
        error = next(x for x in (own, *reports) if x is not None)
        setattr(error, _KNOWN_TO_ALL, self.depth)
        if own is None:
            raise error


def _portable(error: Exception, rank: int) -> Exception:
    """Return a copy of an error that can be pickled, with a note of where it was raised."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"Raised on rank {rank}:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return copy


@functools.cache
def world() -> Communicator:
    """Return the communicator of all ranks under a launcher, and else the serial one."""
    launch = find_launch(os.environ, sum(map(os.isatty, range(3))))
    if launch is None:
        return Communicator()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise GwaseError(
            f"Started by {launch.name}, but mpi4py finds no MPI library. Load your cluster's MPI "
            f"module, or run `{shlex.quote(sys.executable)} -m pip install mpich`. {_APART}"
        ) from None
    if not launch.agrees_with(MPI.COMM_WORLD.size):
        raise GwaseError(
            f"Started by {launch.name}, which belongs to another MPI than the loaded library "
            f"({MPI.get_vendor()[0]}), so each process would do the whole job alone. "
            f"{launch.cure} {_APART}"
        )
    comm = MPICommunicator(MPI.COMM_WORLD)
    _abort_on_uncaught_errors(comm)
    return comm


def share_world_with_ase() -> None:
    """Under a launcher, make ASE's files parallel: one rank writes, and all get what is read.

    Left alone, ASE would decide this by whether it was used before or after mpi4py was loaded.
    """
    import ase.parallel

    if world().size > 1 and isinstance(ase.parallel.world, ase.parallel.MPI):
        ase.parallel.world.comm = ase.parallel.MPI4PY()  # type: ignore[abstract]


def _abort_on_uncaught_errors(comm: Communicator) -> None:
    """Abort the job on an uncaught error, or the other ranks would wait in a collective."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        comm.abort(1)

    sys.excepthook = hook
