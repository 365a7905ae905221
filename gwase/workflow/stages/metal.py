"""Whether a crystal that was given no smearing needs one."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from gwase.dft.crossing import BandsOverlap, LevelsCross
from gwase.storage.checkpoint import Piece
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage
from gwase.workflow.stages.density_grid import DensityGrid
from gwase.workflow.stages.mean_field import KohnShamStage
from gwase.workflow.stages.points import Survey


@dataclass(frozen=True, eq=False)
class NeedsSmearing(Stage[bool]):
    """True if filling the lowest bands fails: they overlap the next ones, or never settle.

    With `surveyed`, the special points of the zone are looked at too, since a grid can step over a
    Fermi surface.
    """

    holder = Holder.DFT
    folder_name = "metal"

    ground_state: KohnShamStage | DensityGrid
    surveyed: bool

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Survey]

    @property
    def slot(self) -> Hashable:
        return type(self), self.surveyed

    @property
    def inputs(self) -> Sequence[Specification]:
        return []

    def compute(self, run: Runner) -> bool:
        return bool(run.folder(self).shared("verdict", lambda: self._try(run), run.team)["metal"])

    def _try(self, run: Runner) -> Piece:
        stage = self.ground_state
        try:
            chosen = run.get(stage) if isinstance(stage, DensityGrid) else stage
            run.get(chosen)
            if self.surveyed:
                run.get(Survey(chosen))
        except (BandsOverlap, LevelsCross):
            run.team.log.info("  the filled bands overlap the empty ones, so they get a smearing")
            return {"metal": np.array(True)}
        return {"metal": np.array(False)}
