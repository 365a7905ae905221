"""Where the levels and states of holes and electrons come from."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import whole_multiplets
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import Stars
from gwase.electrons.bands import Bands
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.electrons.occupations import Occupations

WEAKEST_TRANSITION = 1e-4  # the least difference of occupations that makes a transition


@dataclass(frozen=True, eq=False)
class SortedLevels:
    """The levels of one point in rising order, and the mean-field energies of their bands."""

    band_n: Array
    energy_n: Array
    occupation_n: Array
    reference_n: Array
    channel_n: Array | None = None  # in a collinear magnet

    def flipped(self) -> "SortedLevels":
        """Return the levels at the image of the point under an operation that flips the spins."""
        return self if self.channel_n is None else replace(self, channel_n=1 - self.channel_n)

    def in_channel(self, channel: int) -> "SortedLevels":
        """Return the levels of one spin of a collinear magnet, and of any other crystal all."""
        if self.channel_n is None:
            return self
        own_n = self.channel_n == channel
        return SortedLevels(**{name: x_n[own_n] for name, x_n in vars(self).items()})

    @property
    def edges(self) -> tuple[float, float]:
        """The highest filled level and the lowest empty one, or infinities where there is none."""
        filled_n = self.occupation_n > 0.5
        top = self.energy_n[filled_n].max(initial=-np.inf)
        return float(top), float(self.energy_n[~filled_n].min(initial=np.inf))

    def from_the_edge(self, side: int) -> Array:
        """The filled levels downward for side 0, and the empty ones upward for side 1."""
        filled_n = self.occupation_n > 0.5
        return self.energy_n[~filled_n] if side else self.energy_n[filled_n][::-1]

    def chosen(self, valence: int, conduction: int) -> tuple[Array, Array]:
        """Whether each level is among so many valence or conduction bands of its own channel."""
        channel_n = np.zeros(len(self.band_n)) if self.channel_n is None else self.channel_n
        chosen_2n = np.zeros((2, len(channel_n)), bool)
        for channel in np.unique(channel_n):
            own_n = np.flatnonzero(channel_n == channel)
            sides = _sides(self.energy_n[own_n], self.occupation_n[own_n], valence, conduction)
            for chosen_n, side in zip(chosen_2n, sides):
                chosen_n[own_n[side]] = True
        return chosen_2n[0], chosen_2n[1]

    def sides(self, valence: int, conduction: int) -> tuple[slice, slice]:
        """Return the ranges of levels that span the valence and conduction bands of `chosen`."""
        if self.channel_n is None:
            return _sides(self.energy_n, self.occupation_n, valence, conduction)
        lower_n, upper_n = map(np.flatnonzero, self.chosen(valence, conduction))
        return slice(lower_n[0], lower_n[-1] + 1), slice(upper_n[0], upper_n[-1] + 1)


def _sides(energy_n: Array, f_n: Array, valence: int, conduction: int) -> tuple[slice, slice]:
    """Return the ranges of so many valence and conduction bands, in whole multiplets.

    They are counted from the Fermi level. Partly filled bands are in both ranges.
    """
    edge = int(np.count_nonzero(f_n > 0.5))
    start, stop = whole_multiplets(
        energy_n, max(edge - valence, 0), min(edge + conduction, len(f_n))
    )
    top = int(np.count_nonzero(f_n > WEAKEST_TRANSITION))
    bottom = int(np.count_nonzero(f_n > 1 - WEAKEST_TRANSITION))
    return slice(start, min(top, stop)), slice(max(bottom, start), stop)


class Source(Protocol):
    """Supplies the levels and the states from which transitions are made."""

    @property
    def mean_field(self) -> MeanField: ...

    @property
    def occupations(self) -> Occupations: ...

    @property
    def dtype(self) -> Any: ...

    def levels(self, k: Array) -> SortedLevels: ...

    def states(self, k: Array, band_n: Array) -> States:
        """Return these bands, with plane waves about this very k and not an equivalent one."""
        ...


@dataclass(frozen=True, eq=False)
class GridSource:
    """The `Source` of a whole grid.

    The irreducible points of `stars` are the first of those of the `bands`.
    """

    bands: Bands
    stars: Stars
    levels_p: list[SortedLevels]

    @property
    def mean_field(self) -> MeanField:
        return self.bands.mean_field

    @property
    def occupations(self) -> Occupations:
        return self.bands.occupations

    @property
    def dtype(self) -> Any:
        return self.bands.dtype

    def levels(self, k: Array) -> SortedLevels:
        (index,) = self.stars.find(k[None])
        levels = self.levels_p[self.stars.star_k[index]]
        return levels.flipped() if self.stars.operation(index).flips_spins else levels

    def states(self, k: Array, band_n: Array) -> States:
        (index,) = self.stars.find(k[None])
        states = self.bands.orbitals.low(self.stars.star_k[index])[band_n]
        return states if (states.k == k).all() else states.moved(self.stars.operation(index), k)
