"""One k-point on many ranks: its counts, and a model of a large cell on a cluster.

The model takes the real task lists of the 20-atom cell, task costs that are measured on one core,
and the efficiency of a group from the counts of a smaller cell. The network has a fixed latency and
bandwidth, and is never congested.
"""

import functools
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from ase.spacegroup import crystal
from cases import ORTHORHOMBIC_CSPBI3, STANDARD_TABLE, changed, measure
from large import rattled_silicon

from gwase import DFT, GW
from gwase.crystal.states import States
from gwase.dft.cost import Sizes, ground_state_step, solver_cost
from gwase.electrons.cost import BandSums
from gwase.electrons.one_point import low_empty_bands
from gwase.kernels.lapack import add_gram, inverse
from gwase.pairs.cost import TYPICAL_REACH
from gwase.pairs.densities import PairBox
from gwase.parallel.layout import Layout
from gwase.parallel.team import Team, assign, fastest_groups
from gwase.sigma.correlation.pole_kernel import PoleKernel
from gwase.sigma.wedge import sigma_tasks

OUTER = 20  # Kramers pairs for which Σ is wanted, at every irreducible point
KETS = 16
BUDGET = 16e9  # of each rank
LATENCY = 2e-6  # seconds for each step of a tree
BANDWIDTH = 5e9  # bytes per second and rank
GROUPS = (1, 4, 8, 16)
ONE_POINT = changed(rattled_silicon((2, 2, 1), 300), dft={"memory": 4})


@functools.cache
def _counted(ranks: int) -> dict[str, Any]:
    return measure(ONE_POINT | {"counts": True}, ranks, threads=1)


def _busiest(ranks: int, stage: str, what: str) -> float:
    return max(rank[stage].get(what, 0.0) for rank in _counted(ranks)["counts by rank"])


def one_point(shared: Path, rate: float) -> None:
    """Rattled silicon with 32 atoms on Γ alone, on ranks of one thread."""
    one, two = (measure(ONE_POINT, ranks, threads=1)["seconds"] for ranks in (1, 2))
    print(f"  {one:.1f} s on one rank and {two:.1f} s on two: {one / two:.2f} times")
    for ranks in GROUPS:
        run = _counted(ranks)
        flops, peak = (max(run[f"{x} by rank"]) for x in ("flops", "peaks"))
        levels = np.round(run["energies"][0], 5)
        print(f"  {ranks:2} ranks: {levels} eV, {flops / 1e9:.0f} GFlop, {peak / 1e6:.0f} MB")
        for stage in run["stages"]:
            seconds, sent, calls = (
                _busiest(ranks, stage, x) for x in ("seconds", "bytes", "collectives")
            )
            print(f"    {stage:<14}{seconds:6.1f} s {sent / 1e6:6.0f} MB {calls:7.0f} collectives")


def network_time(ranks: int, collectives: float, sent: float) -> float:
    return collectives * LATENCY * np.log2(ranks) + sent / BANDWIDTH


def group_time(stage: str, width: int, by_seconds: bool) -> float:
    """The time of a group for one k-point, as a share of that of a single rank.

    A rank's work and bytes are fitted as a + b/width. The work is its counted operations, or its
    processor seconds. Those include Python's own, and grow where many ranks share a core.
    """

    def work(ranks: int) -> float:
        if by_seconds:
            return _busiest(ranks, stage, "seconds")
        return max(_counted(ranks)["flops by rank"])

    def fitted(count: Callable[[int], float]) -> float:
        line = np.polyfit(1 / np.array(GROUPS[1:]), list(map(count, GROUPS[1:])), 1)
        return float(np.polyval(line, 1 / width))

    sent = fitted(lambda ranks: _busiest(ranks, stage, "bytes"))
    waiting = network_time(width, _busiest(GROUPS[-1], stage, "collectives"), sent)
    return fitted(work) / work(1) + waiting / _busiest(1, stage, "seconds")


def _timed(function: Callable[[], Any]) -> float:
    function()
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def task_costs(sizes: Sizes, cutoff: float, reach: float) -> dict[str, float]:
    """Seconds for one transform, and for a pair in χ and in Σ, on random states of real size."""
    box = PairBox(sizes.crystal, reach**2 * sizes.cutoff, cutoff, np.complex64, Team())
    miller_Gi, small_Gi = (sizes.crystal.sphere(np.zeros(3), x) for x in (sizes.cutoff, cutoff))
    parts = np.random.default_rng(0).standard_normal((len(miller_Gi), 2, 2 * KETS), np.float32)
    coeff_Gsn = parts.view(np.complex64)
    states = States(np.zeros(3), miller_Gi, coeff_Gsn, np.zeros(KETS), np.arange(KETS))
    bras = box.real_space(states)
    kets = box.real_space(states)
    pair_Gp = box.contract(bras, kets, small_Gi).reshape(len(small_Gi), -1) / 1e9
    count = pair_Gp.shape[1]
    matrix_GG = np.ones((len(small_Gi),) * 2, np.float32)
    kernel = PoleKernel(matrix_GG.astype(np.complex64), matrix_GG.copy())
    pair = _timed(lambda: box.contract(bras, kets, small_Gi))
    update = _timed(lambda: add_gram(matrix_GG, pair_Gp.view(np.float32)))
    poles = _timed(lambda: kernel.diagonal(pair_Gp, np.ones((2, count)), np.ones(count)))
    epsilon_GG = np.eye(len(small_Gi), dtype=complex) + 1
    return {
        "transform": _timed(lambda: box.real_space(states)) / KETS,
        "χ": (pair + update) / count,
        "Σ": (pair + poles) / count,
        "inversion": _timed(lambda: inverse(epsilon_GG)),
        "check": _timed(lambda: np.linalg.cholesky(epsilon_GG)),
        "bytes": epsilon_GG.nbytes,
    }


def band_tasks(sums: BandSums, sizes: Sizes) -> dict[str, np.ndarray]:
    """The images, bras and kets of each task (q, star of k) of χ and of Σ."""
    transfers = sums.sampling.transfers
    chi = [
        (images / len(transfers), sizes.filled / 2, empty)
        for part in (sums.in_chi, sums.between)
        for images, empty in zip(part.images(transfers), part.empty_p)
        for _ in range(len(transfers) * (empty > 0))
    ]
    stars = sums.in_sigma.stars
    tasks = sigma_tasks(list(stars.irreducible_pi), transfers, stars)
    sigma = [
        (len(x), OUTER, sizes.filled + sums.in_sigma.empty_p[p]) for (_, p), x in tasks.items()
    ]
    return {"χ": np.array(chi).T, "Σ": np.array(sigma).T}


def model(shared: Path, rate: float) -> None:
    """A model, not a measurement: the 20-atom perovskite on 64 and 1,024 ranks of one core."""
    table = str(shared / STANDARD_TABLE)
    dft = DFT(
        crystal(**ORTHORHOMBIC_CSPBI3), ecut=680, kpts=(2, 2, 2), pseudopotentials=table, quiet=True
    )
    gw = GW(dft, ecut_screening=110, nbands=2600, frequency="hybertsen-louie")
    screening = gw.link.expected_graph().screening
    sizes = screening.bands.dft.setup.sizes
    sums = screening.sums
    costs = {
        "χ": task_costs(sizes, screening.cutoff, TYPICAL_REACH),
        "Σ": task_costs(sizes, screening.cutoff, 1.0),
    }
    one_core = Team(memory=BUDGET)
    points = len(sums.in_sigma.stars)
    low = sizes.filled + low_empty_bands(sizes.crystal, sizes.spinors)
    count_p = np.append(sums.in_sigma.solved_p, sums.between.solved_p)
    # These two come from the cost models of the plan, with its groups of ranks.
    ground_state = ground_state_step(sizes, 1, sizes.filled + 2, one_core).work / rate
    states_p = [solver_cost(sizes, count, low, one_core).work / rate for count in count_p]
    matrix_bytes = costs["χ"]["bytes"]
    total_bytes = 8 * sizes.order * count_p.sum()

    def task_seconds(name: str, width: int) -> np.ndarray:
        images, bras, bands = band_tasks(sums, sizes)[name]
        kets = np.ceil(bands / width)
        return (
            images * bras * kets * costs[name][name]
            + (images * bras + kets) * costs[name]["transform"]
        )

    for ranks, by_seconds in product((64, 1024), (False, True)):
        layout = Layout.choose(ranks, int(count_p.min()), points**2, total_bytes, BUDGET / 4)
        by = "processor seconds" if by_seconds else "operations"
        print(f"  {ranks} ranks in {layout.pools} pools of {layout.width}, with groups by {by}")
        rows = {}
        for name, cost_p in (("ground state", [ground_state] * points), ("states", states_p)):
            groups = fastest_groups(ranks, cost_p)
            longest = np.bincount(assign(cost_p, groups), cost_p).max()
            rows[name] = (longest * group_time(name, ranks // groups, by_seconds), sum(cost_p))
        for name in costs:
            seconds_t = task_seconds(name, layout.width)
            loads = np.bincount(assign(list(seconds_t), layout.pools), seconds_t)
            rows[name] = (loads.max(), task_seconds(name, 1).sum())
        # The owner of each q checks its matrix, and inverts it with its helpers.
        inversion, check = costs["χ"]["inversion"], costs["χ"]["check"]
        rows["inversion"] = (check + inversion * points / ranks, points * (check + inversion))
        # Each rank gets its bands and adds to χ at every q. An owner deals ε out, collects its
        # inverse, and sends W to every rank whose tasks need it.
        sent = total_bytes / layout.width + matrix_bytes * (2 * points + 3 + ranks / points)
        rows["network"] = (network_time(ranks, 1000, sent), 0.0)
        rows["all"] = tuple(np.sum(list(rows.values()), axis=0))
        for name, (wall, alone) in rows.items():
            print(f"    {name}: {wall:.0f} s, efficiency {alone / (ranks * wall):.0%}")
        held = total_bytes / layout.width + 8 * sizes.order * low * len(count_p)
        print(f"    a rank holds {held / 1e9:.2f} GB of states")
