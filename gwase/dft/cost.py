"""The cost of the ground state and of the states at one k-point. See `parallel/cost.py`."""

from dataclasses import dataclass

import numpy as np

from gwase.crystal.cell import Crystal
from gwase.dft.augmented import long_waves
from gwase.dft.eigensolver import block_size, is_dense
from gwase.dft.hamiltonian import product_box
from gwase.parallel.cost import Step
from gwase.parallel.team import Team

# Bytes for each coefficient of a block of states: the block, its image, residuals and directions.
SOLVER_BYTES = 110
_SCF_SOLVER_BYTES = 300  # in the ground state, where all of it is in double precision
_SCF_KEPT_BYTES = 32  # for the states that the ground state keeps between iterations
_DENSE_BYTES = 32  # for each element of a dense Hamiltonian, with the eigensolver's work space
# The density has 8 times the plane waves of a state. For each, the mixer's history and the fields
# of exchange and correlation are about 40 complex numbers, and the atoms' shapes 1000 bytes.
_FIELD_BYTES = 8 * (16 * 40 + 1000)
_DENSITY_FILE_BYTES = 260  # per plane wave of a state: two stored densities

_PROJECTORS_PER_ATOM = 25  # typical of s, p and d channels with two or three projectors each
_SHORT_WAVES_PER_ATOM = 100  # the combinations that the augmented basis grows to
_AUGMENTED_STEPS = 4
_SCF_SOLVER_STEPS = 45  # of the block solver, over all iterations of the density
# Calibrated: diagonalising a matrix of order n costs this times n³, by the number of spinors.
_DIAGONALIZATION = {1: 11, 2: 26}
_REAL_SHARE = 0.3  # of that, where inversion makes the matrix real
# Calibrated: the work that the interpreter's own time amounts to.
_STEP_OVERHEAD = 1e8
_DIAGONALIZATION_OVERHEAD = 1e9
_SCF_OVERHEAD = 7e10


@dataclass(frozen=True, eq=False)
class Sizes:
    """All that the cost models know about a mean field."""

    crystal: Crystal
    cutoff: float
    spinors: int
    filled: int
    has_inversion: bool
    has_hamiltonian: bool  # otherwise its states are read from files

    @property
    def waves(self) -> float:
        return self.crystal.sphere_size(self.cutoff)

    @property
    def order(self) -> float:
        """Of the Hamiltonian."""
        return self.waves * self.spinors

    @property
    def atoms(self) -> int:
        return len(self.crystal.symbols)


def solver_cost(sizes: Sizes, count: int) -> tuple[float, float]:
    """Bytes and work for the lowest states at one k-point."""
    if not sizes.has_hamiltonian:
        return 0.0, 0.0
    block = block_size(count + 2 * sizes.spinors + 1, int(sizes.order) + 1)
    # Both solvers diagonalise a scalar matrix, and end with about one step of the block solver.
    if is_dense(int(sizes.order), block, sizes.spinors, sizes.has_inversion):
        matrix_order = sizes.waves
        steps = 1
        finish = 1.2 * _block_step(sizes, block)
    else:
        matrix_order = long_waves(block / sizes.spinors) + _SHORT_WAVES_PER_ATOM * sizes.atoms
        steps = _AUGMENTED_STEPS
        finish = 0.8 * _block_step(sizes, block) + 5 * steps * block * _operator(sizes)
    cubic = _DIAGONALIZATION[sizes.spinors] * (_REAL_SHARE if sizes.has_inversion else 1)
    memory = _DENSE_BYTES * matrix_order**2 + SOLVER_BYTES * sizes.order * block
    return memory, steps * (cubic * matrix_order**3 + _DIAGONALIZATION_OVERHEAD) + finish


def ground_state_step(sizes: Sizes, points: int, count: int, team: Team) -> Step:
    """For `count` bands at so many irreducible points."""
    block = block_size(count, int(sizes.order) + 1)
    solving = min(team.threads, points) * _SCF_SOLVER_BYTES
    kept = np.ceil(points / team.comm.size) * _SCF_KEPT_BYTES
    work = _SCF_SOLVER_STEPS * max(points, team.workers) * _block_step(sizes, block)
    return Step(
        name="ground state",
        sizes=f"{points} k-points, {sizes.waves:.0f} plane waves, {sizes.filled} bands",
        memory=(solving + kept) * sizes.order * block + _FIELD_BYTES * sizes.waves,
        stored=_DENSITY_FILE_BYTES * sizes.waves,
        work=work + _SCF_OVERHEAD * team.workers,
        cure="{third:.0%} of this ecut, or more ranks with fewer threads",
    )


def states_step(sizes: Sizes, points: int, count: int, item: int, team: Team) -> Step:
    """For the bands of GW, with `item` bytes for each coefficient."""
    memory, work = solver_cost(sizes, count)
    return Step(
        name="states",
        sizes=f"{count} bands at {points} k-points",
        memory=min(team.threads, points) * memory,
        stored=points * sizes.order * count * item,
        work=work * max(points, team.workers),
        cure="{linear:.0%} of nbands with {third:.0%} of ecut, or fewer threads",
    )


def _operator(sizes: Sizes) -> float:
    """The work of applying the Hamiltonian to one state."""
    as_matrix = 8 * sizes.waves**2
    # There and back along three axes, each a real matrix on a partly filled box.
    by_transforms = 14 * product_box(sizes.crystal, sizes.cutoff).points ** (4 / 3)
    projectors = 2 * 8 * sizes.waves * _PROJECTORS_PER_ATOM * sizes.atoms
    return sizes.spinors * (min(as_matrix, by_transforms) + projectors)


def _block_step(sizes: Sizes, block: int) -> float:
    """The work of one step of the block solver."""
    products = 20 * 8 * sizes.order * block**2  # overlaps and rotations among its three blocks
    projected_problem = 3e3 * block**3  # calibrated, for a matrix of order 3 × block
    return block * _operator(sizes) + products + projected_problem + _STEP_OVERHEAD
