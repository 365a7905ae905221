"""Arrays held within a memory limit, with the overflow in a private temporary file."""

import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Hashable
from typing import IO, Any

import numpy as np

from gwase.arrays import Array
from gwase.errors import GwaseError


class MemoryBudget:
    """A limit in bytes on some arrays together. Those that exceed it go to a temporary file.

    An array frees its place, in memory or in the file, when its `Held` is dropped.
    """

    def __init__(self, size: float) -> None:
        self.size = size
        self.taken = 0
        self.spilled = 0  # the size of the file
        self._file: IO[bytes] | None = None
        self._free_offsets: dict[int, list[int]] = defaultdict(list)  # gaps in the file, by size
        # The arrays in memory, each with the finalizer that frees its place.
        self._in_memory: weakref.WeakKeyDictionary[Held, Any] = weakref.WeakKeyDictionary()
        # Reentrant, since an array may be dropped while the lock is held.
        self._lock = threading.RLock()

    def hold(self, array: Array) -> "Held":
        """Keep an array in memory if it fits, and else in the file."""
        held = Held(array, self)
        with self._lock:
            if self.taken + array.nbytes > self.size:
                self._spill(held)
            else:
                self.taken += array.nbytes
                self._in_memory[held] = weakref.finalize(held, self._release, array.nbytes)
                self._in_memory[held].atexit = False
        return held

    def resize(self, size: float) -> None:
        """Change the limit. Arrays that no longer fit move to the file, the oldest first."""
        with self._lock:
            self.size = size
            for held in list(self._in_memory):
                if self.taken <= size:
                    return
                self._spill(held)
                self._in_memory.pop(held)()

    def _spill(self, held: "Held") -> None:
        array = held.get()
        held.offset = self._write(array)
        held.array = None
        weakref.finalize(held, self._free_offsets[array.nbytes].append, held.offset).atexit = False

    def read(self, offset: int, into: Array) -> Array:
        """Fill the array `into` from the file, starting at a byte offset."""
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(_bytes(into))  # type: ignore[attr-defined]
        return into

    def _release(self, size: int) -> None:
        with self._lock:
            self.taken -= size

    def _write(self, array: Array) -> int:
        free = self._free_offsets[array.nbytes]
        offset = free.pop() if free else self.spilled
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.seek(offset)
            self._file.write(_bytes(np.ascontiguousarray(array)))
            self._file.flush()
        except OSError as error:
            raise GwaseError(
                f"Data beyond the memory budget cannot be written to {tempfile.gettempdir()}: "
                f"{error}. Point TMPDIR at a larger disk, or raise memory."
            ) from None
        self.spilled = max(self.spilled, offset + array.nbytes)
        return offset


class Held:
    """An array in memory, or at an offset in the file of its budget."""

    def __init__(self, array: Array, budget: MemoryBudget) -> None:
        self.shape = array.shape
        self.dtype = array.dtype
        self.array: Array | None = array
        self._budget = budget
        self.offset = 0

    def get(self) -> Array:
        """Return the array, read from the file if it is there. The caller must not change it."""
        if self.array is not None:
            return self.array
        return self._budget.read(self.offset, np.empty(self.shape, self.dtype))


class ArrayStore:
    """A dictionary of arrays within a budget."""

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._held: dict[Hashable, Held] = {}

    def __setitem__(self, key: Hashable, array: Array) -> None:
        self._held[key] = self._budget.hold(array)

    def __getitem__(self, key: Hashable) -> Array:
        return self._held[key].get()


def _bytes(array: Array) -> memoryview:
    return memoryview(array.reshape(-1).view(np.uint8))  # type: ignore[arg-type]
