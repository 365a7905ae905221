"""Quasiparticle corrections for band structures and fine grids, with their warnings."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import Splitting
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Symmetry
from gwase.electrons.occupations import Occupations
from gwase.parallel.log import Log
from gwase.sigma.dyson import SMALLEST_Z, is_strange
from gwase.sigma.interpolation.overlaps import Corrected, Interpolation
from gwase.sigma.levels import Levels
from gwase.sigma.wedge import Elements
from gwase.storage.keys import point_name
from gwase.tabulation import point_text

_MOST_LOST = 0.5


def is_covered(lost_kn: Array) -> bool:
    """Whether an interpolation has kept most of the weight of each band."""
    return bool(lost_kn.mean(axis=0).max() < _MOST_LOST)


@dataclass(frozen=True, eq=False)
class Corrections(ABC):
    """The corrections Σ - V_xc, from a self-energy that was computed at the points `point_ki`.

    `levels_k` are the levels there, and `known` has the correction of each point under its
    `point_name`.
    """

    point_ki: Array
    levels_k: list[Levels]
    known: dict[str, Corrected]

    @abstractmethod
    def __call__(self, states: States) -> tuple[Corrected, Array]:
        """The correction of some states, and the weight of each that is lost on the way."""

    def applied(
        self, bands: range, elements: Elements, group: Symmetry, states: States
    ) -> tuple[States, Array]:
        """The quasiparticles of these bands in rising order, and the weight that each has lost."""
        corrected, lost_n = self(states.window(bands.start, bands.stop))
        mixes = elements is Elements.MATRIX
        return corrected.mixed_states(group) if mixes else corrected.sorted_states(), lost_n

    def reorder(self, occupations: Occupations) -> bool:
        """Whether the known corrections move any band across the gap."""
        return any(
            occupations.is_reordered(x.states.energy_n, x.energy_n, x.states.band_n[0])
            for x in self.known.values()
        )

    def overtaking(self, edge: int, own: int) -> float:
        """How far the known corrections move a band from beyond `edge` to the other side of `own`.

        Both are the lower ends, or both the upper ends, of two ranges of bands. The range of `edge`
        is at least as wide as that of `own`.
        """
        depth = 0.0
        for x in self.known.values():
            below_n = x.states.band_n < min(edge, own)
            above_n = x.states.band_n >= max(edge, own)
            if below_n.any() and above_n.any():
                depth = max(depth, x.energy_n[below_n].max() - x.energy_n[above_n].min())
        return depth

    def warnings(self, band_n: Array, lost_kn: Array, log: Log) -> list[str]:
        """The warnings for a result that uses these bands, whose states lost the weights given."""
        return weight_warnings(self.point_ki, self.levels_k, band_n)


@dataclass(frozen=True, eq=False)
class Computed(Corrections):
    """Corrections that exist only at the points where Σ was computed."""

    @classmethod
    def of(cls, point_ki: Array, found_k: list[tuple[Corrected, Levels]]) -> "Computed":
        known = {point_name(corrected.states.k): corrected for corrected, _ in found_k}
        return cls(point_ki, [levels for _, levels in found_k], known)

    def __call__(self, states: States) -> tuple[Corrected, Array]:
        corrected = self.known[point_name(states.k)]
        return corrected, np.zeros(len(corrected.states))

    def window(self, start: int, stop: int, splitting: Splitting) -> "Computed":
        """The corrections of the bands from start to stop - 1, widened to whole multiplets."""
        known = {name: x.window(start, stop, splitting) for name, x in self.known.items()}
        levels_k = [x.of_bands(y.states.band_n) for x, y in zip(self.levels_k, known.values())]
        return Computed(self.point_ki, levels_k, known)


@dataclass(frozen=True, eq=False)
class Interpolated(Corrections):
    """Corrections that are interpolated from the grid to any k.

    `typical_z` is the median of Z over all the points and bands of the grid.
    """

    interpolation: Interpolation
    typical_z: float

    def __call__(self, states: States) -> tuple[Corrected, Array]:
        return self.interpolation(states)

    def warnings(self, band_n: Array, lost_kn: Array, log: Log) -> list[str]:
        lost_n = lost_kn.mean(axis=0)
        worst = int(lost_n.argmax())
        log.info(
            f"  interpolating the corrections loses {abs(lost_n.mean()):.1%} of the weight at the "
            f"edge of the band window, most for band {band_n[worst]} with {abs(lost_n[worst]):.1%}"
            "; a warning follows if that is too much"
        )
        found = super().warnings(band_n, lost_kn, log)
        if not is_covered(lost_kn):
            found.append(
                f"The interpolation misses {lost_n[worst]:.0%} of band {band_n[worst]}, so its "
                "correction is uncertain. Raise nbands, or use a finer GW grid."
            )
        return found


def weight_warnings(point_ki: Array, levels_k: list[Levels], band_n: Array) -> list[str]:
    """Warn if any state of these bands has a weight Z that no quasiparticle can have."""
    z_kn = np.array([levels.of_bands(band_n).z_n for levels in levels_k])
    strange = np.argwhere(is_strange(z_kn))
    if not len(strange):
        return []
    k, n = strange[0]
    return [
        f"Z is outside {SMALLEST_Z} to 1 for {len(strange)} states, first band {band_n[n]} at "
        f"k = {point_text(point_ki[k])} with {z_kn[k, n]:.2f}: they lie among the poles of Σ, and "
        "their linearised energies are unreliable."
    ]
