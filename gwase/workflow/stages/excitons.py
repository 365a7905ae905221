"""The solutions of the BSE: the lowest excitons, and the recursions that give spectra."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from gwase.arrays import Array
from gwase.bse import solvers
from gwase.bse.cost import excitons_step
from gwase.bse.dipoles import Velocity
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.bse.lanczos import Chain
from gwase.bse.solutions import Solutions
from gwase.bse.sub_cells import DividedHamiltonian
from gwase.bse.valleys import Valley
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.storage.keys import point_name
from gwase.workflow.plan import require_memory
from gwase.workflow.stage import Holder, Kind, Runner, Stage
from gwase.workflow.stages.kernel import Hamiltonian
from gwase.workflow.stages.window import Dipoles, DividedCells


class Solver(Enum):
    DENSE = "dense"
    ITERATIVE = "iterative"


@dataclass(frozen=True, eq=False)
class ExcitonTable(Stage[list[Solutions]]):
    """Holds the longest list of solutions that is known so far."""

    holder = Holder.BSE
    folder_name = "excitons"
    hamiltonian: Hamiltonian
    solver: Solver

    def compute(self, run: Runner) -> list[Solutions]:
        return []

    def lowest(self, run: Runner, count: int) -> Solutions:
        """At least so many, in whole multiplets."""
        run = run.within(self)
        known = run.get(self)
        if not known or len(known[0].energy_s) < count:
            known.clear()
            piece = run.folder(self).shared(
                f"lowest-{count}", lambda: self._solve(run, count), run.team
            )
            known.append(decode(Solutions, piece))
        return known[0].lowest(count)

    def _solve(self, run: Runner, count: int) -> Piece:
        team = run.team
        dense = self.solver is Solver.DENSE
        size = len(run.get(self.hamiltonian.window))
        require_memory([excitons_step(size, count, self.hamiltonian.kernel.blocks, dense)], team)
        hamiltonian = self.hamiltonian.build(run)
        team.log.info(f"Excitons: the lowest {count} of {size}, {self.solver.value}")
        with team.stage("excitons"):
            return encode((solvers.dense if dense else solvers.iterative)(hamiltonian, count))


@dataclass(frozen=True, eq=False)
class Recursions(Stage[dict[str, Chain]]):
    """Holds the Lanczos chains that were begun so far, by the names of their directions."""

    holder = Holder.BSE
    folder_name = "lanczos"
    hamiltonian: Hamiltonian
    velocity: Velocity
    parts: DividedCells | None = None

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Dipoles]

    def compute(self, run: Runner) -> dict[str, Chain]:
        return {}

    def along(self, run: Runner, unit_c: Array) -> Chain:
        run = run.within(self)

        def start() -> Array:
            if self.parts is None:
                return self._dipoles(run) @ unit_c
            return run.get(self.parts).dipoles(unit_c)

        return self._chain(run, point_name(unit_c), start)

    def in_valley(self, run: Runner, unit_c: Array, valley: Valley) -> list[Chain]:
        """Those whose spectra add up to that of a valley."""
        run = run.within(self)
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
