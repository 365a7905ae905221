"""The cost of pair densities. See `parallel/cost.py`."""

from dataclasses import dataclass

import numpy as np

from gwase.crystal.box import Box
from gwase.crystal.sampling import Sampling
from gwase.dft.cost import Sizes
from gwase.pairs.densities import pair_radius

# Calibrated: the small products of a pair density run this many times slower than a large one.
SLOWNESS = 2.2
_KETS_IN_FLIGHT = 32  # that a thread holds in real space, beside the occupied states


@dataclass(frozen=True)
class PairCost:
    size: float  # G-vectors within the cutoff
    box: float  # points in real space
    work: float  # operations for one pair

    @classmethod
    def of(cls, sizes: Sizes, cutoff: float) -> "PairCost":
        box = Box(sizes.crystal, pair_radius(sizes.cutoff, cutoff))
        widths = 2 * np.floor(box.extent(np.sqrt(2 * cutoff)) + 0.5) + 1
        width = float(np.prod(widths)) ** (1 / 3)
        # The first axis of the transform acts on the whole box, and the others on what it leaves.
        transform = 4 * width * (1 + 1.5 * width / box.points ** (1 / 3))
        product = 8 * sizes.spinors
        return cls(
            sizes.crystal.sphere_size(cutoff), box.points, box.points * (product + transform)
        )

    def real_space_bytes(self, sizes: Sizes, item: int) -> float:
        """Of one thread."""
        return self.box * sizes.spinors * item * (sizes.filled + _KETS_IN_FLIGHT)


def distinct_pairs(sampling: Sampling) -> float:
    """The pairs (k, q) that symmetry leaves: by Burnside's lemma, the mean number that it fixes."""
    grid = sampling.grid.transfers
    group = sampling.transfers.symmetry
    if not sampling.reduce:
        return float(len(grid) * len(sampling.closed_stars))
    fixed_g = []
    for op in group:
        fixed_q, fixed_k = (
            np.count_nonzero(x.index(x.points @ op.matrix.T) == np.arange(len(x)))
            for x in (grid, sampling.grid)
        )
        fixed_g.append(float(fixed_q) * fixed_k)
    return float(np.sum(fixed_g)) / len(sampling.own_group)


def kramers_gain(sizes: Sizes, sampling: Sampling) -> int:
    """2 where one state of each Kramers pair is enough."""
    return 2 if sizes.spinors == 2 and sampling.transfers.symmetry.kramers else 1
