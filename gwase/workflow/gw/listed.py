"""Levels by the band numbers of users, which in a collinear magnet are those of each channel."""

from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.electrons.channels import ChannelBands
from gwase.errors import GwaseError
from gwase.sigma.correlation.truncation import shortcut_error
from gwase.sigma.dyson import Solution
from gwase.sigma.levels import Levels
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.dft.points import channel_bands
from gwase.workflow.gw.graph import GWGraph
from gwase.workflow.gw.levels import LevelTable
from gwase.workflow.gw.quasiparticles import consistent_levels, quasiparticle_levels
from gwase.workflow.stage import Doubts, Runner


@dataclass(frozen=True, eq=False)
class ListedBands:
    """Bands as the user numbers them, at some points, and their places in the internal list.

    The internal list merges the two spin channels of a collinear magnet. `dft` is the mean field,
    and `final` any self-consistent one built on it, or else the same.
    """

    run: Runner
    dft: MeanFieldStage
    final: MeanFieldStage
    point_ki: Array
    band_n: Array

    @property
    def is_split(self) -> bool:
        """Whether the bands are numbered within each of two spin channels."""
        return self.dft.setup.channels == 2

    def channels(self, field: MeanFieldStage) -> ChannelBands:
        """Return where the bands of each spin channel lie in the merged list of a mean field."""
        return channel_bands(self.run, field, self.point_ki, int(self.band_n[-1]) + 1)

    def span(self, nbands: int | None = None) -> range:
        """Return the range of the merged list that holds these bands.

        For GW they must lie within its `nbands`.
        """
        if not self.is_split:
            return range(int(self.band_n[0]), int(self.band_n[-1]) + 1)
        span = self.channels(self.final).span(self.band_n)
        if nbands is not None and span.stop > nbands:
            raise GwaseError(
                f"Band {self.band_n[-1]} is asked for, but in one spin channel it lies beyond the "
                f"sums, which end at nbands = {nbands // 2} in the mean of both. Raise nbands."
            )
        return span

    def filled(self, merged: int | None) -> tuple[int, ...] | None:
        """Return the number of filled bands in each channel, given that of the merged list."""
        if merged is None:
            return None
        return self.channels(self.final).filled_s if self.is_split else (merged,)


@dataclass(frozen=True, eq=False)
class ListedQuasiparticles:
    """The quasiparticle levels by spin channel and point, with the error of any shortcuts."""

    doubts: Doubts
    levels_sk: list[list[Levels]]
    shortcut_error_skn: Array | None

    @classmethod
    def of(cls, graph: GWGraph, listed: ListedBands, solution: Solution) -> "ListedQuasiparticles":
        """Compute the levels of the listed bands. Both channels come from one sum."""
        run = listed.run
        band_n = listed.band_n
        merged_n = np.array(listed.span(graph.basis.nbands)) if listed.is_split else band_n
        asked = (LevelTable(graph.sigma, solution), listed.point_ki, merged_n)
        found = last_shot = quasiparticle_levels(run, *asked)
        if graph.fixed_point is not None:
            found = consistent_levels(run, graph.fixed_point, *asked)
        doubts: Doubts = [graph.sigma, *found.warnings]

        def by_channel(levels_k: list[Levels]) -> list[list[Levels]]:
            if not listed.is_split:
                return [levels_k]
            position_skn = listed.channels(listed.final).position_skn[:, :, band_n]
            return [list(map(Levels.of_bands, levels_k, x_kn)) for x_kn in position_skn]

        linearized = solution is Solution.LINEARIZED and graph.fixed_point is None
        levels_sk = by_channel([graph.shift.applied(x, linearized) for x in found.levels_k])
        if listed.is_split and graph.fixed_point is not None:  # whose start has another order
            levels_sk = [
                [replace(x, mean_field_n=x_n[band_n]) for x, x_n in zip(levels_k, energy_kn)]
                for levels_k, energy_kn in zip(levels_sk, listed.channels(listed.dft).energy_skn)
            ]
        bands = graph.sigma.bands
        if not bands.takes_shortcuts(run):
            return cls(doubts, levels_sk, None)
        bottom = bands.bottom(run)
        errors = [
            [shortcut_error(x, bottom) for x in x_k] for x_k in by_channel(last_shot.levels_k)
        ]
        return cls(doubts, levels_sk, np.array(errors))
