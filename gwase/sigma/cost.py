"""The cost of the self-energy. See `parallel/cost.py`."""

from gwase.crystal.sampling import Sampling
from gwase.dft.cost import Sizes
from gwase.pairs.cost import SLOWNESS, PairCost, distinct_pairs, kramers_gain
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.screening.cost import CURE
from gwase.screening.settings import ScreeningSettings

# The work for Σ as a matrix, over the wider window of an interpolation, in units of the diagonal.
MATRIX_FACTOR = 2.4
# Calibrated.
_POLE_SUM = 16  # for each pair and element of W
_CONTOUR_SUM = 60
_EXCHANGE_SLOWNESS = 3.5  # of its pair densities, whose box does not fit the cache
_KET_TRANSFORM = 2  # the transform of an inner state, in pairs
_TASK_OVERHEAD = 3e8
_KERNEL_BYTES = 100  # for each element of W, while its poles are found in double precision
_STORED_BYTES = 1e4  # for each k-point


def self_energy_step(
    sizes: Sizes, sampling: Sampling, settings: ScreeningSettings, bands: int, item: int, team: Team
) -> Step:
    """Of the bands near the gap at all irreducible points. `item` is the size of a number."""
    pair = PairCost.of(sizes, settings.cutoff)
    points = len(sampling.stars)
    # The default window has four empty bands for each spin, and whole multiplets add about two.
    filled = min(sizes.filled / sizes.spinors, max(4, 2 * sizes.atoms))
    outer = sizes.spinors * (filled + 4 + 2) / kramers_gain(sizes, sampling)
    per_element = _CONTOUR_SUM if settings.frequencies.reals else _POLE_SUM
    correlation = bands * (SLOWNESS * pair.work + per_element * pair.size**2)
    exchange = sizes.filled * _EXCHANGE_SLOWNESS * PairCost.of(sizes, sizes.cutoff).work
    per_task = (outer + _KET_TRANSFORM) * (correlation + exchange) + _TASK_OVERHEAD
    return Step(
        name="self-energy",
        sizes=f"the bands near the gap at {points} k-points",
        memory=team.threads * (pair.real_space_bytes(sizes, item) + _KERNEL_BYTES * pair.size**2),
        stored=_STORED_BYTES * points,
        work=item / 8 * distinct_pairs(sampling) * per_task,
        cure=CURE,
    )
