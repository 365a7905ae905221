"""How far up the orbitals of QSGW must mix for an accuracy.

Tight orbitals relax by mixing with high bands. Four times the default number of empty bands raises
the correction to the gap by 0.5% in Si, 6% in GaAs, 12% in C, and 6 to 9% in MgO, where half of
that is reached with twice the default, and nothing is added beyond four times.
"""

import numpy as np

from gwase.arrays import Array
from gwase.convergence.gaps.record import SearchRecord
from gwase.inputs.basis import updated_empty_bands
from gwase.inputs.setup import Setup

_WIDE = 4  # times the default number of empty bands
_MISSED = 0.125  # of the correction to a gap, at most, with the default
_USUAL_GROWTH = 1.5  # of the one-shot correction in QSGW


def window_for(accuracy: float, record: SearchRecord, setup: Setup) -> int | None:
    """Return a larger `updated_bands`, or None if the default costs at most half the accuracy."""
    correction = _USUAL_GROWTH * abs(record.gap_g - record.mean_field_g).max()
    if _MISSED * correction <= accuracy / 2:
        return None
    stop = min(record.chosen.nbands, setup.filling.bands + _WIDE * updated_empty_bands(setup))
    return stop // setup.channels


def window_error(correction_g: Array, stop: int, setup: Setup) -> Array:
    """Return the error of gaps with these corrections, if only the bands below `stop` mix."""
    width = (stop - setup.filling.bands) / updated_empty_bands(setup)
    return _MISSED * abs(correction_g) * np.maximum(_WIDE - width, 0) / (_WIDE - 1)
