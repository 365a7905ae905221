"""The integration of the radial Dirac equation, whose bound states `atom/dirac.py` finds."""

import numpy as np
from ase.units import alpha

from gwase.arrays import Array
from gwase.kernels.compiled import compiled

LIGHT = 1 / alpha  # the speed of light in atomic units


@compiled
def integrate_dirac(
    radius_r: Array,
    radial_r: Array,
    between_r: Array,
    step: float,
    kappa: float,
    energy: float,
    start: int,
    stop: int,
    p: float,
    q: float,
) -> Array:
    """Integrate from the mesh point `start` to `stop` by Runge-Kutta steps in ln r.

    `radial_r` is rV at the points, and `between_r` is rV midway between them. `p` and `q` are the
    large and the small component at the start. Both are returned as [2, r], with zeros outside the
    interval.
    """
    found_2r = np.zeros((2, len(radius_r)))
    sign = 1 if stop > start else -1
    h = sign * step
    found_2r[0, start], found_2r[1, start] = p, q
    for i in range(start, stop, sign):
        middle = radius_r[i] * np.exp(h / 2)
        sum_p = sum_q = slope_p = slope_q = 0.0
        for r, radial, ahead, weight in (
            (radius_r[i], radial_r[i], 0.0, 1.0),
            (middle, between_r[min(i, i + sign)], h / 2, 2.0),
            (middle, between_r[min(i, i + sign)], h / 2, 2.0),
            (radius_r[i + sign], radial_r[i + sign], h, 1.0),
        ):
            kinetic = (r * energy - radial) / LIGHT
            trial_p, trial_q = p + ahead * slope_p, q + ahead * slope_q
            slope_p = (2 * LIGHT * r + kinetic) * trial_q - kappa * trial_p
            slope_q = kappa * trial_q - kinetic * trial_p
            sum_p += weight * slope_p
            sum_q += weight * slope_q
        p += h / 6 * sum_p
        q += h / 6 * sum_q
        found_2r[0, i + sign], found_2r[1, i + sign] = p, q
    return found_2r
