"""The cores and memory that this process may use."""

import os
import sys
from pathlib import Path


def default_threads(ranks_on_node: int) -> int:
    """This rank's share of the cores, capped by OMP_NUM_THREADS."""
    total = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else total
    quota = _control_group("cpu.max")
    if len(quota) == 2:
        total = min(total, max(1, quota[0] // quota[1]))
    asked = os.environ.get("OMP_NUM_THREADS", "")
    # Unbound ranks of one job all see the same set of cores.
    share = min(allowed, total) // ranks_on_node
    if asked.isdigit() and int(asked) > 0:
        share = min(int(asked), allowed, total // ranks_on_node)
    return max(1, share)


def total_memory() -> int:
    """Bytes of the machine, or of the job's control group where that is less."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        physical = 8 * 10**9
    return min(
        [physical, *_control_group("memory.max"), *_control_group("memory/memory.limit_in_bytes")]
    )


def peak_memory() -> int:
    """The most bytes that this process has held, or 0 where the system does not tell."""
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def _control_group(name: str) -> list[int]:
    try:
        return [int(word) for word in (Path("/sys/fs/cgroup") / name).read_text().split()]
    except (OSError, ValueError):
        return []
