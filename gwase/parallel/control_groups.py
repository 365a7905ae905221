"""The limits that Linux's control groups, of version 1 or 2, set for this process.

A batch job's limit may stand in any group from the process's own up to the root. In a container
only the root may be visible.
"""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MOUNT = Path("/sys/fs/cgroup")


def memory_limits() -> list[int]:
    """Return every limit on memory that applies to this process, in bytes."""
    files = [folder / name for folder in _folders("") for name in ("memory.max", "memory.high")]
    files += [folder / "memory.limit_in_bytes" for folder in _folders("memory")]
    return [limit for file in files for limit in _integers(file)]


def core_limits() -> list[float]:
    """Return every quota of processor time that applies to this process, in cores.

    A restriction to a set of cores shows in the affinity instead.
    """
    pairs = [_integers(folder / "cpu.max") for folder in _folders("")]
    for folder in _folders("cpu"):
        pairs.append(
            _integers(folder / "cpu.cfs_quota_us") + _integers(folder / "cpu.cfs_period_us")
        )
    return [pair[0] / pair[1] for pair in pairs if len(pair) == 2 and min(pair) > 0]


def _folders(controller: str) -> Iterator[Path]:
    """Yield the folders of the control groups from this process's own up to the root.

    Version 2 has one tree, without a name, and version 1 has one for each set of controllers.
    """
    yield _MOUNT / controller
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, _, rest = line.partition(":")
        controllers, _, name = rest.partition(":")
        if controller not in controllers.split(","):
            continue
        group = PurePosixPath(name.lstrip("/"))
        for tree in dict.fromkeys((controller, controllers)):
            yield from (_MOUNT / tree / x for x in (group, *group.parents))


def _integers(file: Path) -> list[int]:
    """Return the integers in a file, or none if there is no such file or it says "max"."""
    try:
        return [int(word) for word in _text(file).split()]
    except ValueError:
        return []


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except (OSError, ValueError):
        return ""
