"""The cores and memory that this process may use."""

import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from gwase.parallel.control_groups import core_limits, memory_limits


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def default_threads(ranks_on_node: int, cores_of_ranks: Sequence[set[int]] = ()) -> int:
    """Return this rank's share of the cores, or OMP_NUM_THREADS as far as the node allows.

    A core counts as divided among the ranks that may use it: all of them if they are not bound,
    and one if the launcher has given each its own.
    """
    own = allowed_cores()
    cores_of_ranks = cores_of_ranks or [own] * ranks_on_node
    share = sum(1 / max(1, sum(core in cores for cores in cores_of_ranks)) for core in own)
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if asked.isdecimal() and int(asked) > 0:
        share = min(int(asked), len(own), (os.cpu_count() or 1) / ranks_on_node)
    share = min([share, *(limit / ranks_on_node for limit in core_limits())])
    return max(1, int(share + 1e-6))


def total_memory() -> int:
    """Return the machine's memory in bytes, or the limit of the job's control group if lower."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        physical = 8 * 10**9
    return min([physical, *memory_limits()])


def peak_memory() -> int:
    """The most bytes that this process has held, or 0 where the system does not tell."""
    if sys.platform == "win32":
        return 0
    # On Linux getrusage would count the peak of the parent process too.
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
