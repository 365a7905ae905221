"""The Fermi level of quasiparticles on a grid."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.tetrahedra import Tetrahedra
from gwase.dft.filling import Filling
from gwase.sigma.dyson import SMALLEST_Z
from gwase.sigma.levels import Levels

LEFT_OUT = -1e4  # Hartree: stands for the level of a deep shell that was not computed


@dataclass(frozen=True, eq=False)
class FilledLevels:
    """Quasiparticle levels on a grid, with the Fermi level after GW and before it."""

    energy_pn: Array  # in rising order
    fermi: float
    mean_field_fermi: float
    warnings: tuple[str, ...] = ()


def fermi_shift(sampling: Sampling, filling: Filling, before_pn: Array, after_pn: Array) -> float:
    """Return by how much GW moves the Fermi level of a metal.

    Tetrahedra on the grid of GW misplace that level by tenths of an eV, but by the same before and
    after. So they give its shift, and the finest grid gives the level itself.
    """
    bands = filling.electrons / filling.capacity
    shifted, plain = (
        Tetrahedra(sampling.crystal, sampling.grid, x[sampling.stars.star_k]).fermi_level(bands)
        for x in (after_pn, before_pn)
    )
    return shifted - plain


def tamed_energies(levels: Levels) -> Array:
    """Return the linearised quasiparticle energies with Z clipped to between `SMALLEST_Z` and 1.

    A level among the poles of Σ can have any Z, which would throw it from far above to below the
    Fermi level, where it would take electrons from the others.
    """
    shift_n = (levels.energy_n - levels.mean_field_n) / levels.z_n
    return levels.mean_field_n + np.clip(levels.z_n, SMALLEST_Z, 1) * shift_n
