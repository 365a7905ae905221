"""The cost of pair densities. See `parallel/cost.py`."""

from dataclasses import dataclass

import numpy as np

from gwase.crystal.box import Box
from gwase.crystal.zone.sampling import Sampling
from gwase.dft.cost import Sizes
from gwase.pairs.densities import pair_radius

# Calibrated: the operations of a pair density take this many times as long as in a matrix product.
SLOWNESS = 1.4
TYPICAL_REACH = 0.58  # that `pairs/reach.py` finds, as a share of the longest possible
FULL_REACH = 0.8  # likewise, with all but a negligible part of the products
_KETS_IN_FLIGHT = 32  # that a thread holds in real space, beside the occupied states


@dataclass(frozen=True)
class PairCost:
    """The sizes and the operation count of one pair density."""

    size: float  # G-vectors within the cutoff
    box: float  # points in real space
    work: float  # operations for one pair

    @classmethod
    def of(cls, sizes: Sizes, cutoff: float, reach: float = 1.0) -> "PairCost":
        """Estimate the cost of M(G) for the G-vectors within `cutoff`.

        `reach` is the share of the longest wave vector of a product that the box holds.
        """
        box = Box(sizes.crystal, pair_radius(reach**2 * sizes.cutoff, cutoff))
        widths = 2 * np.floor(box.extent(np.sqrt(2 * cutoff)) + 0.5) + 1
        width = float(np.prod(widths)) ** (1 / 3)
        # The first axis of the transform acts on the whole box, and the others on what it leaves.
        transform = 4 * width * (1 + 1.5 * width / box.points ** (1 / 3))
        product = 8 * sizes.spinors / sizes.channels
        return cls(
            sizes.crystal.sphere_size(cutoff), box.points, box.points * (product + transform)
        )

    def real_space_bytes(self, sizes: Sizes, item: int) -> float:
        """The memory for one thread's states in real space, with `item` bytes for each number."""
        states = sizes.filled / sizes.channels + _KETS_IN_FLIGHT
        return self.box * sizes.spinors / sizes.channels * item * states


def kramers_gain(sizes: Sizes, sampling: Sampling) -> int:
    """The factor of work saved: 2 where one state of each Kramers pair is enough, and else 1."""
    return 2 if sizes.spinors == 2 and sampling.transfers.symmetry.kramers else 1
