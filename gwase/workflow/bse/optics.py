"""What is observed of the BSE's solutions on one sampling: its spectrum, and an exciton's shape."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from gwase.arrays import Array
from gwase.bse import analysis
from gwase.bse.optics.absorption import Absorber, Absorption, Light, sampling_warnings
from gwase.bse.solvers.lanczos import Chain
from gwase.bse.solvers.lowest import Solver
from gwase.bse.solvers.solutions import Solutions
from gwase.bse.transitions.sources import GridSource
from gwase.bse.transitions.window import VALENCE, TransitionWindow
from gwase.crystal.multiplets import multiplets
from gwase.crystal.symmetry.magnetic_group import gyration_axes
from gwase.crystal.symmetry.tensors import symmetrized_tensor
from gwase.errors import GwaseError
from gwase.workflow.bse.graph import BSEGraph
from gwase.workflow.bse.kernel import Spin
from gwase.workflow.bse.solutions import Recursions
from gwase.workflow.bse.transitions import DividedCells
from gwase.workflow.dft.carriers import carriers_of
from gwase.workflow.stage import Runner


@dataclass(frozen=True, eq=False)
class Optics:
    """The optical results of the BSE on one sampling.

    It serves `Absorber` as the `Interacting` Hamiltonian.
    """

    graph: BSEGraph
    run: Runner
    parts: DividedCells | None = None  # set if the spectrum is integrated over the cells

    @classmethod
    def of(cls, graph: BSEGraph, run: Runner, light: Light) -> "Optics":
        return cls(graph, run, graph.parts(run, light.integrate))

    @property
    def window(self) -> TransitionWindow:
        return self.run.get(self.graph.window(self.run))

    def absorption(self, light: Light) -> Absorption:
        """Return the oscillators of a spectrum, with its warnings and any free carriers."""
        graph, run, window = self.graph, self.run, self.window
        setup = graph.setup
        dipole_ta = graph.dipoles(run)
        bright_ta = dipole_ta * (graph.spin is Spin.SINGLET)  # light does not couple to triplets
        parts = run.get(self.parts) if self.parts and bright_ta.any() else None
        symmetry = (setup.point_group, gyration_axes(setup.space_group))
        found = Absorber(window, bright_ta, parts, self, graph.blocks, *symmetry, run.team)(light)
        found = replace(found, integrated=self.parts is not None and light.valley is None)

        source = graph.window(run) if found.solver is None else graph.hamiltonian(run)
        found = replace(
            found, warnings=(*run.warnings(source), *sampling_warnings(found, dipole_ta))
        )
        holes = window.sources[VALENCE]
        if isinstance(holes, GridSource) and (
            carriers := carriers_of(run, graph.field, holes.bands, window.sampling)
        ):
            return replace(
                found, plasma_cc=symmetrized_tensor(carriers.plasma_cc, setup.point_group)
            )
        return found

    def all_excitons(self) -> Solutions | None:
        if self.graph.solver(self.run, None) is not Solver.DENSE:
            return None
        size = len(self.window)
        return self.graph.excitons(self.run, size).lowest(self.run, size)

    def chain(self, name: str, start: Callable[[], Array]) -> Chain:
        return self._recursions.chain(self.run, name, start)

    def rotations(self) -> Array:
        return self._recursions.hamiltonian.kernel.group(self.window).rotations

    def electron_density(self, index: int, hole: Array, cells: Array) -> Array:
        """Return the electron's density around a hole, in arbitrary units.

        It is summed over the multiplet of the exciton `index`.
        """
        window = self.window
        if (cells > window.grid.size).any() or index >= len(window):
            raise GwaseError(
                f"The {window.grid} grid holds {len(window)} excitons, which repeat after that "
                "many cells. Ask for less."
            )
        found = self.graph.excitons(self.run, index + 1).lowest(self.run, index + 1)
        labels = multiplets(found.energy_s)
        members_ts = found.forward_ts[:, labels == labels[index]]
        return analysis.electron_density(window, members_ts, hole, cells, self.run.team)

    @cached_property
    def _recursions(self) -> Recursions:
        return self.graph.recursions(self.run, self.parts)
