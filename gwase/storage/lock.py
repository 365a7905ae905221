"""Keeping other processes out of a run's directory while it computes."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gwase.errors import GwaseError
from gwase.parallel.log import Log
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
    _locks[path] = team.comm.on_first(lambda: _open(path, team.log))
    try:
        yield
    finally:
        descriptor = _locks.pop(path)
        if team.comm.rank == 0 and descriptor >= 0:
            os.close(descriptor)


def _open(path: Path, log: Log) -> int:
    """Lock the directory, check its format and remove unfinished files. Return the lock's file."""
    make_folder(path / "stages")
    descriptor = _lock(path, log)
    try:
        marker = path / "stages" / "format.json"
        try:
            check_format(json.loads(marker.read_bytes())["format"], f"The folder {path}")
        except (OSError, ValueError, KeyError, TypeError):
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


def _lock(path: Path, log: Log) -> int:
    """Lock the directory, and return the descriptor of the lock file, or -1 if there is none.

    The lock is on a regular file that is open for writing, since other locks hold for only one node
    of NFS or Lustre. Without locks the run goes on, since atomic writes keep pieces whole. The file
    is never removed, or two processes could each lock one of their own.
    """
    if sys.platform == "win32":
        return -1
    import fcntl

    try:
        descriptor = os.open(path / "stages" / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError:  # a finished run may be read from a folder that is not ours to write
        return -1
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise GwaseError(
            f"Another run is using {path}. Wait for it to end, or choose another directory."
        ) from None
    except OSError:
        log.warn(f"The file system of {path} has no locks. Let only one run use it at a time.")
    return descriptor
