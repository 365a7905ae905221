"""The stage that makes the corrections on the grid ready for their interpolation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gwase.inputs.basis import bands_near_the_gap
from gwase.sigma.interpolation.corrections import Corrections, Interpolated
from gwase.sigma.interpolation.long_range import in_place, with_on_site
from gwase.sigma.interpolation.overlaps import Interpolation, LongRange
from gwase.sigma.wedge import Elements
from gwase.workflow.gw.levels import LevelTable
from gwase.workflow.gw.self_energy import SigmaSettings, SpinOrbit, assumed_occupations
from gwase.workflow.stage import Holder, Kind, Origin, Runner, Stage

# Bands for each spin beyond each edge of a window, for the weight that leaves it between points.
_MARGIN = 2
_MOST_WIDENINGS = 4


@dataclass(frozen=True, eq=False)
class GridCorrections(Stage[Interpolated]):
    """Σ between the bands start to stop - 1 on the grid, ready to be interpolated."""

    holder = Holder.GW
    sigma: SigmaSettings
    start: int
    stop: int

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [LevelTable]

    @classmethod
    def covering(cls, sigma: SigmaSettings, start: int, stop: int) -> "GridCorrections":
        """Return the stage for the bands start to stop - 1, with a margin on either side."""
        margin = _MARGIN * sigma.setup.spinors
        # The lowest empty bands trade character with all near the gap, however few are wanted.
        wide = max(stop + margin, int(bands_near_the_gap(sigma.setup, metal=False)[-1]) + 1)
        return cls(sigma, max(0, start - margin), max(stop, min(wide, sigma.nbands)))

    @classmethod
    def for_transitions(cls, sigma: SigmaSettings, used: range, solved: range) -> "GridCorrections":
        """Return the stage for the bands that the BSE uses, among those that it solves for.

        The spare ones lie within the margin, so a band structure's Σ often serves here too.
        """
        stage = cls.covering(sigma, used.start, used.stop)
        return cls(sigma, min(stage.start, solved.start), max(stage.stop, solved.stop))

    def widening(self) -> Iterator["GridCorrections"]:
        """Yield this stage, and then ever wider windows as far as the sums allow.

        They are for bands whose weight leaves the window between the points of the grid.
        """
        stage = self
        for _ in range(_MOST_WIDENINGS):
            yield stage
            wider = GridCorrections.covering(self.sigma, stage.start, stage.stop)
            if wider.same_as(stage):
                return
            stage = wider

    def compute(self, run: Runner) -> Interpolated:
        sigma = self.sigma
        sampling = sigma.bands.sampling
        point_pi = sampling.stars.irreducible_pi
        if sigma.spin_orbit is SpinOrbit.PERTURBATIVE:
            found = LevelTable(sigma).corrections(
                run, point_pi, self.start, self.stop, Elements.DIAGONAL
            )
        else:
            found = LevelTable(sigma).matrices_on_the_grid(run, self.start, self.stop)
        z_kn = [found.levels_k[p].z_n for p in sampling.stars.star_k]
        typical_z = float(np.median(np.concatenate(z_kn)))
        jump = 0.0  # self-consistent levels have it already
        if self.origin is Origin.MEAN_FIELD:
            jump = typical_z * sigma.interaction(run).head() / len(sampling)
        occupations = assumed_occupations(run, sigma)
        interpolation = self.interpolation(run, found, in_place(occupations, jump), typical_z)
        return Interpolated(point_pi, found.levels_k, found.known, interpolation, typical_z)

    def interpolation(
        self, run: Runner, found: Corrections, long_range: LongRange, typical_z: float
    ) -> Interpolation:
        """Return the interpolation of the corrections on the grid, with this long-range term."""
        sigma = self.sigma
        on_site = sigma.on_site(run)
        if on_site and sigma.spin_orbit is not SpinOrbit.PERTURBATIVE:
            long_range = with_on_site(long_range, on_site, typical_z)
        return Interpolation(list(found.known.values()), sigma.bands.sampling, long_range)
