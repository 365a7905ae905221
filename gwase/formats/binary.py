"""Fortran records and HDF5 datasets. A damaged file gives an error, and no huge allocation."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from gwase.arrays import Array
from gwase.errors import GwaseError

_LARGEST_INDEX = 500  # of a G-vector


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a damaged file causes into an error that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except FileNotFoundError:
        raise GwaseError(f"The file {path} does not exist. Check the path.") from None
    except (
        OSError,
        ValueError,
        KeyError,
        IndexError,
        TypeError,
        RuntimeError,
        OverflowError,
        SyntaxError,
    ) as error:
        raise GwaseError(f"{path} is damaged, or is not {kind}: {str(error)[:200]}.") from None


class Records:
    """A Fortran sequential file with four-byte markers, little-endian."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        self._size = os.fstat(stream.fileno()).st_size

    def raw(self, skip: bool = False) -> bytes:
        marker = self.stream.read(4)
        length = int.from_bytes(marker, "little", signed=True)
        if len(marker) < 4 or not 0 <= length <= self._size - self.stream.tell() - 4:
            raise ValueError("it ends early")
        data = self.stream.read(0 if skip else length)
        self.stream.seek(length - len(data), os.SEEK_CUR)
        if self.stream.read(4) != marker:
            raise ValueError("a record is broken")
        return data

    def read(self, dtype: Any) -> Array:
        return np.frombuffer(self.raw(), dtype)


def is_hdf5(path: Path) -> bool:
    with open(path, "rb") as stream:
        return stream.read(8) == b"\x89HDF\r\n\x1a\n"


def dataset(file: Any, name: str) -> Any:
    """A numeric dataset that lies in this very file, and is not far larger than it."""
    import h5py

    for part in name.split("/"):
        if not isinstance(file.get(part, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is missing")
        file = file[part]
    if (
        not isinstance(file, h5py.Dataset)
        or file.is_virtual
        or file.external
        or file.dtype.kind not in "iufc"
    ):
        raise ValueError(f"{name} is not plain data")
    if file.size * file.dtype.itemsize > 20 * os.path.getsize(file.file.filename):
        raise ValueError(f"{name} is larger than the file")
    return file


def finite(array: Array, limit: float = 1e10) -> Array:
    if not (abs(array) < limit).all():
        raise ValueError("it holds numbers that are out of range")
    return array


def miller_indices(array: Array) -> Array:
    return finite(np.asarray(array).astype(np.int64).reshape(-1, 3), _LARGEST_INDEX)
