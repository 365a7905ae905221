"""Writing files so that a reader, or a run that was killed, never sees half of one."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

from gwase.errors import GwaseError

UNFINISHED = ".unfinished"


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}{UNFINISHED}")
    try:
        temporary.write_bytes(data)
        os.replace(temporary, path)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        raise unwritable(path, error) from None


def unwritable(path: Path, error: OSError) -> GwaseError:
    return GwaseError(
        f"Cannot write {path}: {error.strerror}. Whatever was finished is kept; make room or "
        "choose a writable folder, and run again."
    )


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None
