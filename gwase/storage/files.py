"""Writing files so that a reader, or a run that was killed, never sees half of one."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from gwase.errors import GwaseError

UNFINISHED = ".unfinished"


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    """Write to a temporary file, and rename that to `path`.

    As with `open`, a link is followed, and a file that exists keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}{UNFINISHED}")
    try:
        if target.exists() and not target.is_file():  # like /dev/stdout, which must stay what it is
            target.write_bytes(data)
            return
        temporary.touch()
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        temporary.write_bytes(data)
        os.replace(temporary, target)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def unwritable(path: Path, error: OSError) -> GwaseError:
    """Return the error to raise for a path that cannot be written."""
    return GwaseError(
        f"Cannot write {path}: {error.strerror}. Whatever was finished is kept; make room or "
        "choose a writable folder, and run again."
    )


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None
