"""Making sure that a last message leaves the process before the job is aborted."""

import array
import sys
import time
from contextlib import suppress

_LONGEST_WAIT = 5.0  # seconds
_FORWARDING = 0.3  # seconds for the launcher to pass on what it has read


def wait_until_output_is_read() -> None:
    """Wait for the launcher to read this rank's pipes, whose content an abort would discard."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    deadline = time.monotonic() + _LONGEST_WAIT
    while (_unread(1) or _unread(2)) and time.monotonic() < deadline:
        time.sleep(0.01)
    time.sleep(_FORWARDING)


def _unread(descriptor: int) -> int:
    """The bytes that wait in a pipe, and 0 for anything else."""
    if sys.platform == "win32":
        return 0
    import fcntl
    import os
    import stat
    import termios

    count = array.array("i", [0])
    with suppress(OSError):
        if stat.S_ISFIFO(os.fstat(descriptor).st_mode):
            fcntl.ioctl(descriptor, termios.FIONREAD, count)
    return count[0]
