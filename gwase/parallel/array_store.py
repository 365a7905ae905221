"""Arrays kept within a memory limit, with the overflow in a private temporary file."""

import tempfile
import threading
import weakref
from collections.abc import Hashable
from typing import IO, Any

import numpy as np

from gwase.arrays import Array
from gwase.errors import GwaseError


class MemoryBudget:
    """The bytes that all the stores of a rank may hold together."""

    def __init__(self, size: float) -> None:
        self.size = size
        self._taken = 0
        self._lock = threading.RLock()

    def take(self, size: int) -> bool:
        with self._lock:
            fits = self._taken + size <= self.size
            self._taken += size * fits
            return fits

    def release(self, held: dict[Hashable, Array]) -> None:
        with self._lock:
            self._taken -= sum(array.nbytes for array in held.values())


class ArrayStore:
    """A dictionary of arrays. Those for which the budget has no room are read from the file."""

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._held: dict[Hashable, Array] = {}
        self._spilled: dict[Hashable, tuple[int, tuple[int, ...], np.dtype[Any]]] = {}
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        weakref.finalize(self, budget.release, self._held)

    def __setitem__(self, key: Hashable, array: Array) -> None:
        with self._lock:
            if self._budget.take(array.nbytes):
                self._held[key] = array
                return
            try:
                if self._file is None:
                    self._file = tempfile.TemporaryFile()  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                self._spilled[key] = (self._file.seek(0, 2), array.shape, array.dtype)
                np.ascontiguousarray(array).tofile(self._file)
            except OSError as error:
                raise GwaseError(
                    f"Data beyond the memory budget cannot be written to {tempfile.gettempdir()}: "
                    f"{error}. Point TMPDIR at a larger disk, or raise memory."
                ) from None

    def __getitem__(self, key: Hashable) -> Array:
        if key in self._held:
            return self._held[key]
        offset, shape, dtype = self._spilled[key]
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            return np.fromfile(self._file, dtype, int(np.prod(shape))).reshape(shape)
