"""What a run tells its user: messages, warnings, progress, and the cost of each stage."""

import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from gwase.parallel.machine import peak_memory
from gwase.tabulation import Block, Table, Tabulated

logger = logging.getLogger("gwase")
logger.setLevel(logging.INFO)
logger.addHandler(logging.NullHandler())
_SECONDS_BETWEEN_LINES = 30.0


@dataclass
class Cost:
    """Wall seconds, floating-point operations and peak bytes of one stage on this rank."""

    seconds: float = 0.0
    flops: float = 0.0
    memory: int = 0


class Timings(Tabulated, dict[str, Cost]):
    """The cost of each stage by its name; prints as a table."""

    def _blocks(self) -> list[Block]:
        seconds = [cost.seconds for cost in self.values()]
        columns = {
            "Stage": [*self, "total"],
            "Time (s)": [*seconds, float(sum(seconds))],
            "Peak memory (MB)": [*(round(cost.memory / 1e6) for cost in self.values()), ""],
        }
        return [Table(columns, 1)]


class ProgressLines:
    """Progress as occasional lines of text, with the share that is done and the time left.

    An iteration that stalls has no time left that could be known. Its estimate would only grow, so
    it is given up once it has grown twice, until it falls again.
    """

    def __init__(self, total: float, start: float) -> None:
        self._total = total
        self._start = self._last = start
        self._done = 0.0
        self._left = math.inf
        self._rises = 0

    def after(self, amount: float, now: float) -> str | None:
        """Record a further `amount` of work, and return a line of text if one is due."""
        self._done += amount
        share = self._done / self._total if self._total else 1
        if now - self._last <= _SECONDS_BETWEEN_LINES or not 0 < share < 1:
            return None
        self._last = now
        left = (now - self._start) * (1 / share - 1)
        has_grown = left > self._left
        self._left = left
        self._rises += has_grown
        if has_grown and self._rises > 1:
            return f"{share:.0%}, and slower than expected"
        return f"{share:.0%}, {left:.0f} s left"


class Log:
    """The messages, warnings and timings of a run.

    It writes to standard error and to the logger "gwase", on the one rank that `speaks`.
    """

    def __init__(self, speaks: bool = True, quiet: bool = False) -> None:
        self.speaks = speaks
        self.quiet = quiet
        self.costs = Timings()
        self._warned: set[str] = set()
        self._open: list[Cost] = []
        self._lock = threading.Lock()

    def info(self, message: str) -> None:
        if self.speaks:
            logger.info("%s", message)
            if not self.quiet:
                print(message, file=sys.stderr, flush=True)

    def warn(self, message: str) -> None:
        """Show a warning once, even in a quiet run."""
        if message not in self._warned:
            self._warned.add(message)
            if self.speaks:
                self.alert(message)

    def alert(self, message: str) -> None:
        """Show a warning that only this rank knows of, whether it speaks or not."""
        logger.warning("%s", message)
        print(f"Warning: {message}", file=sys.stderr, flush=True)

    def count(self, flops: float) -> None:
        """Book floating-point operations to the innermost stage that is running."""
        if self._open:
            with self._lock:
                self._open[-1].flops += flops

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book the time of the block to `name`, less that of the stages that it triggers."""
        cost = self.costs.setdefault(name, Cost())
        self._open.append(cost)
        start = time.perf_counter()
        try:
            yield
        finally:
            seconds = time.perf_counter() - start
            self._open.pop()
            cost.seconds += seconds
            cost.memory = peak_memory()
            if self._open:
                self._open[-1].seconds -= seconds

    @contextmanager
    def progress(self, label: str, total: float) -> Iterator[Callable[[float], None]]:
        """Show progress as a bar on a terminal, and else as plain lines.

        The function that is yielded takes each further amount of the `total` that is finished.
        """
        if self.speaks and not self.quiet and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import Progress

            with Progress(
                console=Console(stderr=True), transient=True, redirect_stdout=False
            ) as bar:
                task = bar.add_task(label, total=total)
                yield lambda amount: bar.advance(task, amount)
            return
        lines = ProgressLines(total, time.perf_counter())

        def advance(amount: float) -> None:
            with self._lock:
                if text := lines.after(amount, time.perf_counter()):
                    self.info(f"  {label}: {text}")

        yield advance
