"""The folder of a run: finished pieces of each stage, under a hash of all that they depend on.

docs/restart.md describes the files.
"""

import hashlib
import io
import json
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gwase.errors import GwaseError
from gwase.parallel.journal import Journal
from gwase.parallel.team import Team
from gwase.storage.checkpoint import NOWHERE, Checkpoint, Piece
from gwase.storage.files import UNFINISHED, unwritable, write_atomically
from gwase.storage.version import FORMAT, check_format

_HEADER = 512  # HDF5's user block, which holds the format version and the checksum of the rest
_locks: dict[Path, int] = {}


def digest(key: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:16]


class Folder(Checkpoint):
    """The pieces of one stage with one set of settings."""

    def __init__(self, path: Path, key: Mapping[str, Any], log: Journal) -> None:
        self.path, self._key, self._log = path, json.dumps(key, sort_keys=True), log

    def load(self, name: str) -> Piece | None:
        import h5py

        file = self.path / f"{name}.h5"
        try:
            data = file.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise GwaseError(f"Cannot read {file}: {error.strerror}.") from None
        # The HDF5 library sees only bytes that passed the checksum, since damaged ones can crash it.
        header = re.match(rb"gwase format (\d{1,6}) sha256 ([0-9a-f]{64})\n", data)
        if header is None or header[2].decode() != hashlib.sha256(memoryview(data)[_HEADER:]).hexdigest():
            self._log.alert(f"{file} is damaged, and is computed again.")
            return None
        check_format(int(header[1]), str(file))
        with h5py.File(io.BytesIO(data)) as stored:
            if (stored.attrs["settings"], stored.attrs["name"]) != (self._key, name):
                self._log.alert(f"{file} belongs to other settings, and is computed again.")
                return None
            return {key: np.asarray(stored[key][()]) for key in stored}

    def save(self, name: str, piece: Piece) -> None:
        import h5py

        buffer = io.BytesIO()
        with h5py.File(buffer, "w", userblock_size=_HEADER) as stored:
            stored.attrs.update(format=FORMAT, settings=self._key, name=name)
            for key, array in piece.items():
                stored[key] = array
        data = buffer.getbuffer()
        header = f"gwase format {FORMAT} sha256 {hashlib.sha256(data[_HEADER:]).hexdigest()}\n"
        data[:_HEADER] = header.encode().ljust(_HEADER, b"\0")
        _make(self.path)
        write_atomically(self.path / f"{name}.h5", data)


def stage_folder(directory: str | None, stage: str, key: Mapping[str, Any], log: Journal) -> Checkpoint:
    return NOWHERE if directory is None else Folder(Path(directory) / "stages" / f"{stage}-{digest(key)}", key, log)


@contextmanager
def locked(directory: str | None, team: Team) -> Iterator[None]:
    """Keep other processes out of the folder while computing. The system lifts the lock if we are killed."""
    path = None if directory is None else Path(directory).resolve()
    if path is None or path in _locks:
        yield
        return
    _locks[path] = team.comm.on_first(lambda: _open(path))
    try:
        yield
    finally:
        descriptor = _locks.pop(path)
        if team.comm.rank == 0 and descriptor >= 0:
            os.close(descriptor)


def _open(path: Path) -> int:
    _make(path)
    descriptor = _lock(path)
    try:
        marker = path / "stages" / "format.json"
        try:
            check_format(json.loads(marker.read_bytes())["format"], f"The folder {path}")
        except (OSError, ValueError, KeyError, TypeError):
            _make(marker.parent)
            write_atomically(marker, json.dumps({"format": FORMAT}).encode())
        for pattern in (f".*{UNFINISHED}", f"stages/**/.*{UNFINISHED}"):
            for leftover in path.glob(pattern):
                with suppress(OSError):
                    leftover.unlink()
    except GwaseError:
        if descriptor >= 0:
            os.close(descriptor)
        raise
    return descriptor


def _lock(path: Path) -> int:
    """Without locks (Windows, some cluster file systems) the run goes on; atomic writes keep the pieces whole."""
    if sys.platform == "win32":
        return -1
    import fcntl

    descriptor = -1
    try:
        descriptor = os.open(path, os.O_RDONLY)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise GwaseError(f"Another run is using {path}. Wait for it to end, or choose another directory.") from None
    except OSError:
        pass
    return descriptor


def _make(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None
