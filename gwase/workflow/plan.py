"""Sizes, memory, disk and time of a calculation, from its settings alone.

Times come from operation counts, the rate of a matrix product measured now, and each stage's usual
share of that rate.
"""

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.parallel.cost import Step
from gwase.parallel.team import INTERPRETER, Team
from gwase.tabulation import Block, Table, Tabulated


@dataclass(frozen=True, eq=False)
class Outputs:
    """What a run is asked for, beside the gap and the levels near it on the grid.

    Σ is computed at the points of the path itself if it is `direct`, and at `point_ki` if given.
    """

    point_ki: Array | None = None
    band_n: Array | None = None
    path_ki: Array | None = None
    direct: bool = False
    exciton_points: int = 1  # the momenta at which excitons are wanted


@dataclass(frozen=True, repr=False)
class Plan(Tabulated):
    """The estimate of a dry run, which prints as a table.

    `seconds` is its time. `memory` is the peak of each rank and `disk` the size of the directory,
    in bytes.
    """

    steps: tuple[Step, ...]
    budget: float
    ranks: int
    rate: float  # operations per second of all workers together; 0 if not measured
    caveats: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, steps: list[Step], team: Team, timed: bool = True, caveats: Sequence[str] = ()
    ) -> "Plan":
        """Return the plan of these steps. If it is `timed`, the machine's rate is measured now."""
        with team.blas(1):
            rate = product_rate() * team.workers if timed else 0.0
        return cls(tuple(steps), team.memory + INTERPRETER, team.comm.size, rate, tuple(caveats))

    @property
    def disk(self) -> float:
        return sum(step.stored for step in self.steps)

    @property
    def memory(self) -> float:
        """The peak memory of each rank, in bytes.

        A step runs beside what the earlier ones have kept, and half of what it keeps itself.
        """
        most_kept = (self.budget - INTERPRETER) / 2
        stored_j = np.array([step.stored for step in self.steps]) / self.ranks
        kept_j = np.minimum(np.cumsum(stored_j) - stored_j / 2, most_kept)
        return float(min(max(kept_j + [self._needed(step) for step in self.steps]), self.budget))

    @property
    def seconds(self) -> float:
        return sum(step.work for step in self.steps) / self.rate

    def require_memory(self) -> None:
        """Refuse a plan with a step that cannot fit into the memory budget."""
        # The largest step comes first, so that the budget which is advised serves all.
        for step in sorted(self.steps, key=lambda x: -x.memory):
            needed = INTERPRETER + step.least_budget
            if needed <= self.budget:
                continue
            share = max(self.budget - INTERPRETER, 0) / (step.least_budget + 1)
            cures = step.cures(share) if share else []
            advice = ", or use " + ", or ".join(cures) if cures else ""
            enough = np.ceil(needed / 1e7 + 1e-6) / 100  # so that the advice can be followed
            raise GwaseError(
                f"The stage '{step.name}' ({step.sizes}) needs about {enough:.2f} GB on each "
                f"rank, and the budget is {self.budget / 1e9:.2f} GB. Raise memory to that"
                f"{advice}."
            )

    def _blocks(self) -> list[Block]:
        columns = {
            "stage": [step.name for step in self.steps],
            "sizes": [step.sizes for step in self.steps],
            "memory (MB)": [f"{self._needed(step) / 1e6:.0f}" for step in self.steps],
            "disk (MB)": [f"{step.stored / 1e6:.0f}" for step in self.steps],
            "time (s)": [f"{step.work / self.rate:.1f}" for step in self.steps],
        }
        total = (
            f"About {self.seconds:.0f} s, {self.memory / 1e9:.2f} GB on each rank (budget "
            f"{self.budget / 1e9:.1f}), and {self.disk / 1e9:.2f} GB on disk with a directory"
        )
        return [Table(columns), total, *self.caveats]

    def _needed(self, step: Step) -> float:
        return INTERPRETER + step.memory + step.flexible


@functools.cache
def product_rate(dtype: Any = np.complex64, size: int = 600) -> float:
    """Operations per second of a matrix product, at the best of a few tries."""
    matrix = np.ones((size, size), dtype)
    times = []
    for _ in range(4):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 8 * size**3 / min(times)


def require_memory(steps: list[Step], team: Team) -> None:
    """Refuse steps that cannot fit, before they start."""
    Plan.of(steps, team, timed=False).require_memory()
