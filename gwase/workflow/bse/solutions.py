"""The solutions of the BSE: the lowest excitons, and the recursions that give spectra."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from gwase.arrays import Array
from gwase.bse.cost import excitons_step
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.bse.optics.dipoles import Velocity
from gwase.bse.optics.sub_cells import DividedHamiltonian
from gwase.bse.solvers import lowest
from gwase.bse.solvers.lanczos import Chain
from gwase.bse.solvers.lowest import Solver
from gwase.bse.solvers.solutions import Solutions
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.workflow.bse.kernel import HamiltonianSettings
from gwase.workflow.bse.transitions import DividedCells
from gwase.workflow.plan import require_memory
from gwase.workflow.stage import Holder, Runner, Specification


@dataclass(frozen=True, eq=False)
class ExcitonTable(Specification):
    """The lowest excitons of one Hamiltonian, computed as they are asked for.

    Its pieces are lists of the lowest solutions, of which the longest is kept in memory.
    """

    holder = Holder.BSE
    folder_name = "excitons"
    hamiltonian: HamiltonianSettings
    solver: Solver

    def lowest(self, run: Runner, count: int) -> Solutions:
        """Return at least the lowest `count` excitons, in whole multiplets."""
        run = run.within(self)
        known = run.table(self)
        if not known or len(known["longest"].energy_s) < count:
            known.clear()
            solve = partial(self._solve, run, count)
            known["longest"] = decode(
                Solutions, run.folder(self).shared(f"lowest-{count}", solve, run.team)
            )
        return known["longest"].lowest(count)

    def _solve(self, run: Runner, count: int) -> Piece:
        team = run.team
        dense = self.solver is Solver.DENSE
        size = len(run.get(self.hamiltonian.window))
        require_memory([excitons_step(size, count, self.hamiltonian.kernel.blocks, dense)], team)
        hamiltonian = self.hamiltonian.build(run)
        team.log.info(f"Excitons: the lowest {count} of {size}, {self.solver.value}")
        with team.stage("excitons"):
            return encode((lowest.dense if dense else lowest.iterative)(hamiltonian, count))


@dataclass(frozen=True, eq=False)
class Recursions(Specification):
    """The Lanczos recursions of one Hamiltonian, which give its spectra.

    Its pieces are the chains that were begun so far, by the names of their start vectors.
    """

    holder = Holder.BSE
    folder_name = "lanczos"
    hamiltonian: HamiltonianSettings
    velocity: Velocity
    parts: DividedCells | None = None

    def _operator(self, run: Runner) -> PairHamiltonian | DividedHamiltonian:
        plain = self.hamiltonian.build(run)
        return plain if self.parts is None else DividedHamiltonian(plain, run.get(self.parts))

    def chain(self, run: Runner, name: str, start: Callable[[], Array]) -> Chain:
        """Return the chain of this name, which is resumed, or else begun from `start()`."""
        run = run.within(self)
        chains = run.table(self)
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
