"""The band edges of the quasiparticles over the whole zone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.inputs.basis import bands_near_the_gap
from gwase.sigma.geometry import Elements
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage
from gwase.workflow.stages.band_structure import InterpolatedBands
from gwase.workflow.stages.consistent_levels import ConsistentBands, self_consistent_bands
from gwase.workflow.stages.corrections import GridCorrections
from gwase.workflow.stages.fixed_point import FixedPoint
from gwase.workflow.stages.levels import LevelTable
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.quasiparticles import assumed_occupations
from gwase.workflow.stages.self_energy import SigmaSettings, SpinOrbit
from gwase.workflow.stages.zone import (
    SAME_EDGE,
    MeanFieldEdges,
    Valleys,
    ZoneEdges,
    bands_at_the_gap,
)


@dataclass(frozen=True, eq=False)
class QuasiparticleEdges(Stage[ZoneEdges]):
    """Their points begin with the irreducible ones of the grid. `sigma` is the last shot's."""

    holder = Holder.GW

    sigma: SigmaSettings
    fixed_point: FixedPoint | None

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [MeanFieldEdges, InterpolatedBands, ConsistentBands]

    @property
    def inputs(self) -> Sequence[Specification]:
        return [self.sigma]

    @property
    def default_bands(self) -> range:
        band_n = bands_near_the_gap(self.sigma.setup, metal=False)
        return range(int(band_n[0]), min(int(band_n[-1]) + 1, self.sigma.nbands))

    def compute(self, run: Runner) -> ZoneEdges:
        on_the_grid = None if self.fixed_point else self._on_the_grid(run)
        return on_the_grid or self._interpolated(run)

    def elements(self, run: Runner, bands: range, direct: bool = False) -> Elements:
        """The whole matrix of Σ, if the bands are inverted before GW or after it, and so mix.

        With `direct`, Σ is not computed on the grid just to find that out.
        """
        sigma = self.sigma
        if sigma.spin_orbit is SpinOrbit.PERTURBATIVE or self.fixed_point is not None:
            return Elements.DIAGONAL
        if sigma.setup.system is None or run.get(Survey(sigma.dft)).metal:
            return Elements.DIAGONAL
        mixes = run.get(MeanFieldEdges(sigma.dft)).inverted
        if not (mixes or direct):
            corrections = run.get(GridCorrections.covering(sigma, bands.start, bands.stop))
            mixes = corrections.reorder(assumed_occupations(run, sigma))
        return Elements.MATRIX if mixes else Elements.DIAGONAL

    def bands_at(self, run: Runner, point_ki: Array, bands: range) -> InterpolatedBands:
        """The stage of a default band structure, which is held beside that of any path."""
        elements = self.elements(run, bands)
        span = (bands.start, bands.stop)
        return InterpolatedBands(
            self.sigma.dft, point_ki, *span, self.sigma, elements, role="edges"
        )

    def _on_the_grid(self, run: Runner) -> ZoneEdges | None:
        """From the diagonal of Σ alone, if no valley between the points can be the lowest."""
        sigma = self.sigma
        setup = sigma.setup
        valleys = None if setup.system is None else run.get(MeanFieldEdges(sigma.dft))
        if valleys is not None and valleys.inverted:
            return None
        filled = setup.filling.bands
        sampling = sigma.bands.sampling
        point_pi = sampling.stars.irreducible_pi
        start = max(0, filled - 4 * setup.spinors)
        band_n = np.arange(start, min(filled + setup.spinors, sigma.nbands))
        found_p = LevelTable(sigma).diagonal(run, point_pi, start, int(band_n[-1]) + 1)
        levels_p = [levels.of_bands(band_n) for levels in found_p]
        edge = slice(filled - 1 - start, filled + 1 - start)
        before_p2 = np.array([levels.mean_field_n for levels in levels_p])[:, edge]
        after_p2 = np.sort([levels.energy_n for levels in levels_p])[:, edge]
        found = ZoneEdges(point_pi, after_p2[:, 0], after_p2[:, 1], inverted=False)
        if valleys is None:  # stored states have no other points
            return replace(found, inverted=None)
        occupations = assumed_occupations(run, sigma)
        if any(occupations.is_reordered(x.mean_field_n, x.energy_n, start) for x in levels_p):
            return None
        # The correction of a valley between the points lies within the range of those on them.
        shift_p2 = after_p2 - before_p2
        between_k = sampling.closed_stars.find(valleys.point_ki) < 0
        top_k = valleys.top_k[between_k] + shift_p2[:, 0].max()
        bottom_k = valleys.bottom_k[between_k] + shift_p2[:, 1].min()
        gain_3k = [
            top_k - found.edges.top,
            found.edges.bottom - bottom_k,
            found.direct_gap - (bottom_k - top_k),
        ]
        return None if (np.array(gain_3k) > SAME_EDGE).any() else found

    def _interpolated(self, run: Runner) -> ZoneEdges:
        sigma = self.sigma
        bands = self.default_bands
        if self.fixed_point is not None:
            window = self.fixed_point.field(run).correction.window
            near = bands_at_the_gap(self.fixed_point, 0.0, window)
        else:
            corrections = GridCorrections.covering(sigma, bands.start, bands.stop)
            known = range(corrections.start, corrections.stop)
            near = bands_at_the_gap(sigma.dft, corrections, known)
        valleys = run.get(Valleys(near))
        grid_pi = sigma.bands.sampling.stars.irreducible_pi
        point_ki = sigma.setup.orbits(np.vstack([grid_pi, valleys.point_ki])).irreducible_pi
        stage = self_consistent_bands(self.fixed_point, self.bands_at(run, point_ki, bands))
        energy_kn = run.get(stage).energy_kn[:, sigma.setup.filling.bands - 1 - bands.start :]
        return ZoneEdges(point_ki, energy_kn[:, 0], energy_kn[:, 1], valleys.inverted)
