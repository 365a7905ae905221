"""What one step of a calculation is expected to cost.

Each package of physics has a `cost.py` that counts its operations. Their factors are of two kinds.
Some are counts: a complex multiply-add is 8 operations, and a complex number in single precision 8
bytes. The others are calibrated, so that the work over the rate of a single-precision matrix
product is the time that the step takes. They include how far below that rate it runs.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """The expected memory, disk and work of one step, which is one row of a plan."""

    name: str
    sizes: str  # the size of the problem, in words for the user
    memory: float  # bytes per rank that cannot be cut into blocks
    stored: float  # bytes on disk with a directory; without one, in memory within the budget
    work: float  # operations, weighted to the rate of a single-precision matrix product
    # The setting that lowers the memory, if one does. {linear} is the share that would fit,
    # {root} its square root and {third} its cube root.
    cure: str = ""
    flexible: float = 0.0  # further bytes that the step takes if the budget has them
    threads: int = 1  # the threads that each hold a part of the memory

    @property
    def least_budget(self) -> float:
        """The smallest budget in bytes for this step; half of it is for what cannot be cut up."""
        return 2 * self.memory

    def cures(self, share: float) -> list[str]:
        """Return advice on the settings that would cut the memory to this `share` of it."""
        setting = self.cure.format(third=share ** (1 / 3), root=share**0.5, linear=share)
        threads = "fewer threads" if self.threads > 1 else ""
        return [cure for cure in (setting, threads) if cure]


def fits(steps: list[Step], budget: float) -> bool:
    """Return whether every step fits into a `budget` of bytes per rank."""
    return all(step.least_budget <= budget for step in steps)
