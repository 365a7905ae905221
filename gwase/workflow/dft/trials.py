"""The stages by which the ground state chooses what the user has left open."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from gwase.arrays import Array
from gwase.convergence.ground_state.grid import for_small_gaps
from gwase.convergence.ground_state.moments import stable_moments
from gwase.convergence.ground_state.orbital_order import insulating_order
from gwase.dft.scf.crossing import BandsOverlap, LevelsCross
from gwase.electrons.occupations import has_small_gap
from gwase.errors import ConvergenceError, GwaseError
from gwase.storage.checkpoint import Piece
from gwase.tabulation import point_text
from gwase.workflow.dft.mean_field import KohnShamStage
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage

_DOUBT = 0.1  # the share by which a gap may yet change in an iteration that has not ended


class _TooCoarse(GwaseError):
    """Ends the iteration on a grid that will not do. It holds the points with a small gap."""


@dataclass(frozen=True, eq=False)
class DensityGrid(Stage[KohnShamStage]):
    """Chooses the k-grid of the density: that which the cell suggests, or finer for a small gap.

    Its output is the stage of the ground state on that grid.
    """

    holder = Holder.DFT
    folder_name = "grid"

    first: KohnShamStage

    @property
    def inputs(self) -> Sequence[Specification]:
        return []

    def compute(self, run: Runner) -> KohnShamStage:
        piece = run.folder(self).shared("small-gaps", lambda: self._small_gaps(run), run.team)
        point_ki = piece["point_ki"]
        finer = for_small_gaps(self.first.setup, point_ki)
        if finer is self.first.setup:
            return self.first
        k = point_text(point_ki[0])
        run.team.log.info(f"  the gap at k = {k} is small, so the grid is raised to {finer.grid}")
        return replace(self.first, setup=finer)

    def _small_gaps(self, run: Runner) -> Piece:
        stars = self.first.setup.stars
        try:
            ground_state = run.get(replace(self.first, check=self._give_up_early)).ground_state
        except LevelsCross as crossing:
            return {"point_ki": stars.point_ki[stars.star_k == crossing.point]}
        except _TooCoarse as verdict:
            return {"point_ki": verdict.args[0]}
        assert ground_state is not None
        return {"point_ki": self._with_small_gaps(ground_state.energy_pn, 1.0)}

    def _give_up_early(self, energy_pn: Array) -> None:
        """End the iteration on the first grid as soon as it is clear that another must follow."""
        setup = self.first.setup
        surely_ki, maybe_ki = (self._with_small_gaps(energy_pn, 1 + x) for x in (-_DOUBT, _DOUBT))
        filled = setup.filling.bands
        has_a_gap = energy_pn[:, filled].min() > energy_pn[:, filled - 1].max()
        if (
            has_a_gap
            and len(surely_ki) == len(maybe_ki)
            and for_small_gaps(setup, surely_ki) is not setup
        ):
            raise _TooCoarse(surely_ki)

    def _with_small_gaps(self, energy_pn: Array, factor: float) -> Array:
        setup = self.first.setup
        spacing = factor * setup.sampling(setup.grid).spacing
        small_p = has_small_gap(energy_pn, setup.filling.bands, spacing)
        return setup.stars.point_ki[small_p[setup.stars.star_k]]


class Question(Enum):
    """What a `GroundStateTrial` finds out."""

    IS_A_METAL = "metal"  # whether the lowest bands overlap the next ones, or never settle
    IS_A_METAL_ANYWHERE = "metal anywhere"  # also at the special points, which a grid can miss
    ORBITAL_ORDER = "orbital order"
    STABLE_MOMENTS = "moments"


@dataclass(frozen=True, eq=False)
class GroundStateTrial(Stage[Array]):
    """The answer to a question about a ground state that takes trial calculations.

    It is a truth value, the Hubbard occupations of an ordered state, or the stable moments.
    """

    holder = Holder.DFT
    folder_name = "trial"

    ground_state: KohnShamStage | DensityGrid
    question: Question

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Metallicity]

    @property
    def slot(self) -> Hashable:
        return super().slot, self.question

    @property
    def inputs(self) -> Sequence[Specification]:
        return []

    def compute(self, run: Runner) -> Array:
        piece = run.folder(self).shared("answer", lambda: {"answer": self._answer(run)}, run.team)
        return piece["answer"]

    def _answer(self, run: Runner) -> Array:
        stage = self.ground_state
        if self.question in (Question.IS_A_METAL, Question.IS_A_METAL_ANYWHERE):
            return np.array(self._is_a_metal(run))
        assert isinstance(stage, KohnShamStage)
        if self.question is Question.STABLE_MOMENTS:
            return stable_moments(stage.setup, lambda: run.get(stage), run.team)
        try:
            start = run.get(stage)
        except (BandsOverlap, ConvergenceError):
            start = None
        return insulating_order(stage.setup, start, stage.iterations, run.team)

    def _is_a_metal(self, run: Runner) -> bool:
        stage = self.ground_state
        try:
            chosen = run.get(stage) if isinstance(stage, DensityGrid) else stage
            run.get(chosen)
            if self.question is Question.IS_A_METAL_ANYWHERE:
                run.get(Metallicity(chosen))
        except (BandsOverlap, LevelsCross):
            run.team.log.info("  the filled bands overlap the empty ones, so they get a smearing")
            return True
        return False
