"""What one rank computes and sends in each stage, which does not depend on sharing its core."""

import pickle
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gwase.parallel.comm import MPICommunicator
from gwase.parallel.log import Log


def _size(item: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    frame = pickle.dumps(item, 5, buffer_callback=buffers.append)
    return len(frame) + sum(x.raw().nbytes for x in buffers)


# The bytes that pass through one rank of a ring, from the argument and the result of a collective.
_BYTES: dict[str, Callable[[Any, Any], int]] = {
    "sum": lambda item, found: 2 * item.nbytes,
    "alltoall": lambda item, found: max(_size(item), _size(found)),
    "allgather": lambda item, found: _size(found),
    "broadcast": lambda item, found: _size(found),
}


class Counts:
    """Watches this process from now on.

    `by_stage` has the processor "seconds" outside of MPI, the "bytes" and the "collectives".
    """

    def __init__(self) -> None:
        self.by_stage: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._open = ["other"]
        self._since = time.process_time()
        self._watch_the_stages()
        for name in (*_BYTES, "_roll_call"):
            self._watch(name)

    def _book(self) -> None:
        now = time.process_time()
        self.by_stage[self._open[-1]]["seconds"] += now - self._since
        self._since = now

    @contextmanager
    def _inside(self, name: str) -> Iterator[None]:
        self._book()
        self._open.append(name)
        yield
        self._book()
        self._open.pop()

    def _watch_the_stages(self) -> None:
        plain = Log.stage

        @contextmanager
        def stage(log: Log, name: str) -> Iterator[None]:
            with self._inside(name), plain(log, name):
                yield

        Log.stage = stage

    def _watch(self, name: str) -> None:
        plain = getattr(MPICommunicator, name)

        def call(comm: MPICommunicator, item: Any = None, *more: Any, **named: Any) -> Any:
            counts = self.by_stage[next(x for x in reversed(self._open) if x != "MPI")]
            with self._inside("MPI"):
                found = plain(comm, item, *more, **named)
                counts["collectives"] += 1
                if name in _BYTES:
                    counts["bytes"] += _BYTES[name](item, found) * (comm.size - 1) / comm.size
            return found

        setattr(MPICommunicator, name, call)
