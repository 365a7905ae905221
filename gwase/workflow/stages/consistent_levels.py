"""Self-consistent levels as users ask for them: in rising order, beside those of the mean field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.crystal.states import States
from gwase.sigma.geometry import Elements
from gwase.sigma.iterated.updates import Consistency
from gwase.sigma.levels import MINUS_VXC, Levels
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage
from gwase.workflow.stages.band_structure import (
    DirectBands,
    InterpolatedBands,
    PathBands,
    PathLevels,
)
from gwase.workflow.stages.fixed_point import FixedPoint
from gwase.workflow.stages.points import BandEnergies, PointStates, Survey
from gwase.workflow.stages.quasiparticles import (
    FilledLevels,
    QuasiparticleLevels,
    filled_levels,
    mid_gap_levels,
    overlap_warnings,
)

_RESTLESS = 3  # times the tolerance, by which a level far from the gap may move unremarked


@dataclass(frozen=True, eq=False)
class ConsistentLevels(Stage[list[Levels]]):
    """Those of GW `on_top` of the fixed point, with the mean field's levels and V_xc."""

    holder = Holder.GW
    fixed_point: FixedPoint
    on_top: QuasiparticleLevels

    @property
    def inputs(self) -> Sequence[Specification]:
        return [self.on_top.table]

    def compute(self, run: Runner) -> list[Levels]:
        field = self.fixed_point.field(run)
        band_n = self.on_top.band_n

        def of_the_start(k: Array) -> tuple[Array, Array]:
            before = field.uncorrected(k, int(band_n[-1]) + 1, run.team)
            after = field.corrected(before).window(0, int(band_n[-1]) + 1)
            vxc_n = field.start.diagonal_exchange_correlation(after).real
            return before.energy_n[band_n], multiplet_mean(after.energy_n, vxc_n)[band_n]

        start_k = run.team.map(of_the_start, list(self.on_top.point_ki))
        return [
            replace(levels.with_term(MINUS_VXC, -vxc_n), mean_field_n=energy_n)
            for levels, (energy_n, vxc_n) in zip(run.get(self.on_top), start_k)
        ]

    def warnings(self, run: Runner) -> list[str]:
        band_n = self.on_top.band_n
        return [
            *self.on_top.warnings(run),
            *window_warnings(run, self.fixed_point, band_n, "get one more shot of GW"),
        ]


@dataclass(frozen=True, eq=False)
class ConsistentGridLevels(Stage[FilledLevels]):
    """The lowest `count` bands at the irreducible points of the grid, and their Fermi level."""

    holder = Holder.GW
    fixed_point: FixedPoint
    count: int

    def compute(self, run: Runner) -> FilledLevels:
        one_shot = self.fixed_point.recipe.one_shot
        field = self.fixed_point.field(run)

        def both(k: Array) -> Array:
            before = field.uncorrected(k, self.count, run.team)
            return np.array([before.energy_n, field.corrected(before).energy_n])[:, : self.count]

        point_pi = one_shot.bands.sampling.stars.irreducible_pi
        before_pn, after_pn = np.swapaxes(run.team.map(both, list(point_pi)), 0, 1)
        filled = run.get(Survey(self.fixed_point)).filled
        if filled is not None:
            return mid_gap_levels(before_pn, after_pn, filled)
        return filled_levels(run, one_shot, before_pn, after_pn, after_pn)


@dataclass(frozen=True, eq=False)
class ConsistentBands(PathBands):
    """The eigenstates of the fixed point along a path. `dft` is its start.

    `on_top` adds the elements of Σ off the diagonal, to a scheme that has none.
    """

    holder = Holder.GW
    fixed_point: FixedPoint
    on_top: InterpolatedBands | None = None

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PointStates]

    @property
    def inputs(self) -> Sequence[Specification]:
        return [self.fixed_point]

    def compute(self, run: Runner) -> PathLevels:
        field = self.fixed_point.field(run).mixed()
        corrections = self.on_top.corrections(run) if self.on_top else None

        def correct(states: States) -> tuple[States, Array]:
            if self.on_top is None or corrections is None:
                return field.corrected(states), np.zeros(len(states))
            return self.on_top.corrected(corrections, field.corrected(states))

        found = self._along(run, correct, self.fixed_point.recipe.stop)
        assumed = run.get(Survey(self.fixed_point))
        warnings = overlap_warnings(found.energy_kn, self.band_n, assumed, "along the path")
        warnings += window_warnings(run, self.fixed_point, self.band_n, "are shifted rigidly")
        return replace(found, warnings=tuple(warnings))


@dataclass(frozen=True, eq=False)
class DirectConsistentBands(PathBands):
    """With Σ evaluated once more at each point. `dft` is the start."""

    holder = Holder.GW
    on_top: DirectBands

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [BandEnergies]

    def compute(self, run: Runner) -> PathLevels:
        before_kn = run.get(BandEnergies(self.dft, self.point_ki, self.stop))[:, self.start :]
        return replace(run.get(self.on_top), mean_field_kn=before_kn, warnings=())


def self_consistent_bands(fixed_point: FixedPoint | None, asked: InterpolatedBands) -> PathBands:
    """A fixed point is its own interpolation, unless more is asked for than it holds."""
    if fixed_point is None:
        return asked
    path = (fixed_point.start, asked.point_ki, asked.start, asked.stop)
    if isinstance(asked, DirectBands):
        return DirectConsistentBands(*path, asked)
    mixes = fixed_point.recipe.consistency is Consistency.QSGW
    on_top = None if mixes or asked.elements is Elements.DIAGONAL else asked
    return ConsistentBands(*path, fixed_point, on_top, role=asked.role)


def window_warnings(run: Runner, fixed_point: FixedPoint, band_n: Array, others: str) -> list[str]:
    """For a result with these bands. `others` says what becomes of those beyond the window."""
    found = fixed_point.point(run)
    window = found.mean_field.correction.window
    inside_n = band_n[(band_n >= window.start) & (band_n < window.stop)]
    warnings = []
    if len(inside_n) < len(band_n):
        warnings.append(
            f"Only the bands {window.start} to {window.stop - 1} are self-consistent, and the "
            f"others {others}. updated_bands sets the top of that range."
        )
    miss_n = abs(found.miss_pn[:, inside_n]).max(axis=0)
    restless_n = inside_n[miss_n > _RESTLESS * fixed_point.tolerance]
    if len(restless_n):
        warnings.append(
            f"Far from the gap Σ is rough, and some levels of the bands {restless_n.tolist()} "
            f"still moved by up to {miss_n.max() * Hartree:.2f} eV in the last iteration."
        )
    return warnings
