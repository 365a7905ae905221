"""From the levels at the settings that a search has chosen to the limit that it has found.

The search is always one of one-shot GW. A self-consistent iteration magnifies any small change of Σ
about as much as it does the first correction itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.sigma.edge_shift import NO_SHIFT, EdgeShift
from gwase.sigma.iterated.updates import Consistency
from gwase.workflow.extrapolation import UNKNOWN
from gwase.workflow.orbital_window import window_error
from gwase.workflow.search import RIGID_GAP
from gwase.workflow.search_record import SearchRecord
from gwase.workflow.search_targets import Gaps
from gwase.workflow.stage import Holder, Runner, Specification, Stage
from gwase.workflow.stages.convergence import SearchStage
from gwase.workflow.stages.fixed_point import FixedPoint
from gwase.workflow.stages.self_energy import SigmaSettings

# What a search allows for. The crystals of docs/self-consistency.md have less.
MAGNIFICATION = {
    Consistency.NONE: 1.0,
    Consistency.EVGW0: 1.5,
    Consistency.EVGW: 2.0,
    Consistency.QSGW: 2.0,
}
_DOUBT = 0.2  # the share of a magnified extrapolation that counts as its error


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """`error_g` is that of the results after the `shift`. The record has their scheme's gaps."""

    record: SearchRecord
    shift: EdgeShift
    error_g: Array


@dataclass(frozen=True, eq=False)
class LimitStage(Stage[Extrapolation]):
    """`one_shot` and any `fixed_point` have the chosen settings."""

    holder = Holder.GW

    search: SearchStage
    one_shot: SigmaSettings
    fixed_point: FixedPoint | None

    @property
    def inputs(self) -> Sequence[Specification]:
        return [self.search]

    def compute(self, run: Runner) -> Extrapolation:
        record = run.get(self.search)
        if record.metal:
            error_g = np.hypot(record.error_g, record.gap_g - record.chosen_gap_g)
            return Extrapolation(record, NO_SHIFT, self.search.magnification * error_g)
        first = last = Gaps(record.point_ki, self.search.magnification)(run, self.one_shot)
        if self.fixed_point is not None:
            last = Gaps(record.point_ki)(run, self.fixed_point.sigma)
            record = self._magnified(record, first.before_g, first.after_g, last.after_g)
        record = replace(record, chosen_gap_g=last.after_g)
        missing_g = record.gap_g - last.after_g
        if not last.after_g[0] > RIGID_GAP:
            return Extrapolation(record, NO_SHIFT, np.hypot(record.error_g, missing_g))
        valence = record.zero - first.zero
        shift = EdgeShift(valence, valence + missing_g[0], last.zero + last.after_g[0] / 2)
        return Extrapolation(record, shift, np.hypot(record.error_g, missing_g - missing_g[0]))

    def warnings(self, run: Runner) -> list[str]:
        found = run.get(self)
        error = found.error_g.max() * Hartree
        accuracy = self.search.parameters["accuracy"] * self.search.magnification
        if not accuracy < error < UNKNOWN:
            return []
        what = "levels near the Fermi level" if found.record.metal else "gaps"
        mixes = self.fixed_point and self.fixed_point.recipe.consistency is Consistency.QSGW
        return [
            f"The {what} are converged to {error:.3f} eV, not the {accuracy:g} eV asked for."
            + " In QSGW, more updated_bands may lower that." * bool(mixes)
        ]

    def _magnified(
        self, record: SearchRecord, before_g: Array, first_g: Array, last_g: Array
    ) -> SearchRecord:
        """With the limits of the fixed point's gaps, from those before GW and after one shot."""
        assert self.fixed_point is not None
        recipe = self.fixed_point.recipe
        growth_g = (last_g - before_g) / np.maximum(first_g - before_g, 1e-9)
        factor_g = np.clip(growth_g, 1, self.search.magnification)
        missing_g = factor_g * (record.gap_g - first_g)
        # Bands that still touch may come apart with that change, or may not.
        doubt_g = np.where(abs(last_g) < SAME_LEVEL, 1.0, _DOUBT)
        error_g = np.hypot(factor_g * record.error_g, doubt_g * missing_g)
        if recipe.consistency is Consistency.QSGW:
            setup = self.one_shot.setup
            error_g = np.hypot(error_g, window_error(last_g - before_g, recipe.stop, setup))
        return replace(
            record,
            gap_g=last_g + missing_g * (doubt_g < 1),
            error_g=np.hypot(error_g, self.fixed_point.tolerance),
        )
