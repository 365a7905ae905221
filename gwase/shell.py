"""Commands that gwase suggests, written so that they run as printed."""

import os
import shlex
import shutil
import sys
from pathlib import Path


def command(*words: str | Path) -> str:
    """A gwase command. Each word is quoted for the shell, and a Path cannot pass for an option."""
    texts = (
        os.path.join(os.curdir, x) if isinstance(x, Path) and str(x).startswith("-") else str(x)
        for x in words
    )
    return shlex.join([_program(), *texts])


def _program() -> str:
    """As it was called, if that was in an environment that has not been activated."""
    called = sys.argv[0] if sys.argv else ""
    if Path(called).name != "gwase":
        return "gwase"
    on_the_path = shutil.which("gwase")
    return "gwase" if on_the_path and Path(on_the_path) == Path(called) else called
