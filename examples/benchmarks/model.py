"""A model of GW on many ranks, from the real task lists and task costs measured on one core.

It knows nothing of networks: traffic is counted in bytes, and no time is charged for it.
"""

import time
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.units import Rydberg
from cases import GAAS

from gwase.crystal.kpoints import Grid, Stars
from gwase.crystal.states import States
from gwase.dft.cost import SOLVER_BYTES
from gwase.dft.eigensolver import block_size
from gwase.inputs.structure import as_crystal
from gwase.pairs.densities import PairBox
from gwase.pairs.kernel import BRAS, KETS, Contraction
from gwase.parallel.lapack import add_gram
from gwase.parallel.layout import Layout
from gwase.parallel.team import Team, assign
from gwase.screening.stage import polarizability_tasks
from gwase.screening.transitions import Transfer
from gwase.sigma.geometry import sigma_tasks
from gwase.sigma.pole_sums import PoleKernel

# The paper's GaAs, with a full Ga shell; Σ for 16 bands at every irreducible point, and 4 GB for
# each rank.
CUTOFF, SCREENING, FILLED, BANDS, OUTER, BUDGET = 175.0, 10.0, 26, 1028, 16, 4e9


def _timed(function) -> float:
    function()
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def task_costs(crystal) -> dict[str, float]:
    """Seconds for one transform, and for a pair in χ and in Σ, on random states of real size."""
    random, box = (
        np.random.default_rng(0),
        PairBox(crystal, CUTOFF, SCREENING, np.complex64, Team()),
    )
    miller_Gi, small_Gi = (crystal.sphere(np.zeros(3), cutoff) for cutoff in (CUTOFF, SCREENING))
    coeff_Gsn = random.standard_normal((len(miller_Gi), 2, 2 * KETS), np.float32).view(np.complex64)
    states, contraction = (
        States(np.zeros(3), miller_Gi, coeff_Gsn, np.zeros(KETS), np.arange(KETS)),
        Contraction(),
    )
    bras, kets = box.real_space(states, BRAS), box.real_space(states, KETS)
    pair_Gp = box.contract(bras, kets, small_Gi, contraction).reshape(len(small_Gi), -1) / 1e9
    matrix_GG, count = np.ones((len(small_Gi),) * 2, np.complex64), pair_Gp.shape[1]
    kernel = PoleKernel(matrix_GG, matrix_GG.real.copy())
    pair = _timed(lambda: box.contract(bras, kets, small_Gi, contraction)) / count
    return {
        "transform": _timed(lambda: box.real_space(states, KETS)) / KETS,
        "χ": pair + _timed(lambda: add_gram(matrix_GG.copy(), pair_Gp)) / count,
        "Σ": pair
        + _timed(lambda: kernel.diagonal(pair_Gp, np.ones((2, count)), np.ones(count))) / count,
    }


def model(shared: Path, rate: float) -> None:
    """A model, not a measurement: the paper's GaAs on 64 and 1,024 ranks."""
    crystal, symmetry = as_crystal(bulk(**GAAS), 1e-4)
    stars, cost = Stars(Grid((8, 8, 8)).points, symmetry), task_costs(crystal)
    print(
        f"  measured at {2 * CUTOFF:.0f} Ry ({2 * CUTOFF * Rydberg:.0f} eV):",
        {k: f"{1e3 * t:.2f} ms" for k, t in cost.items()},
    )
    transfers = {
        q: Transfer(point, SCREENING, stars, crystal)
        for q, point in enumerate(stars.irreducible_pi)
    }
    tasks, estimates = polarizability_tasks(transfers, len(stars), len(stars))
    images = np.array([len(transfers[q].images(points[0])) for q, points in tasks])
    terms = np.array(
        [len(x) for x in sigma_tasks(list(stars.irreducible_pi), stars, stars).values()]
    )
    work = {
        "χ": (images, estimates, FILLED, BANDS - FILLED),
        "Σ": (terms, terms + 0.3, OUTER, BANDS),
    }
    state, matrix = 16 * crystal.sphere_size(CUTOFF), crystal.sphere_size(SCREENING) ** 2

    def times(name: str, width: int) -> np.ndarray:
        count, _, bras, bands = work[name]
        kets = np.ceil(bands / width)
        # The kets go to real space again for each batch of 64 bras.
        transforms = count * bras + np.ceil(count / max(1, 64 // bras)) * kets
        return count * bras * kets * cost[name] + transforms * cost["transform"]

    for ranks in (64, 1024):
        layout = Layout.choose(ranks, BANDS, len(tasks), state * BANDS * len(stars), BUDGET / 4)
        print(f"  {ranks} ranks: {layout.pools} pools of {layout.width}")
        for name, (_, estimate, _, _) in work.items():
            loads = np.bincount(assign(list(estimate), layout.pools), times(name, layout.width))
            efficiency = times(name, 1).sum() / (ranks * loads.max())
            print(
                f"    {name}: {len(estimate)} tasks, {loads.max():.0f} s, "
                f"balance {loads.mean() / loads.max():.0%}, efficiency {efficiency:.0%}"
            )
        held = state * len(stars) * (np.ceil(BANDS / layout.width) + FILLED + 16)
        print(
            f"    a rank receives and holds {held / 1e9:.2f} GB of states, "
            f"sends {16 * matrix * len(stars) / 1e6:.0f} MB of χ,"
        )
        print(
            "    and receives at most "
            f"{12 * matrix * min(len(stars), np.ceil(len(terms) / layout.pools) + 2) / 1e6:.0f} MB "
            "of W"
        )
    block = block_size(BANDS, 10**9)
    print(
        f"  the states take one rank for each of the {len(stars)} k-points, "
        f"with {state / 8 * SOLVER_BYTES * block / 1e9:.0f} GB and all its threads"
    )
