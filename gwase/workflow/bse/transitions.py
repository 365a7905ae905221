"""The transitions of the BSE on a whole grid or a part of it, and how they couple to light."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse.cost import divided_step
from gwase.bse.optics.dipoles import Velocity, dipoles, longitudinal_dipoles
from gwase.bse.optics.sub_cells import SubCells
from gwase.bse.transitions.sources import GridSource
from gwase.bse.transitions.window import Pairing, TransitionWindow, require_a_gap
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.kpoints import Grid, Stars
from gwase.crystal.zone.sampling import Sampling
from gwase.inputs.setup import Setup
from gwase.sigma.edge_shift import NO_SHIFT, EdgeShift
from gwase.storage.keys import Rounded
from gwase.workflow.bse.fine_grid import FineStates, Role, fine_levels
from gwase.workflow.gw.corrections import GridCorrections
from gwase.workflow.gw.self_energy import SigmaSettings
from gwase.workflow.plan import require_memory
from gwase.workflow.stage import Holder, Kind, Origin, Runner, Specification, Stage, remembered

# Σ is too smooth in k to follow the states across a smaller mean-field gap than this. It is about
# the gap that the bands gain over the inverse range of the screened exchange.
_SOFTENING = 1.5 / Hartree


@dataclass(frozen=True)
class Selection:
    """Pairs of a `momentum`, at the k whose gap is within `depth` of the smallest, or at all k.

    They keep the symmetry that W has on the `coarse` grid.
    """

    momentum: Annotated[tuple[float, ...], Rounded(10)]
    depth: Annotated[float | None, Rounded(10)]
    coarse: Grid

    def group(self, setup: Setup, grid: Grid) -> Symmetry:
        """The group by which the points are reduced."""
        group = grid.subgroup(setup.sampling(self.coarse).group)
        return group.little_group(np.array(self.momentum)) if setup.reduce else group.trivial()


@dataclass(frozen=True)
class ChannelPairs:
    """The bands of each channel of a collinear magnet, and by how much a pair changes its spin."""

    valence: int
    conduction: int
    spin_change: int


@dataclass(frozen=True, eq=False)
class TransitionStage(Stage[TransitionWindow]):
    """The base of the stages that give the transitions of the BSE.

    `WindowStage` has states on a whole grid, and `PatchWindow` only where they are needed.
    """

    holder = Holder.BSE

    @property
    def slot(self) -> Hashable:
        return TransitionStage

    @property
    @abstractmethod
    def setup(self) -> Setup: ...

    @property
    @abstractmethod
    def sampling(self) -> Sampling: ...

    @property
    @abstractmethod
    def nbands(self) -> int:
        """The number of bands that are solved for."""

    def optical_dipoles(self, run: Runner, velocity: Velocity) -> Array:
        """Return ⟨c|r|v⟩ of the vertical transitions, as [t, Cartesian axis]."""
        if velocity is Velocity.COMMUTATOR:
            self.setup.require_velocity(np.eye(3), 'Set dipoles="momentum"')
        return dipoles(run.get(self), velocity, run.team)


@dataclass(frozen=True, eq=False)
class WindowStage(TransitionStage):
    """The transitions from the states of a whole grid: all vertical ones, or a `selection`.

    `levels` is the Σ that corrects the energies, or a scissor in eV.
    """

    states: FineStates
    levels: SigmaSettings | float
    valence: int
    conduction: int
    selection: Selection | None = None
    # In a collinear magnet, the pairs among those bands, which then count both channels.
    pairs: ChannelPairs | None = None
    shift: EdgeShift = NO_SHIFT

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [GridCorrections]

    @property
    def setup(self) -> Setup:
        return self.states.dft.setup

    @property
    def sampling(self) -> Sampling:
        return self.states.sampling

    @property
    def nbands(self) -> int:
        return self.states.nbands

    @property
    def inputs(self) -> Sequence[Specification]:
        return [*super().inputs, self._electrons]

    def warnings(self, run: Runner) -> list[str]:
        return [
            x for states in (self.states, self._electrons) for x in self._levels(run, states)[1]
        ]

    def compute(self, run: Runner) -> TransitionWindow:
        holes = self._levels(run, self.states)[0]
        electrons = self._levels(run, self._electrons)[0]
        pairs = self.pairs or ChannelPairs(self.valence, self.conduction, 0)
        pairing = Pairing(
            holes, electrons, pairs.valence, pairs.conduction, self._momentum, pairs.spin_change
        )
        if self.selection is None:
            window = TransitionWindow(self.sampling, holes.stars, pairing)
        else:
            window = self._selected(self.selection, pairing)
        if window.widened:
            reason = " and hold the partly filled bands" * holes.occupations.metal
            run.team.log.info(
                f"  the band window is widened at {window.widened} of {len(window.point_ki)} "
                f"k-points, to cut no multiplet{reason}"
            )
        return window

    def _selected(self, selection: Selection, pairing: Pairing) -> TransitionWindow:
        sampling = self.sampling
        group = selection.group(self.setup, sampling.grid)
        window = TransitionWindow(sampling, Stars(sampling.points, group), pairing)
        require_a_gap(window.gap_k)
        inside_k = window.gap_k <= window.gap_k.min() + (selection.depth or np.inf)
        if inside_k.all():
            return window
        return TransitionWindow(sampling, Stars(sampling.points[inside_k], group), pairing)

    @property
    def _momentum(self) -> Array:
        return np.zeros(3) if self.selection is None else np.array(self.selection.momentum)

    def _levels(self, run: Runner, states: FineStates) -> tuple[GridSource, list[str]]:
        return fine_levels(run, states, self.levels, (self.valence, self.conduction), self.shift)

    @property
    def _electrons(self) -> FineStates:
        grid = self.states.grid
        if grid.transfers.index(self._momentum) >= 0:
            return self.states
        moved = Grid(grid.size, tuple(((grid.shift + self._momentum * grid.size) % 1).tolist()))
        return replace(self.states, grid=moved, reusable=None, role=Role.ELECTRONS)


@remembered(Holder.BSE)
def transition_dipoles(run: Runner, stage: TransitionStage, velocity: Velocity) -> Array:
    """Return ⟨c|r|v⟩ as [t, Cartesian axis], or at a finite momentum its longitudinal analogue."""
    window = run.get(stage)
    with run.team.stage("dipoles"):
        if window.momentum.any():
            return longitudinal_dipoles(window, run.team)
        return stage.optical_dipoles(run, velocity)


@dataclass(frozen=True, eq=False)
class DividedCells(Stage[SubCells]):
    """The transitions between the points of a whole grid, from k·p theory in parts of each cell."""

    holder = Holder.BSE
    window: WindowStage
    velocity: Velocity

    def compute(self, run: Runner) -> SubCells:
        window = run.get(self.window)
        from_gw = (
            isinstance(self.window.levels, SigmaSettings) or self.origin is not Origin.MEAN_FIELD
        )
        softening = _SOFTENING if from_gw else 0.0
        with run.team.stage("dipoles"):
            parts = SubCells(window, self.velocity, softening, run.team)
        require_memory([divided_step(len(parts))], run.team)
        return parts
