"""Where the bands of each spin channel lie in the merged list of a collinear magnet."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.electrons.channels import by_channel
from gwase.storage.keys import Rounded
from gwase.workflow.stage import Holder, Kind, Runner, Stage
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import PointStates


@dataclass(frozen=True, eq=False)
class ChannelBands:
    """The lowest bands of each channel: their levels, and their numbers in the merged list."""

    energy_skn: Array
    position_skn: Array
    filled_s: tuple[int, int]  # in an insulator

    def around(self, fermi: float, valence: int, conduction: int) -> range:
        """Of the merged list, with so many bands of each channel on either side of `fermi`."""
        edge_sk1 = (self.energy_skn < fermi).sum(axis=2, keepdims=True)
        number_n = np.arange(self.energy_skn.shape[2])
        inside_skn = (edge_sk1 - valence <= number_n) & (number_n < edge_sk1 + conduction)
        position_x = self.position_skn[inside_skn]
        return range(int(position_x.min()), int(position_x.max()) + 1)

    def span(self, band_n: Array) -> range:
        """Of the merged list, that holds these bands of both channels at all points."""
        position_skn = self.position_skn[:, :, band_n]
        return range(int(position_skn.min()), int(position_skn.max()) + 1)


@dataclass(frozen=True, eq=False)
class ChannelStage(Stage[ChannelBands]):
    """For `count` bands of each."""

    holder = Holder.DFT
    dft: MeanFieldStage
    point_ki: Annotated[Array, Rounded(12)]
    count: int

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PointStates]

    def compute(self, run: Runner) -> ChannelBands:
        setup = self.dft.setup
        stars = setup.orbits(self.point_ki)
        filled = setup.filling.bands
        most = 2 * min(len(setup.crystal.sphere(k, setup.cutoff)) for k in stars.irreducible_pi)
        total = 2 * self.count
        if total < most:
            total = min(most, max(total + int(setup.total_moment) + 2, filled))
        while True:
            lowest = PointStates(self.dft, total, 2)
            found_p = lowest.map(run, _levels_and_channels, stars.irreducible_pi)
            fewest = min(np.bincount(channel_n, minlength=2).min() for _, channel_n in found_p)
            if fewest >= self.count:
                break
            grown = total + 2 * int(self.count - fewest) + 2
            total = min(grown, most) if total < most else grown  # beyond the basis it is refused

        flipped_k = [stars.operation(k).flips_spins for k in range(len(self.point_ki))]
        found_k = [(found_p[p][0], found_p[p][1] ^ x) for p, x in zip(stars.star_k, flipped_k)]
        energy_ksn = [by_channel(channel_n, x_n, self.count) for x_n, channel_n in found_k]
        position_ksn = [by_channel(x_n, np.arange(len(x_n)), self.count) for _, x_n in found_k]
        down = int(found_k[0][1][:filled].sum())
        return ChannelBands(
            energy_skn=np.swapaxes(energy_ksn, 0, 1),
            position_skn=np.swapaxes(position_ksn, 0, 1).astype(int),
            filled_s=(filled - down, down),
        )


def _levels_and_channels(states: States) -> tuple[Array, Array]:
    channel_n = states.channel_n
    assert channel_n is not None
    return states.energy_n, channel_n
