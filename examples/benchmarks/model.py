"""A model of GW on many ranks, from the real task lists and task costs measured on one core.

It knows nothing of networks: traffic is counted in bytes, and no time is charged for it.
"""

import time
from pathlib import Path

import numpy as np
from ase.spacegroup import crystal
from cases import ORTHORHOMBIC_CSPBI3, STANDARD_TABLE

from gwase import DFT, GW
from gwase.crystal.states import States
from gwase.dft.cost import Sizes, ground_state_step, solver_cost
from gwase.electrons.cost import BandSums
from gwase.electrons.one_point import low_empty_bands
from gwase.kernels.lapack import add_gram
from gwase.pairs.cost import TYPICAL_REACH
from gwase.pairs.densities import PairBox
from gwase.parallel.layout import Layout
from gwase.parallel.team import Team, assign, fastest_groups, sharing_time
from gwase.sigma.correlation.pole_kernel import PoleKernel
from gwase.sigma.wedge import sigma_tasks

OUTER = 20  # Kramers pairs for which Σ is wanted, at every irreducible point
KETS = 16
BUDGET = 16e9  # of each rank


def _timed(function) -> float:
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
    return {
        "transform": _timed(lambda: box.real_space(states)) / KETS,
        "χ": (pair + update) / count,
        "Σ": (pair + poles) / count,
        "inversion": _timed(
            lambda: np.linalg.inv(matrix_GG + np.eye(len(matrix_GG), dtype=complex))
        ),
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
    screening = (
        GW(dft, ecut_screening=110, nbands=2600, frequency="hybertsen-louie").link.graph().screening
    )
    sizes = dft.link.setup.sizes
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
    total_bytes = 8 * sizes.order * count_p.sum()

    def task_seconds(name: str, width: int) -> np.ndarray:
        images, bras, bands = band_tasks(sums, sizes)[name]
        kets = np.ceil(bands / width)
        return (
            images * bras * kets * costs[name][name]
            + (images * bras + kets) * costs[name]["transform"]
        )

    for ranks in (64, 1024):
        layout = Layout.choose(ranks, int(count_p.min()), points**2, total_bytes, BUDGET / 4)
        print(f"  {ranks} ranks: {layout.pools} pools of {layout.width}")
        rows = {
            name: (sharing_time(ranks, fastest_groups(ranks, cost_p), cost_p), sum(cost_p))
            for name, cost_p in (("ground state", [ground_state] * points), ("states", states_p))
        }
        for name in costs:
            seconds_t = task_seconds(name, layout.width)
            loads = np.bincount(assign(list(seconds_t), layout.pools), seconds_t)
            rows[name] = (loads.max(), task_seconds(name, 1).sum())
        inversion = costs["χ"]["inversion"]  # by the owner of each q
        rows["inversion"] = (inversion, points * inversion)
        rows["all"] = tuple(np.sum(list(rows.values()), axis=0))
        for name, (wall, alone) in rows.items():
            print(f"    {name}: {wall:.0f} s, efficiency {alone / (ranks * wall):.0%}")
        held = total_bytes / layout.width + 8 * sizes.order * low * len(count_p)
        print(f"    a rank holds {held / 1e9:.2f} GB of states")
