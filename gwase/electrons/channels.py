"""The two spin channels of a collinear magnet, as one list of spinor bands.

Every later stage sees the levels of both in rising order, each state with one component. So it
needs no second Fermi level, no second gap and no loop over spins.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL, multiplets
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import Stars
from gwase.electrons.mean_fields.protocol import Solved

_APART = 1.2 * SAME_LEVEL


@dataclass(frozen=True, eq=False)
class BothChannels:
    """The levels of both spins at one k-point, merged in rising order. Implements `Solved`.

    `solved_s` has the scalar states of each spin.
    """

    solved_s: list[Solved]
    energy_n: Array
    channel_n: Array

    @classmethod
    def merged(cls, solved_s: list[Solved], level_sn: list[Array], top: float) -> "BothChannels":
        """Merge the levels of both spins, and keep the multiplets that lie wholly below `top`."""
        energy_n = np.concatenate(level_sn)
        channel_n = np.repeat([0, 1], [len(level_n) for level_n in level_sn])
        order = np.argsort(energy_n, kind="stable")
        label_n = multiplets(energy_n[order])
        kept_n = ~np.isin(label_n, label_n[energy_n[order] > top])
        return cls(solved_s, energy_n[order][kept_n], channel_n[order][kept_n])

    def kept_apart(self) -> "BothChannels":
        """Separate the levels of opposite spins that share a multiplet by accident.

        Where no symmetry relates the two spins they have different Σ, which a multiplet would
        average. So the rare level that meets one of the other spin is raised, with its own
        partners, by little more than the width of a multiplet.
        """
        label_n = multiplets(self.energy_n)
        order = np.lexsort((self.channel_n, label_n))
        energy_n = self.energy_n[order]
        channel_n = self.channel_n[order]
        starts = np.flatnonzero(np.diff(2 * label_n + channel_n)) + 1
        for start, stop in zip(starts, [*starts[1:], len(energy_n)]):
            energy_n[start:stop] += max(0.0, energy_n[start - 1] + _APART - energy_n[start])
        return replace(self, energy_n=energy_n, channel_n=channel_n)

    def blocks(self, count: int) -> Iterator[States]:
        channel_n = self.channel_n[:count]
        count_s = np.bincount(channel_n, minlength=2).tolist()
        for_both = [solved.blocks(own) for solved, own in zip(self.solved_s, count_s)]
        waiting: list[States] = []  # of both spins, with their numbers in the merged list
        known_s = [0, 0]
        done = 0
        while done < count:
            s = channel_n[done]
            block = next(for_both[s]).in_channel(s)
            band_n = np.flatnonzero(channel_n == s)[known_s[s] : known_s[s] + len(block)]
            known_s[s] += len(block)
            states = States.joined([*waiting, replace(block, band_n=band_n)])
            states = states[np.argsort(states.band_n)]
            ready = int(np.count_nonzero(states.band_n == done + np.arange(len(states))))
            waiting = [states[ready:]]
            yield replace(states[:ready], energy_n=self.energy_n[done : done + ready])
            done += ready


def by_channel(channel_n: Array, value_n: Array, count: int) -> Array:
    """Sort values of the merged list into [channel, band], with `count` bands in each channel.

    Bands that the merged list lacks get NaN.
    """
    value_sn = np.full((2, count), np.nan)
    for channel in (0, 1):
        own_n = value_n[channel_n == channel][:count]
        value_sn[channel, : len(own_n)] = own_n
    return value_sn


@dataclass(frozen=True, eq=False)
class ChannelBands:
    """The lowest bands of each channel: their levels, and their numbers in the merged list."""

    energy_skn: Array
    position_skn: Array
    filled_s: tuple[int, int]  # the number of filled bands of each channel, in an insulator

    @classmethod
    def unfolded(
        cls, found_p: list[tuple[Array, Array]], stars: Stars, count: int, filled: int
    ) -> "ChannelBands":
        """Unfold the levels and channels of the merged list from the irreducible points to all.

        `count` bands of each channel are kept. `filled` counts the filled bands of both.
        """
        flipped_k = [stars.operation(k).flips_spins for k in range(len(stars.point_ki))]
        found_k = [(found_p[p][0], found_p[p][1] ^ x) for p, x in zip(stars.star_k, flipped_k)]
        energy_ksn = [by_channel(channel_n, x_n, count) for x_n, channel_n in found_k]
        position_ksn = [by_channel(x_n, np.arange(len(x_n)), count) for _, x_n in found_k]
        down = int(found_k[0][1][:filled].sum())
        return cls(
            energy_skn=np.swapaxes(energy_ksn, 0, 1),
            position_skn=np.swapaxes(position_ksn, 0, 1).astype(int),
            filled_s=(filled - down, down),
        )

    def around(self, fermi: float, valence: int, conduction: int) -> range:
        """The range of the merged list that holds each channel's bands around `fermi`.

        Those are `valence` bands below it and `conduction` bands above it, at every point.
        """
        edge_sk1 = (self.energy_skn < fermi).sum(axis=2, keepdims=True)
        number_n = np.arange(self.energy_skn.shape[2])
        inside_skn = (edge_sk1 - valence <= number_n) & (number_n < edge_sk1 + conduction)
        position_x = self.position_skn[inside_skn]
        return range(int(position_x.min()), int(position_x.max()) + 1)

    def span(self, band_n: Array) -> range:
        """The range of the merged list that holds these bands of both channels at all points."""
        position_skn = self.position_skn[:, :, band_n]
        return range(int(position_skn.min()), int(position_skn.max()) + 1)
