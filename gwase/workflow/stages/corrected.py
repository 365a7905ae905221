"""Mean fields that are built on another one by a static correction, and so share its states."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Annotated

from gwase.arrays import Array, Precision
from gwase.electrons.corrected import CorrectedField
from gwase.electrons.held_states import HeldStates
from gwase.sigma.levels import Levels
from gwase.storage.keys import NotInKey, Rounded
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage
from gwase.workflow.stages.mean_field import MeanFieldStage, StartingPoint
from gwase.workflow.stages.points import PointStates


@dataclass(frozen=True, eq=False)
class CorrectedPoint(StartingPoint):
    mean_field: CorrectedField
    levels_p: list[Levels]  # of the window, at the irreducible points of the grid


@dataclass(frozen=True, eq=False)
class CorrectedStage(MeanFieldStage):
    holder = Holder.GW
    start: Annotated[MeanFieldStage, NotInKey("Its key is that of the setup.")]

    @abstractmethod
    def compute(self, run: Runner) -> CorrectedPoint: ...

    def field(self, run: Runner) -> CorrectedField:
        return self.point(run).mean_field

    def point(self, run: Runner) -> CorrectedPoint:
        found = run.get(self)
        assert isinstance(found, CorrectedPoint)
        return found


@dataclass(frozen=True, eq=False)
class WindowStates(Stage[list[HeldStates]]):
    """The mean-field states up to the top of a window, on all ranks. Sums need them less precise.

    A calculator holds one set for each `use`.
    """

    holder = Holder.GW
    dft: MeanFieldStage
    stop: int
    point_pi: Annotated[Array, Rounded(12)]
    precision: Precision
    use: Annotated[Hashable, NotInKey("It only names the slot.")]

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PointStates]

    @property
    def slot(self) -> Hashable:
        return type(self), self.use

    @property
    def inputs(self) -> Sequence[Specification]:
        return [self.dft]

    def compute(self, run: Runner) -> list[HeldStates]:
        lowest = PointStates(self.dft, self.stop, self.dft.setup.spinors)
        found_p = lowest.map(run, lambda x: x.astype(self.precision.dtype), self.point_pi)
        return [HeldStates(states, run.team.kept) for states in found_p]
