"""The communicator and its serial twin. mpi4py is loaded only under a launcher."""

import functools
import os
import sys
from collections.abc import Callable
from types import TracebackType
from typing import Any, TypeVar

import numpy as np

from gwase.arrays import Array
from gwase.errors import GwaseError

R = TypeVar("R")


class Communicator:
    """The collectives that gwase uses, for one process."""

    rank = 0
    size = 1
    ranks_on_node = 1

    def allgather(self, item: Any) -> list[Any]:
        return [item]

    def alltoall(self, items: list[Any]) -> list[Any]:
        return items

    def broadcast(self, item: Any, root: int = 0) -> Any:
        return item

    def sum(self, array: Array, root: int | None = None) -> Array:
        """The sum over ranks, valid on `root` or on all. The argument may be overwritten."""
        return array

    def abort(self, code: int) -> None:
        raise SystemExit(code)

    def together(self, function: Callable[[], R]) -> R:
        """Call a function on every rank, and raise on all of them the GwaseError of any."""
        failure = None
        try:
            result = function()
        except GwaseError as error:
            failure = error
        for reported in self.allgather(failure):
            if reported is not None:
                raise failure or reported
        return result

    def on_first(self, function: Callable[[], R]) -> R:
        """Call a function on the first rank, and give all of them its result."""
        return self.broadcast(self.together(lambda: function() if self.rank == 0 else None))


class MPICommunicator(Communicator):
    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self._comm = pkl5.Intracomm(comm)  # lifts the 2 GB limit on messages
        self._in_place = MPI.IN_PLACE
        self.rank, self.size = comm.rank, comm.size
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node = node.size
        node.Free()

    def allgather(self, item: Any) -> list[Any]:
        return self._comm.allgather(item)

    def alltoall(self, items: list[Any]) -> list[Any]:
        return self._comm.alltoall(items)

    def broadcast(self, item: Any, root: int = 0) -> Any:
        return self._comm.bcast(item, root=root)

    def sum(self, array: Array, root: int | None = None) -> Array:
        array = np.require(array, requirements=("C", "W"))
        if root is None:
            self._comm.Allreduce(self._in_place, array)
        elif root == self.rank:
            self._comm.Reduce(self._in_place, array, root=root)
        else:
            self._comm.Reduce(array, None, root=root)
        return array

    def abort(self, code: int) -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        self._comm.Abort(code)


@functools.cache
def world() -> Communicator:
    """All ranks under a launcher, else the serial twin."""
    announced = os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE")
    if announced == "1" or (announced is None and "PMIX_RANK" not in os.environ):
        return Communicator()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise GwaseError(
            "Started by an MPI launcher, but mpi4py finds no MPI library. "
            "Load your cluster's MPI module, or run: pip install mpich"
        ) from None
    size = MPI.COMM_WORLD.size
    if int(announced or size) != size or int(os.environ.get("PMIX_RANK", 0)) >= size:
        raise GwaseError(
            f"The launcher belongs to another MPI than the loaded library ({MPI.get_vendor()[0]}), so each "
            "process would do the whole job alone. Use the mpiexec of that library."
        )
    comm = MPICommunicator(MPI.COMM_WORLD)
    _abort_on_uncaught_errors(comm)
    return comm


def share_world_with_ase() -> None:
    """Under a launcher, make ASE's own input and output parallel: one rank writes, and all get what is read.

    Left alone, ASE would decide this by whether it was used before or after mpi4py was loaded.
    """
    import ase.parallel

    if world().size > 1 and isinstance(ase.parallel.world, ase.parallel.MPI):
        ase.parallel.world.comm = ase.parallel.MPI4PY()  # type: ignore[abstract]


def _abort_on_uncaught_errors(comm: Communicator) -> None:
    """A rank that died alone would leave the others waiting in their next collective."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        previous(kind, error, traceback)
        comm.abort(1)

    sys.excepthook = hook
