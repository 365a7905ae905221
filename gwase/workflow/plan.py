"""Sizes, memory, disk and time of a calculation, from its settings alone.

Times come from operation counts, the rate of a matrix product measured now, and each stage's usual
share of that rate (docs/performance.md).
"""

import functools
import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gwase.crystal.box import Box
from gwase.crystal.kpoints import Grid
from gwase.dft.augmented import long_waves
from gwase.dft.eigensolver import block_size, is_dense
from gwase.dft.hamiltonian import product_box
from gwase.errors import GwaseError
from gwase.inputs.setup import Setup
from gwase.pairs.densities import pair_radius
from gwase.parallel.team import INTERPRETER, Team
from gwase.results.base import table
from gwase.screening.settings import Frequencies

if TYPE_CHECKING:
    from gwase.calculators.gw_stages import Basis

_EXACT_TRANSITIONS, _EXACT_POINTS = 20_000, 216
SOLVER_BYTES = 110  # that the eigensolver needs for each coefficient of its states


@dataclass(frozen=True)
class Step:
    name: str
    sizes: str
    memory: float  # bytes per rank that cannot be cut into blocks
    stored: float  # bytes on disk with a directory; without one, in memory as far as the budget allows
    work: float  # operations, weighted to the rate of a single-precision matrix product
    cure: str  # what lowers the memory


@dataclass(frozen=True)
class Plan:
    """`memory` is the peak of each rank and `disk` the size of the directory, in bytes."""

    steps: tuple[Step, ...]
    budget: float
    ranks: int
    rate: float  # of all workers together; 0 if not measured

    @classmethod
    def of(cls, steps: list[Step], team: Team, timed: bool = True) -> "Plan":
        with team.blas(1):
            rate = product_rate() * team.workers if timed else 0.0
        return cls(tuple(steps), team.memory + INTERPRETER, team.comm.size, rate)

    def then(self, steps: list[Step], team: Team, sigma: float = 1.0) -> "Plan":
        """With more steps, which need `sigma` times the work for the self-energy."""
        earlier = [replace(x, work=x.work * sigma) if x.name == "self-energy" else x for x in self.steps]
        return Plan.of([step for step in (*earlier, *steps) if sigma or step.name != "self-energy"], team)

    @property
    def disk(self) -> float:
        return sum(step.stored for step in self.steps)

    @property
    def memory(self) -> float:
        return max(self._needed(step) for step in self.steps) + min(
            self.disk / self.ranks, (self.budget - INTERPRETER) / 2
        )

    @property
    def seconds(self) -> float:
        return sum(step.work for step in self.steps) / self.rate

    def require_memory(self) -> None:
        """Refuse what cannot fit: half the budget is for what cannot be cut up."""
        for step in self.steps:
            if self._needed(step) + step.memory > self.budget:
                share = max(self.budget - INTERPRETER, 0) / (2 * step.memory + 1)
                raise GwaseError(
                    f"The stage '{step.name}' ({step.sizes}) needs about "
                    f"{(self._needed(step) + step.memory) / 1e9:.2f} GB on each rank, "
                    f"and the budget is {self.budget / 1e9:.2f} GB. Raise memory to that"
                    + (
                        f", or use {step.cure.format(third=share ** (1 / 3), linear=share, cutoff=share ** (2 / 3))}."
                        if share
                        else "."
                    )
                )

    def __repr__(self) -> str:
        columns = {
            "stage": [step.name for step in self.steps],
            "sizes": [step.sizes for step in self.steps],
            "memory (MB)": [f"{self._needed(step) / 1e6:.0f}" for step in self.steps],
            "disk (MB)": [f"{step.stored / 1e6:.0f}" for step in self.steps],
            "time (s)": [f"{step.work / self.rate:.1f}" for step in self.steps],
        }
        return table(columns) + (
            f"\nAbout {self.seconds:.0f} s, {self.memory / 1e9:.2f} GB on each rank (budget {self.budget / 1e9:.1f}), "
            f"and {self.disk / 1e9:.2f} GB on disk with a directory"
        )

    def _needed(self, step: Step) -> float:
        return INTERPRETER + step.memory


@functools.cache
def product_rate(dtype: Any = np.complex64, size: int = 600) -> float:
    """Operations per second of a matrix product, at the best of a few tries."""
    matrix, times = np.ones((size, size), dtype), []
    for _ in range(4):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 8 * size**3 / min(times)


def uses_exact_kernel(grid: Grid, coarse: Grid, pairs: int) -> bool:
    """The exact kernel grows as the square of the grid; it serves small ones, and that of GW up to a size."""
    return len(grid) * pairs <= _EXACT_TRANSITIONS and (grid == coarse or len(grid) <= _EXACT_POINTS)


def _points(setup: Setup, grid: Grid) -> int:
    return len(setup.orbits(grid.points))


def _order(setup: Setup) -> float:
    return setup.crystal.sphere_size(setup.cutoff) * setup.spinors


def _box(setup: Setup, cutoff: float) -> tuple[float, float]:
    """The points of the pair box, and the operations for one pair density."""
    box = Box(setup.crystal, pair_radius(setup.cutoff, cutoff))
    points, waves = box.points, float(np.prod(2 * np.floor(box.extent(np.sqrt(2 * cutoff)) + 0.5) + 1)) ** (1 / 3)
    return points, points * (8 * setup.spinors + 4 * waves * (1 + waves / points ** (1 / 3) * 1.5))


def _operator(setup: Setup) -> float:
    """The work of applying the Hamiltonian to one state."""
    waves, projectors = _order(setup) / setup.spinors, 25 * len(setup.crystal.symbols)
    local = min(8 * waves**2, 14 * product_box(setup.crystal, setup.cutoff).points ** (4 / 3))
    return setup.spinors * (local + 16 * waves * projectors)


def _iteration(setup: Setup, block: int) -> float:
    """The work of one step of the block solver."""
    return block * _operator(setup) + 160 * _order(setup) * block**2 + 3e3 * block**3 + 1e8


def _solver(setup: Setup, count: int) -> tuple[float, float]:
    """Bytes and work for the lowest states at one k-point."""
    order, real = _order(setup), setup.symmetry.centre is not None
    block = block_size(count + 2 * setup.spinors + 1, int(order) + 1)
    cubic = (26 if setup.spinors == 2 else 11) * (0.3 if real else 1)
    if is_dense(int(order), block, setup.spinors, real):
        size, steps, rest = order / setup.spinors, 1, 1.2 * _iteration(setup, block)
    else:
        size, steps = long_waves(block / setup.spinors) + 100 * len(setup.crystal.symbols), 4
        rest = 0.8 * _iteration(setup, block) + 20 * block * _operator(setup)
    return 32 * size**2 + SOLVER_BYTES * order * block, steps * (cubic * size**3 + 1e9) + rest


def dft_steps(setup: Setup, team: Team) -> list[Step]:
    if setup.system is None:
        return [Step("ground state", "read from files", 0, 0, 0, "")]
    points, order = len(setup.stars), _order(setup)
    block = block_size(setup.filling.bands + setup.spinors * (3 if setup.filling.width else 1), int(order) + 1)
    fields = 8 * order / setup.spinors * (16 * 40 + 1000)
    memory = (
        min(team.threads, points) * 300 * order * block + 32 * order * block * np.ceil(points / team.comm.size) + fields
    )
    work = 45 * max(points, team.workers) * _iteration(setup, block) + 7e10 * team.workers
    sizes = f"{points} k-points, {order / setup.spinors:.0f} plane waves, {setup.filling.bands} bands"
    return [
        Step(
            "ground state",
            sizes,
            memory,
            260 * order / setup.spinors,
            work,
            "{third:.0%} of this ecut, or more ranks with fewer threads",
        )
    ]


def gw_steps(setup: Setup, basis: "Basis", frequencies: Frequencies, dtype: Any, team: Team) -> list[Step]:
    group, item = setup.group(basis.grid), np.dtype(dtype).itemsize
    points, order, filled = _points(setup, basis.grid), _order(setup), setup.filling.bands
    size, (box, pair) = setup.crystal.sphere_size(basis.cutoff), _box(setup, basis.cutoff)
    count, kramers = 1 + len(frequencies.points), 2 if group.kramers and setup.spinors == 2 else 1
    # The pairs (k, q) that symmetry leaves, by Burnside's lemma.
    fixed = [
        np.count_nonzero(basis.grid.index(basis.grid.points @ op.matrix.T) == np.arange(len(basis.grid)))
        for op in group
    ]
    tasks = float(np.mean(np.square(fixed, dtype=float)))
    memory, work = _solver(setup, basis.nbands)
    threads = min(team.threads, points)
    states = Step(
        "states", f"{basis.nbands} bands at {points} k-points", threads * memory * (setup.system is not None),
        points * order * basis.nbands * item, work * max(points, team.workers) * (setup.system is not None),
        "{linear:.0%} of nbands with {third:.0%} of ecut, or fewer threads",
    )  # fmt: skip
    waves = team.threads * box * setup.spinors * item * (filled + 32)
    per_pair = 2.2 * pair + 4 * size**2 * (count if not frequencies.reals else 0.5) + 400 * size
    pairs = tasks * (filled / kramers + 2) * (basis.nbands - filled)
    passes, nodes = (2.3, 200) if frequencies.reals else (1, 0)
    screening = Step(
        "screening", f"{points} q-points, {size:.0f} G-vectors, {count} frequenc{'y' if count == 1 else 'ies'}",
        waves + size**2 * (team.threads * (item * (2 * count + nodes) + 100) + 32 * count),
        points * size**2 * item * count,
        item / 8 * passes * (pairs * per_pair + points * count * 80 * size**3) + tasks * 1e8,
        "{third:.0%} of ecut_screening, or fewer threads",
    )  # fmt: skip
    outer = setup.spinors * (4 + min(filled / setup.spinors, max(4, 2 * len(setup.crystal.symbols))) + 2) / kramers
    per_pair = 2.2 * pair + (60 if frequencies.reals else 16) * size**2
    work = (
        item / 8 * tasks * ((outer + 2) * (basis.nbands * per_pair + filled * 3.5 * _box(setup, setup.cutoff)[1]) + 3e8)
    )
    sigma = Step(
        "self-energy",
        f"the bands near the gap at {points} k-points",
        waves + 100 * team.threads * size**2,
        1e4 * points,
        work,
        screening.cure,
    )
    return [states, screening, sigma]


def bse_steps(
    setup: Setup, basis: "Basis", grid: Grid, valence: int, conduction: int, exact: bool, full: bool, team: Team
) -> list[Step]:
    points, order, total = _points(setup, grid), _order(setup), len(grid) * valence * conduction
    size, (box, pair) = setup.crystal.sphere_size(basis.cutoff), _box(setup, basis.cutoff)
    count, fine = setup.filling.bands + conduction, grid != basis.grid
    memory, work = _solver(setup, count)
    steps = [
        Step(
            "fine states",
            f"{count} bands at {points} k-points",
            team.threads * memory,
            8 * points * order * count,
            2 * points * work,
            "fewer threads",
        )
    ]
    cure, vectors = "{linear:.0%} of the k-points, or fewer bands", 300.0 * total
    if exact:
        work = (
            len(grid) ** 2
            / 2
            * (1 + full)
            * (2.5 * pair * (valence**2 + conduction**2) + 16 * size**2 * valence**2 + 1e7)
        )
        kernel = Step(
            "kernel",
            f"exact, {total} transitions",
            vectors + 50 * box * team.threads * 32,
            4.0 * (1 + full) * total**2,
            work,
            cure,
        )
        product = 60.0 * (1 + full) * total**2
    else:
        # The numbers of points found for tetrahedral semiconductors.
        left, right = 40 + 15 * (conduction + valence * full) // setup.spinors, 10 + 14 * valence // setup.spinors
        right = left if full else right
        table_bytes = 4.0 * len(grid) * left * right / team.comm.size
        memory = (
            vectors
            + table_bytes
            + 24 * len(grid) * setup.spinors * left * conduction
            + team.threads * max(1.2e4 * len(grid), 4e4 * box)
        )
        work = 36 * (left + right) * 12 * 7000 * box + len(grid) * (16 * size**2 * right + 3e7) + points * 1e4 * size**2
        kernel = Step("kernel", f"factorized, {total} transitions", memory, 36 * 16 * size * left, work, cure)
        product = 2400.0 * len(grid) * left * right * setup.spinors**2
    spectrum = Step(
        "spectrum",
        "one polarisation",
        vectors,
        48.0 * total,
        100 * (1 + 2 * full) * (product + 200 * total * size),
        cure,
    )
    return [*steps[:fine], kernel, spectrum]
