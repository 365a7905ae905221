"""Estimates of what Σ_c lacks, because its sums end or are thinned out."""

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.crystal.states import States
from gwase.dft.local_potential import LocalPotential
from gwase.electrons.bands import Bands
from gwase.electrons.windows import EDGES
from gwase.sigma.correlation.band_sum import BAND_SHARES
from gwase.sigma.levels import Levels

# Measured in six semiconductors and salts. The error grows for high levels, since the bands next
# to them are summed on fewer points.
_ERROR_OF_CHI = 0.003 / Hartree
_ERROR_PER_HEIGHT = 0.002


def missing_bands(sum_xb: Array, bands: Bands) -> Array:
    """What the bands beyond the sum would add, if that falls as 1/N from half the empty ones on.

    `sum_xb` has the partial sums of Σ_c, as `Correlation` orders them along b.
    """
    filled = bands.occupations.filling.bands
    fewer = filled + BAND_SHARES[0] * (bands.count - filled)
    return (sum_xb[:, -1] - sum_xb[:, 1]) * fewer / (bands.count - fewer)


def missing_waves(states: States, density: LocalPotential, cutoff: float) -> Array:
    """What the G-vectors beyond the screening would add: -(8/3) ⟨n|ρ|n⟩ / G³ at its edge.

    Such short waves see free electrons, for which ε⁻¹ - 1 = -16πρ/G⁴ with a pole at G²/2
    (Klimeš, Kaltak and Kresse, Phys. Rev. B 90, 075125 (2014)).
    """
    mean_n = density.expectation(states.miller_Gi, states.coeff_Gsn).diagonal().real
    return -8 / 3 * multiplet_mean(states.energy_n, mean_n) / np.sqrt(2 * cutoff) ** 3


def shortcut_error(levels: Levels, bottom: float) -> Array:
    """The standard error that the shortcuts give each level.

    It joins the probe of Σ with the measured errors of the parts that the probe does not see.
    `bottom` is the lowest empty level.
    """
    high_n = _ERROR_PER_HEIGHT * np.maximum(levels.mean_field_n - bottom - EDGES[0].start / 2, 0)
    return np.sqrt(np.square(levels.probe_n) + _ERROR_OF_CHI**2 + np.square(high_n))
