"""The cost of the self-energy. See `parallel/cost.py`."""

from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.dft.cost import Sizes
from gwase.electrons.cost import BandSums, distinct_transfers
from gwase.pairs.cost import FULL_REACH, SLOWNESS, PairCost, kramers_gain
from gwase.pairs.reach import has_long_tails
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.screening.cost import CURE
from gwase.screening.settings import ScreeningSettings

# The work for Σ as a matrix, over the wider window of an interpolation, in units of the diagonal.
MATRIX_FACTOR = 2.4
# Calibrated.
_POLE_SUM = 16  # for each pair and element of W
_CONTOUR_SUM = 50
_EXCHANGE_SLOWNESS = 1.2  # of its pair densities, whose box does not fit the cache
_KET_TRANSFORM = 5  # of a state to real space, in units of the operations of a pair
_KERNEL_WORK = 2e4  # for each element of W
_TASK_OVERHEAD = 2e8
_KERNEL_BYTES = 100  # for each element of W, while its poles are found in double precision
_STORED_BYTES = 1e4  # for each k-point


class Request(NamedTuple):
    """The points and bands for which Σ is wanted.

    None stands for the irreducible points of the grid, and for the bands near the gap.
    """

    point_ki: Array | None = None
    band_n: Array | None = None


NEAR_THE_GAP = Request()


def self_energy_step(
    sizes: Sizes,
    sums: BandSums,
    settings: ScreeningSettings,
    request: Request,
    item: int,
    team: Team,
) -> Step:
    """The cost of Σ, with `item` bytes for each complex number.

    The states that a point off the grid needs are not counted.
    """
    sampling = sums.sampling
    transfers = sampling.transfers
    reach = FULL_REACH if sums.has_small_box and has_long_tails(sizes.crystal, sizes.cutoff) else 1
    pair = PairCost.of(sizes, settings.cutoff, reach)
    point_ki = sampling.stars.irreducible_pi if request.point_ki is None else request.point_ki
    terms = distinct_transfers(point_ki, transfers).sum()
    # The outer states that an inner state meets.
    outer = _outer_bands(sizes, request) / kramers_gain(sizes, sampling) / sizes.channels

    image_p = sums.in_sigma.images(transfers)
    bands = sizes.filled + np.average(sums.in_sigma.empty_p, weights=image_p)
    per_element = _CONTOUR_SUM if settings.frequencies.reals else _POLE_SUM
    correlation = outer * bands * (SLOWNESS * pair.work + per_element * pair.size**2)
    exchange = (
        outer * sizes.filled * _EXCHANGE_SLOWNESS * PairCost.of(sizes, sizes.cutoff, reach).work
    )
    work = terms * (correlation + exchange + _TASK_OVERHEAD)
    # The inner states go to real space once for each q and star that some term needs.
    transforms = min(terms, len(transfers) * len(image_p)) * (bands + 3 * sizes.filled)
    work += transforms * _KET_TRANSFORM * pair.work
    if sums.between is not None:
        more = terms + distinct_transfers(point_ki, sums.between.stars).sum()
        work += more * (outer * sizes.filled * SLOWNESS * pair.work + _TASK_OVERHEAD)
    work += len(transfers) * _KERNEL_WORK * pair.size**2

    which = "the bands near the gap" if request.band_n is None else f"{len(request.band_n)} bands"
    per_thread = pair.real_space_bytes(sizes, item) + _KERNEL_BYTES * pair.size**2
    return Step(
        name="self-energy",
        sizes=f"{which} at {len(point_ki)} k-points",
        memory=team.threads * per_thread,
        stored=_STORED_BYTES * len(point_ki),
        work=item / 8 * work,
        cure=CURE,
        threads=team.threads,
    )


def _outer_bands(sizes: Sizes, request: Request) -> float:
    """Estimate the number of bands that get Σ. Whole multiplets add about one for each spin."""
    if request.band_n is not None:
        return float(np.ptp(request.band_n) + 1 + sizes.spinors)
    filled = min(sizes.filled / sizes.spinors, max(4, 2 * sizes.atoms))
    return sizes.spinors * (filled + max(4, sizes.atoms) + 1)
