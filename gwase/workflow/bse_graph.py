"""The stages of the BSE for one set of resolved settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gwase.bse.blocks import Blocks
from gwase.bse.cost import PairProblem, prefers_dense_solver, prefers_exact_kernel
from gwase.bse.dipoles import Velocity
from gwase.crystal.kpoints import Grid
from gwase.errors import GwaseError
from gwase.inputs.setup import Setup
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.workflow.gw_graph import GWGraph
from gwase.workflow.plan import require_memory
from gwase.workflow.stage import Runner
from gwase.workflow.stages.excitons import ExcitonTable, Recursions, Solver
from gwase.workflow.stages.kernel import DirectKernel, Hamiltonian, Spin
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.window import Dipoles, FineStates, WindowStage, spare_bands


@dataclass(frozen=True, eq=False)
class BSEGraph:
    """Stages whose settings depend on an earlier output take the runner."""

    gw: GWGraph
    parameters: Mapping[str, Any]
    grid: Grid

    def __post_init__(self) -> None:
        filled = self.setup.filling.bands
        if self.valence > filled:
            raise GwaseError(
                f"valence = {self.valence}, but only {filled} bands are occupied. Lower it."
            )
        if self.spin is Spin.TRIPLET and self.setup.spinors == 2:
            raise GwaseError(
                'spin="triplet" needs soc=False. With spinors, see the singlet_weights of the '
                "excitons."
            )

    @property
    def setup(self) -> Setup:
        return self.gw.dft.setup

    @property
    def valence(self) -> int:
        per_spin = max(3, 3 * len(self.setup.crystal.symbols) // 2)
        return self.parameters["valence"] or min(
            self.setup.filling.bands, self.setup.spinors * per_spin
        )

    @property
    def conduction(self) -> int:
        per_spin = max(4, 2 * len(self.setup.crystal.symbols))
        return self.parameters["conduction"] or self.setup.spinors * per_spin

    @property
    def spin(self) -> Spin:
        return Spin(self.parameters["spin"])

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.parameters["tda"])

    @cached_property
    def exact(self) -> bool:
        """Whether the direct kernel is the exact one."""
        if self.parameters["kernel"] != "auto":
            return self.parameters["kernel"] == "exact"
        return prefers_exact_kernel(self.grid, self.gw.basis.grid, self.valence * self.conduction)

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords with the values that were chosen, for people."""
        return {
            **self.parameters,
            "valence": self.valence,
            "conduction": self.conduction,
            "kpts": self.grid.as_keyword(),
            "kernel": "exact" if self.exact else "factorized",
        }

    def window(self, run: Runner) -> WindowStage:
        gw = self.gw
        scissor = self.parameters["scissor"]
        metal = run.get(Survey(gw.dft)).metal
        needed = self.setup.filling.bands + self.conduction
        count = needed + spare_bands(self.setup, metal, scissor is not None)
        gw_bands = gw.screening.bands
        same_states = self.grid == gw_bands.grid and gw_bands.spinors == self.setup.spinors
        states = FineStates(
            dft=gw.dft,
            grid=self.grid,
            nbands=count if metal else max(needed, min(count, gw.basis.nbands)),
            precision=gw.precision,
            chosen_by=gw.chosen_by,
            reusable=gw_bands if same_states else None,
            check_later_stages=self.require_memory,
        )
        levels = gw.sigma if scissor is None else scissor
        return WindowStage(states, levels, self.valence, self.conduction)

    def dipoles(self, run: Runner) -> Dipoles:
        return Dipoles(self.window(run), Velocity(self.parameters["dipoles"]))

    def hamiltonian(self, run: Runner) -> Hamiltonian:
        window = self.window(run)
        kernel = DirectKernel(
            static_screening=self.gw.screening.static_part,
            average=self.gw.sigma.average,
            digest=run.get(window).window.digest,
            nbands=window.states.nbands,
            grid=self.grid,
            blocks=self.blocks,
            tolerance=None if self.exact else self.parameters["kernel_tolerance"],
            window=window,
            screening=self.gw.screening,
        )
        return Hamiltonian(kernel, window, self.spin, self.parameters["direct"])

    def solver(self, run: Runner, count: int | None) -> Solver:
        """For the lowest `count` excitons, or for a spectrum."""
        size = len(run.get(self.window(run)).window)
        if self.parameters["solver"] == "auto":
            dense = prefers_dense_solver(size, count, self.blocks, self.exact)
        else:  # an iteration needs room for a few times as many vectors as it finds
            dense = self.parameters["solver"] == "dense" or (count or 0) > size // 3
        return Solver.DENSE if dense else Solver.ITERATIVE

    def excitons(self, run: Runner, count: int) -> ExcitonTable:
        return ExcitonTable(self.hamiltonian(run), self.solver(run, count))

    def recursions(self, run: Runner) -> Recursions:
        return Recursions(self.hamiltonian(run), Velocity(self.parameters["dipoles"]))

    def steps(self, team: Team) -> list[Step]:
        problem = PairProblem(
            sizes=self.setup.sizes,
            grid=self.grid,
            irreducible=len(self.setup.orbits(self.grid.points)),
            valence=self.valence,
            conduction=self.conduction,
            cutoff=self.gw.basis.cutoff,
            blocks=self.blocks,
            team=team,
        )
        states = [] if self.grid == self.gw.basis.grid else [problem.states_step()]
        return [*states, *(problem.exact_steps() if self.exact else problem.factorized_steps())]

    def require_memory(self, team: Team) -> None:
        require_memory([*self.gw.steps(team), *self.steps(team)], team)
