"""From the levels at the settings that a search has chosen to the limit that it has found.

The search is always one of one-shot GW. A self-consistent iteration magnifies any small change of Σ
about as much as it does the first correction itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.convergence.gaps.record import SearchRecord
from gwase.convergence.gaps.targets import Measured
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.sigma.edge_shift import NO_SHIFT, RIGID_GAP, EdgeShift
from gwase.sigma.self_consistency.updates import Consistency

# The magnification of errors that a search allows for in each scheme.
MAGNIFICATION = {
    Consistency.NONE: 1.0,
    Consistency.EVGW0: 1.5,
    Consistency.EVGW: 2.0,
    Consistency.QSGW: 2.0,
}
_DOUBT = 0.2  # the share of a magnified extrapolation that counts as its error


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """The shift that takes the levels to the limit of a search, and the error left after it.

    The record has the gaps of the scheme in use, be that one-shot or self-consistent.
    """

    record: SearchRecord
    shift: EdgeShift
    error_g: Array


def at_the_limit(record: SearchRecord, first: Measured, last: Measured) -> Extrapolation:
    """Return the shift of the levels to the limit. A narrow gap is not shifted.

    `first` has the gaps of one shot at the chosen settings, and `last` those after any
    self-consistency.
    """
    record = replace(record, chosen_gap_g=last.after_g)
    missing_g = record.gap_g - last.after_g
    if not last.after_g[0] > RIGID_GAP:
        return Extrapolation(record, NO_SHIFT, np.hypot(record.error_g, missing_g))
    valence = record.zero - first.zero
    shift = EdgeShift(valence, valence + missing_g[0], last.zero + last.after_g[0] / 2)
    return Extrapolation(record, shift, np.hypot(record.error_g, missing_g - missing_g[0]))


def magnified(
    record: SearchRecord, first: Measured, last: Measured, most: float, other_error_g: Array
) -> SearchRecord:
    """The record with the limits of self-consistent gaps, which magnify changes by at `most`."""
    growth_g = (last.after_g - first.before_g) / np.maximum(first.after_g - first.before_g, 1e-9)
    factor_g = np.clip(growth_g, 1, most)
    missing_g = factor_g * (record.gap_g - first.after_g)
    # Bands that still touch may come apart with that change, or may not.
    doubt_g = np.where(abs(last.after_g) < SAME_LEVEL, 1.0, _DOUBT)
    error_g = np.linalg.norm(
        [factor_g * record.error_g, doubt_g * missing_g, other_error_g], axis=0
    )
    return replace(record, gap_g=last.after_g + missing_g * (doubt_g < 1), error_g=error_g)
