"""Keeping other processes out of a run's directory while it computes."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gwase.errors import GwaseError
from gwase.parallel.team import Team
from gwase.storage.files import UNFINISHED, make_folder, write_atomically
from gwase.storage.version import FORMAT, check_format

_locks: dict[Path, int] = {}  # the directories that this process holds


@contextmanager
def locked(directory: str | None, team: Team) -> Iterator[None]:
    """Keep other processes out of the folder while computing.

    The system lifts the lock if we are killed.
    """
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
    make_folder(path)
    descriptor = _lock(path)
    try:
        marker = path / "stages" / "format.json"
        try:
            check_format(json.loads(marker.read_bytes())["format"], f"The folder {path}")
        except (OSError, ValueError, KeyError, TypeError):
            make_folder(marker.parent)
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
    """Without locks (Windows, some clusters) the run goes on: atomic writes keep pieces whole."""
    if sys.platform == "win32":
        return -1
    import fcntl

    descriptor = -1
    try:
        descriptor = os.open(path, os.O_RDONLY)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise GwaseError(
            f"Another run is using {path}. Wait for it to end, or choose another directory."
        ) from None
    except OSError:
        pass
    return descriptor
