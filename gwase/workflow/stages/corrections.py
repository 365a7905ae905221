"""Quasiparticle corrections for band structures and fine grids."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import UNSPLIT, Splitting
from gwase.crystal.states import States
from gwase.electrons.occupations import Occupations
from gwase.inputs.basis import bands_near_the_gap
from gwase.parallel.journal import Journal
from gwase.sigma.geometry import Elements
from gwase.sigma.interpolation import Corrected, Interpolation
from gwase.sigma.levels import Levels
from gwase.sigma.long_range import in_place
from gwase.storage.keys import point_name
from gwase.workflow.stage import Holder, Kind, Origin, Runner, Stage
from gwase.workflow.stages.levels import LevelTable
from gwase.workflow.stages.quasiparticles import assumed_occupations, weight_warnings
from gwase.workflow.stages.self_energy import SigmaSettings, SpinOrbit

# Bands for each spin beyond each edge of a window, for the weight that leaves it between points.
_MARGIN = 2
_MOST_LOST = 0.5
_MOST_WIDENINGS = 4


def is_covered(lost_kn: Array) -> bool:
    """Whether an interpolation has kept most of the weight of each band."""
    return bool(lost_kn.mean(axis=0).max() < _MOST_LOST)


@dataclass(frozen=True, eq=False)
class Corrections(ABC):
    """With the levels that they come from. `known` has them by the name of their point."""

    point_ki: Array
    levels_k: list[Levels]
    known: dict[str, Corrected]

    @abstractmethod
    def __call__(self, states: States) -> tuple[Corrected, Array]:
        """The correction of some states, and the weight of each that is lost on the way."""

    def reorder(self, occupations: Occupations) -> bool:
        """Whether the known corrections move any band across the gap."""
        return any(
            occupations.is_reordered(x.states.energy_n, x.energy_n, x.states.band_n[0])
            for x in self.known.values()
        )

    def overtaking(self, edge: int, own: int) -> float:
        """How far the known corrections move a band from beyond `edge` to the other side of `own`.

        Both are the same end of two ranges of bands, and that of `edge` is at least as wide.
        """
        depth = 0.0
        for x in self.known.values():
            below_n = x.states.band_n < min(edge, own)
            above_n = x.states.band_n >= max(edge, own)
            if below_n.any() and above_n.any():
                depth = max(depth, x.energy_n[below_n].max() - x.energy_n[above_n].min())
        return depth

    def warnings(self, band_n: Array, lost_kn: Array, log: Journal) -> list[str]:
        """For a result that uses these bands, of which the calls have lost so much."""
        return weight_warnings(self.point_ki, self.levels_k, band_n)


@dataclass(frozen=True, eq=False)
class Computed(Corrections):
    """At given points."""

    @classmethod
    def at(
        cls,
        run: Runner,
        sigma: SigmaSettings,
        point_ki: Array,
        start: int,
        stop: int,
        elements: Elements,
        splitting: Splitting = UNSPLIT,
    ) -> "Computed":
        corrected_k, levels_k = zip(
            *LevelTable(sigma).corrections(run, point_ki, start, stop, elements, splitting)
        )
        return cls(point_ki, list(levels_k), {point_name(x.states.k): x for x in corrected_k})

    def __call__(self, states: States) -> tuple[Corrected, Array]:
        corrected = self.known[point_name(states.k)]
        return corrected, np.zeros(len(corrected.states))

    def window(self, start: int, stop: int, splitting: Splitting) -> "Computed":
        """The blocks of some of its bands, in whole multiplets."""
        known = {name: x.window(start, stop, splitting) for name, x in self.known.items()}
        levels_k = [x.of_bands(y.states.band_n) for x, y in zip(self.levels_k, known.values())]
        return Computed(self.point_ki, levels_k, known)


@dataclass(frozen=True, eq=False)
class Interpolated(Corrections):
    """From the grid to any point. `typical_z` is the median over all its points and bands."""

    interpolation: Interpolation
    typical_z: float

    def __call__(self, states: States) -> tuple[Corrected, Array]:
        return self.interpolation(states)

    def warnings(self, band_n: Array, lost_kn: Array, log: Journal) -> list[str]:
        lost_n = lost_kn.mean(axis=0)
        worst = int(lost_n.argmax())
        log.info(
            f"  interpolating the corrections loses {abs(lost_n.mean()):.1%} of the weight at the "
            f"edge of the band window, most for band {band_n[worst]} with {abs(lost_n[worst]):.1%}"
        )
        found = super().warnings(band_n, lost_kn, log)
        if not is_covered(lost_kn):
            found.append(
                f"The interpolation misses {lost_n[worst]:.0%} of band {band_n[worst]}, so its "
                "correction is uncertain. Raise nbands, or use a finer GW grid."
            )
        return found


@dataclass(frozen=True, eq=False)
class LatestMatrices(Stage[dict[tuple[int, int], Computed]]):
    """On the grid, by their window of bands. They serve every window within it."""

    holder = Holder.GW
    sigma: SigmaSettings

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [LevelTable]

    def compute(self, run: Runner) -> dict[tuple[int, int], Computed]:
        return {}

    def between(self, run: Runner, start: int, stop: int) -> Computed:
        latest = run.get(self)
        splitting = self.sigma.splitting
        for (lowest, end), wider in latest.items():
            if lowest <= start and stop <= end:
                return wider.window(start, stop, splitting)
        latest.clear()
        point_pi = self.sigma.bands.sampling.stars.irreducible_pi
        latest[start, stop] = Computed.at(
            run, self.sigma, point_pi, start, stop, Elements.MATRIX, splitting
        )
        return latest[start, stop]


@dataclass(frozen=True, eq=False)
class GridCorrections(Stage[Interpolated]):
    """Σ between the bands start to stop - 1 on the grid, ready to be interpolated."""

    holder = Holder.GW
    sigma: SigmaSettings
    start: int
    stop: int

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [LatestMatrices]

    @classmethod
    def covering(cls, sigma: SigmaSettings, start: int, stop: int) -> "GridCorrections":
        margin = _MARGIN * sigma.setup.spinors
        # The lowest empty bands trade character with all near the gap, however few are wanted.
        wide = max(stop + margin, int(bands_near_the_gap(sigma.setup, metal=False)[-1]) + 1)
        return cls(sigma, max(0, start - margin), max(stop, min(wide, sigma.nbands)))

    def widening(self) -> Iterator["GridCorrections"]:
        """This window, and then wider ones as far as the sums allow, for bands that leave it."""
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
            found = Computed.at(run, sigma, point_pi, self.start, self.stop, Elements.DIAGONAL)
        else:
            found = LatestMatrices(sigma).between(run, self.start, self.stop)
        z_kn = [found.levels_k[p].z_n for p in sampling.stars.star_k]
        typical_z = float(np.median(np.concatenate(z_kn)))
        jump = 0.0  # self-consistent levels have it already
        if self.origin is Origin.MEAN_FIELD:
            jump = typical_z * sigma.interaction(run).head() / len(sampling)
        occupations = assumed_occupations(run, sigma)
        interpolation = Interpolation(
            list(found.known.values()), sampling, in_place(occupations, jump)
        )
        return Interpolated(point_pi, found.levels_k, found.known, interpolation, typical_z)
