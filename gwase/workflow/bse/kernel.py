"""The two kernels of the BSE, and the Hamiltonian that they make."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated

from gwase.bse.blocks import Blocks
from gwase.bse.equation import direct_kernel, pair_group
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.bse.kernels.exchange import ActingField, Exchange
from gwase.bse.kernels.protocol import DirectKernel
from gwase.bse.transitions.symmetry import PairSymmetry
from gwase.bse.transitions.window import TransitionWindow
from gwase.coulomb.bare import BareInteraction
from gwase.coulomb.geometry import Average
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.kpoints import Grid
from gwase.screening.w.interaction import ScreenedInteraction
from gwase.storage.keys import NotInKey
from gwase.workflow.bse.transitions import TransitionStage
from gwase.workflow.gw.screening import ScreeningStage
from gwase.workflow.stage import Holder, Runner, Specification, Stage, remembered


class Spin(StrEnum):
    """The total spin of the excitons of scalar states. Spinors always take `SINGLET`."""

    SINGLET = "singlet"
    TRIPLET = "triplet"


@dataclass(frozen=True, eq=False)
class KernelStage(Stage[DirectKernel]):
    """The direct kernel K_d, with pair densities fitted to a `tolerance`, or exact without one.

    It does not depend on the energies of the transitions, so its key has only the `digest` of their
    states.
    """

    holder = Holder.BSE
    folder_name = "kernel"
    static_screening: ScreeningStage
    average: Average
    digest: str
    nbands: int
    grid: Grid
    blocks: Blocks
    tolerance: float | None
    window: Annotated[TransitionStage, NotInKey("The digest stands for its states.")]
    screening: Annotated[ScreeningStage, NotInKey("Only its static part is used.")]
    on_patch: bool = False

    def group(self, window: TransitionWindow) -> Symmetry:
        """Return the operations that keep the points, their momentum and W."""
        if self.on_patch:
            return window.stars.symmetry
        return pair_group(window, self.screening.bands.sampling)

    def compute(self, run: Runner) -> DirectKernel:
        window = run.get(self.window)
        interaction = ScreenedInteraction.of(self.screening.static(run), self.average)
        patch = _symmetry(run, self) if self.on_patch else None
        return direct_kernel(
            window, interaction, self.blocks, self.tolerance, run.team, run.folder(self), patch
        )


@remembered(Holder.BSE)
def _exchange(run: Runner, beside: KernelStage, field: ActingField) -> Exchange:
    """The exchange kernel on the states of a direct kernel, within its cutoff."""
    window = run.get(beside.window)
    bare = BareInteraction(window.sampling, beside.average)
    return Exchange(window, bare, beside.screening.cutoff, field, run.team)


@remembered(Holder.BSE)
def _symmetry(run: Runner, beside: KernelStage) -> PairSymmetry:
    """The symmetry of the Hamiltonian on the states of a direct kernel."""
    window = run.get(beside.window)
    return PairSymmetry(window, beside.group(window), run.team)


@dataclass(frozen=True, eq=False)
class HamiltonianSettings(Specification):
    """All that specifies the electron-hole Hamiltonian, which `build` assembles.

    Without the `direct` kernel it gives the random-phase approximation with local fields.
    """

    kernel: KernelStage
    window: TransitionStage
    spin: Spin
    direct: bool
    field: ActingField = ActingField.WHOLE

    @property
    def inputs(self) -> Sequence[Specification]:
        return [self.window, self.kernel] if self.direct else [self.window]

    def build(self, run: Runner) -> PairHamiltonian:
        window = run.get(self.window)
        with run.team.stage("kernel"):
            direct = run.get(self.kernel) if self.direct else None
            singlet = self.spin is Spin.SINGLET
            exchange = _exchange(run, self.kernel, self.field) if singlet else None
        symmetry = _symmetry(run, self.kernel)
        return PairHamiltonian(window, direct, exchange, self.kernel.blocks, symmetry, run.team)
