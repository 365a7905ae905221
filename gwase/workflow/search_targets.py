"""What a search converges: the two gaps of an insulator, or a metal's levels at its Fermi level."""

from dataclasses import dataclass

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.electrons.occupations import Verdict
from gwase.workflow.stage import Runner
from gwase.workflow.stages.levels import LevelTable
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.self_energy import SigmaSettings

_NEAR_THE_FERMI_LEVEL = 2 / Hartree


@dataclass(frozen=True)
class Measured:
    """The energy differences g of one run, before GW and after."""

    before_g: Array
    after_g: Array
    beyond_g: Array  # the most that either level still lacks from beyond the screening cutoff
    zero: float  # the valence top or the Fermi level after GW


@dataclass(frozen=True, eq=False)
class Gaps:
    """The gap from the first point to the second, and the direct one at the third.

    With a `magnification` they are between the states that would be the band edges if the
    corrections were so many times larger, and negative while those are inverted.
    """

    point_ki: Array
    magnification: float = 1.0

    def __call__(self, run: Runner, sigma: SigmaSettings) -> Measured:
        setup = sigma.setup
        filled = setup.filling.bands
        # Where bands touch, the state that GW lifts across the gap may lie below a whole p level.
        below = 2 if run.get(Survey(sigma.dft)).verdict is Verdict.GAPPED else 4
        band_n = np.arange(max(0, filled - below * setup.spinors), filled + setup.spinors)
        before_kn, after_kn, beyond_kn = _levels(run, sigma, self.point_ki, band_n)
        order_kn = np.argsort(before_kn + self.magnification * (after_kn - before_kn), axis=1)

        def at_edges(value_kn: Array) -> Array:
            """At the valence top and at the conduction bottom of each gap."""
            top_k, bottom_k = value_kn[:, filled - 1 - band_n[0] :][:, :2].T
            return np.array([top_k[[0, 2]], bottom_k[[1, 2]]])

        if self.magnification > 1:
            before_kn = np.take_along_axis(before_kn, order_kn, 1)
        before_2g = at_edges(before_kn)
        after_2g = at_edges(np.take_along_axis(after_kn, order_kn, 1))
        beyond_2g = at_edges(np.take_along_axis(beyond_kn, order_kn, 1))
        return Measured(
            before_g=before_2g[1] - before_2g[0],
            after_g=after_2g[1] - after_2g[0],
            beyond_g=abs(beyond_2g).max(axis=0),
            zero=float(after_2g[0, 0]),
        )


@dataclass(frozen=True, eq=False)
class FermiLevels:
    """Some levels g of a metal, from its Fermi level.

    That moves with the mean correction of those levels, in which the nearest weigh most. Refilling
    the bands would be more exact, but would add the noise of a coarse grid to every run.
    """

    point_ki: Array  # of each level
    band_g: Array
    fermi: float

    @classmethod
    def nearest(cls, point_ki: Array, energy_kn: Array, fermi: float) -> "FermiLevels":
        """All distinct ones within 2 eV, among these energies from the Fermi level.

        There is at least one on either side.
        """
        order = np.argsort(energy_kn, axis=None, kind="stable")
        order = order[np.diff(energy_kn.ravel()[order], prepend=-np.inf) > SAME_LEVEL]
        height_x = energy_kn.ravel()[order]
        rank_x = np.arange(len(order)) - np.count_nonzero(height_x < 0) + 0.5
        chosen = order[(abs(height_x) < _NEAR_THE_FERMI_LEVEL) | (abs(rank_x) < 1)]
        k_g, band_g = np.unravel_index(chosen, energy_kn.shape)
        return cls(point_ki[k_g], band_g, fermi)

    def __call__(self, run: Runner, sigma: SigmaSettings) -> Measured:
        band_n = np.arange(self.band_g.min(), self.band_g.max() + 1)
        own = np.arange(len(self.band_g)), self.band_g - band_n[0]
        before_g, after_g, beyond_g = (x[own] for x in _levels(run, sigma, self.point_ki, band_n))
        weight_g = 1 / (1 + np.square(2 * (before_g - self.fermi) / _NEAR_THE_FERMI_LEVEL))
        fermi = self.fermi + float(np.average(after_g - before_g, weights=weight_g))
        return Measured(before_g - self.fermi, after_g - fermi, abs(beyond_g), fermi)


Targets = Gaps | FermiLevels


def _levels(run: Runner, sigma: SigmaSettings, point_ki: Array, band_n: Array) -> Array:
    """[before GW, after it or still lacking, k, band]."""
    found = LevelTable(sigma).diagonal(run, point_ki, band_n[0], band_n[-1] + 1)
    levels_k = [levels.of_bands(band_n) for levels in found]
    terms_k3n = [
        [x.mean_field_n, x.energy_n, np.nan_to_num(x.beyond_n, posinf=0)] for x in levels_k
    ]
    return np.swapaxes(terms_k3n, 0, 1)
