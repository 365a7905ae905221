"""The masses of the hole and the electron of a pair."""

import numpy as np

from gwase.arrays import Array
from gwase.bse.transitions.edge_source import EdgeSource
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.subdivision import nearest_steps


def lowest_channels(
    source: EdgeSource, k: Array, momentum: Array, spin_change: int
) -> tuple[int, int]:
    """The spins of the hole and the electron in the lowest pair of a collinear magnet."""
    holes = source.levels(k)
    electrons = source.levels(k + momentum)
    pairs = [(s, (s + spin_change) % 2) for s in (0, 1)]
    return min(
        pairs,
        key=lambda x: electrons.in_channel(x[1]).edges[1] - holes.in_channel(x[0]).edges[0],
    )


def pair_masses(
    source: EdgeSource, k: Array, momentum: Array, channels: tuple[int, int], sampling: Sampling
) -> Array:
    """Return the effective masses of the hole at k and of the electron at k + Q.

    1/m is averaged over the directions and over the multiplet at the edge. It comes from finite
    differences with the steps of the `sampling`.
    """
    step_ji = nearest_steps(sampling)
    step_jc = step_ji @ sampling.crystal.reciprocal
    source.gaps(k + step_ji, momentum)
    masses = []
    for side, centre, channel in zip((0, 1), (k, k + momentum), channels):
        # From the edge outward, since the ends of the list may trade bands with the other spin.
        energy_n, *around_jn = (
            source.levels(x).in_channel(channel).from_the_edge(side)
            for x in (centre, *(centre + step_ji))
        )
        members = np.count_nonzero(abs(energy_n - energy_n[0]) < SAME_LEVEL)
        rise_j = [x_n[:members].mean() - energy_n[:members].mean() for x_n in around_jn]
        design_jx = (step_jc[:, :, None] * step_jc[:, None]).reshape(-1, 9) / 2
        inverse_cc = np.linalg.lstsq(design_jx, rise_j, rcond=1e-8)[0].reshape(3, 3)
        masses.append(sampling.crystal.dimension / max(abs(np.trace(inverse_cc)), 1e-6))
    return np.array(masses)
