"""The solutions of the BSE: the lowest excitons, and the recursions that give spectra."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Annotated

import numpy as np

from gwase.arrays import Array
from gwase.bse import solvers
from gwase.bse.cost import excitons_step
from gwase.bse.dipoles import Velocity
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.bse.lanczos import Chain
from gwase.bse.solutions import SOLUTIONS, Solutions
from gwase.bse.sub_cells import DividedHamiltonian
from gwase.bse.valleys import Valley
from gwase.storage.checkpoint import Piece
from gwase.storage.keys import IfSet, Inline, Named, point_name
from gwase.workflow.plan import require_memory
from gwase.workflow.stage import Holder, Runner, Stage
from gwase.workflow.stages.kernel import Hamiltonian
from gwase.workflow.stages.window import Dipoles, DividedCells


class Solver(Enum):
    DENSE = True
    ITERATIVE = False


@dataclass(frozen=True, eq=False)
class ExcitonTable(Stage[list[Solutions]]):
    """Holds the longest list of solutions that is known so far."""

    holder = Holder.BSE
    folder_name = "excitons"
    hamiltonian: Annotated[Hamiltonian, Inline()]
    solver: Annotated[Solver, Named("dense")]

    @property
    def revision(self) -> int:
        """1: the solutions come in whole multiplets."""
        return 1

    def compute(self, run: Runner) -> list[Solutions]:
        return []

    def lowest(self, run: Runner, count: int) -> Solutions:
        """At least so many, in whole multiplets."""
        known = run.get(self)
        if not known or len(known[0].energy_s) < count:
            known.clear()
            piece = run.folder(self).shared(
                f"lowest-{count}", lambda: self._solve(run, count), run.team
            )
            known.append(SOLUTIONS.decode(piece))
        return known[0].lowest(count)

    def _solve(self, run: Runner, count: int) -> Piece:
        team = run.team
        dense = self.solver is Solver.DENSE
        size = len(run.get(self.hamiltonian.window))
        require_memory([excitons_step(size, count, self.hamiltonian.kernel.blocks, dense)], team)
        hamiltonian = self.hamiltonian.build(run)
        team.log.info(f"Excitons: the lowest {count} of {size}, {self.solver.name.lower()}")
        with team.stage("excitons"):
            return SOLUTIONS.encode(
                (solvers.dense if dense else solvers.iterative)(hamiltonian, count)
            )


@dataclass(frozen=True, eq=False)
class Recursions(Stage[dict[str, Chain]]):
    """Holds the Lanczos chains that were begun so far, by the names of their directions."""

    holder = Holder.BSE
    folder_name = "lanczos"
    hamiltonian: Annotated[Hamiltonian, Inline()]
    velocity: Annotated[Velocity, Named("dipoles")]
    parts: Annotated[DividedCells | None, IfSet()] = None

    @property
    def revision(self) -> int:
        """1: the exchange kernel has the right v where the grid's cell lacks some symmetry."""
        sampling = self.hamiltonian.window.sampling
        return int(len(sampling.group) < len(sampling.symmetry))

    def compute(self, run: Runner) -> dict[str, Chain]:
        return {}

    def along(self, run: Runner, unit_c: Array) -> Chain:
        def start() -> Array:
            if self.parts is None:
                return self._dipoles(run) @ unit_c
            return run.get(self.parts).dipoles(unit_c)

        return self._chain(run, point_name(unit_c), start)

    def in_valley(self, run: Runner, unit_c: Array, valley: Valley) -> list[Chain]:
        """Those whose spectra add up to that of a valley."""
        window = run.get(self.hamiltonian.window)
        name = point_name(np.array([unit_c.real, unit_c.imag, valley.k]))
        starts = valley.starts(window, self._dipoles(run), unit_c)
        return [self._chain(run, f"{name}-{x}", start.copy) for x, start in enumerate(starts)]

    def _dipoles(self, run: Runner) -> Array:
        return run.get(Dipoles(self.hamiltonian.window, self.velocity))

    def _operator(self, run: Runner) -> PairHamiltonian | DividedHamiltonian:
        plain = self.hamiltonian.build(run)
        return plain if self.parts is None else DividedHamiltonian(plain, run.get(self.parts))

    def _chain(self, run: Runner, name: str, start: Callable[[], Array]) -> Chain:
        chains = run.get(self)
        if name not in chains:
            chains[name] = Chain(
                lambda: self._operator(run),
                start(),
                self.hamiltonian.kernel.blocks,
                run.team,
                run.folder(self),
                name,
            )
        return chains[name]
