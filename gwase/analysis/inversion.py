"""Whether the bands are inverted at a point: whether its states belong to the other side.

Near a small gap, two bands follow H = (m + B k²) σ_z + v k·σ. A state of k = 0 keeps the weight

    w = (1 + sign(m) (m + B k²) / E(k)) / 2

on its own side of the gap. That falls below a half only where the mass has changed its sign, which
is what makes HgTe, SnTe and Bi₂Se₃ inverted. It needs no parity and no atomic orbitals.
"""

from collections.abc import Sequence

import numpy as np
from ase.units import Bohr, Hartree

from gwase.crystal.multiplets import lowest_weights, multiplet_mean
from gwase.crystal.states import States

# The distances at which the weight is taken. The mass of known crystals turns within 0.2/Å.
RADII = np.array([0.1, 0.2, 0.3]) * Bohr
# States further than this from their band edge cross the neighbouring bands, not the gap.
_NEAR_THE_GAP = 1.5 / Hartree
_CLEAR_MAJORITY = 0.52  # across a gap that nearly closes, the weight tends to a half from below


def is_inverted(centre: States, around_j: Sequence[States], filled: int) -> bool:
    """Return whether a state near the gap has most of its weight across the gap further out.

    `centre` has the bands near the gap at one point, and `around_j` at points on a sphere around
    it.
    """
    edge = filled - int(centre.band_n[0])
    energy_n = centre.energy_n
    weight_2n = np.zeros((2, len(centre)))  # in the filled and in the empty bands
    for states in around_j:
        square_nm = np.square(abs(centre.overlap(states)))
        weight_2n += [square_nm[:, :edge].sum(axis=1), square_nm[:, edge:].sum(axis=1)]
    filled_n, empty_n = (multiplet_mean(energy_n, x_n) / len(around_j) for x_n in weight_2n)
    # A multiplet that the gap cuts has no side of its own.
    f_n = lowest_weights(energy_n, edge)
    across_n = np.select([f_n == 1, f_n == 0], [empty_n, filled_n], 0.0)
    distance_n = np.maximum(energy_n[edge - 1] - energy_n, energy_n - energy_n[edge])
    # The weight that has gone to bands beyond these counts for neither side.
    known_n = filled_n + empty_n
    judged_n = (distance_n < _NEAR_THE_GAP) & (known_n > 0.5)
    return bool((across_n > _CLEAR_MAJORITY * known_n)[judged_n].any())
