"""The cost of the ground state and of the states at one k-point. See `parallel/cost.py`."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.operations import Magnetism
from gwase.dft.eigen.augmented import long_waves
from gwase.dft.eigen.eigensolver import block_size, is_dense
from gwase.dft.local_potential import product_box
from gwase.dft.system import FEWEST_SHARED_WAVES
from gwase.parallel.cost import Step
from gwase.parallel.team import Team

# Bytes for each coefficient of the stored states of a block: with its image, residuals and
# directions, in double precision. What the budget has no room for goes to disk.
_SOLVER_BYTES = 200
_SCF_KEPT_BYTES = 16  # for the states that the ground state keeps between iterations
_DENSE_BYTES = 45  # for each element of a scalar matrix: with its eigenvectors, and the spinor one
# The density has 8 times the plane waves of a state. For each, the mixer's history and the fields
# of exchange and correlation are about 40 complex numbers, and the atoms' shapes 400 bytes.
_FIELD_BYTES = 8 * (16 * 40 + 400)
_DENSITY_FILE_BYTES = 260  # per plane wave of a state: two stored densities

_PROJECTOR_BYTES = 24  # for each coefficient, in both precisions
_SHORT_WAVES_PER_ATOM = 100  # the combinations that the augmented basis grows to
_SCALAR_STEPS = 2  # steps in which the augmented basis grows
_SPINOR_STEPS = 1
_SCF_SOLVER_STEPS = 36  # from GaAs: the steps of LOBPCG that cost as much as all SCF iterations
# Calibrated: diagonalising a matrix of order n costs this times n³, by the number of spinors.
_DIAGONALIZATION = {1: 11, 2: 32}
_REAL_SHARE = {1: 0.3, 2: 0.6}  # of that cost, where inversion makes the scalar matrix real
# Calibrated: the work that the interpreter's own time amounts to.
_STEP_OVERHEAD = 1e8
_DIAGONALIZATION_OVERHEAD = 1e9
_SCF_OVERHEAD = 5e10
_FIELD_WORK = 3e7  # for each plane wave of a state: the potential in all iterations


@dataclass(frozen=True, eq=False)
class Sizes:
    """All that the cost models know about a mean field."""

    crystal: Crystal
    cutoff: float
    spinors: int
    filled: int
    projectors: int
    has_inversion: bool
    has_hamiltonian: bool  # otherwise its states are read from files
    magnetism: Magnetism = Magnetism.NONE

    @property
    def waves(self) -> float:
        """The mean number of plane waves of a state."""
        return self.crystal.sphere_size(self.cutoff)

    @property
    def order(self) -> float:
        """The order of the Hamiltonian matrix: plane waves times spinor components."""
        return self.waves * self.spinors

    @property
    def is_divisible(self) -> bool:
        """Whether a group of ranks may solve one k-point together."""
        return self.has_hamiltonian and self.waves > FEWEST_SHARED_WAVES

    @property
    def copies(self) -> int:
        """The states that each stored one stands for: 2 if solvers keep one of a Kramers pair."""
        return self.spinors if self.has_inversion and self.magnetism is Magnetism.NONE else 1

    @property
    def channels(self) -> int:
        """The number of spin channels, within each of which pair densities are formed."""
        return 2 if self.magnetism is Magnetism.COLLINEAR else 1

    @property
    def of_a_channel(self) -> "Sizes":
        """The sizes of one spin channel of a collinear magnet."""
        return replace(self, spinors=1, filled=self.filled // 2, magnetism=Magnetism.NONE)

    @property
    def atoms(self) -> int:
        return len(self.crystal.symbols)


class SolverCost(NamedTuple):
    """The cost of solving for the states at one k-point. The fields are those of `Step`."""

    memory: float
    flexible: float
    work: float


def solver_cost(sizes: Sizes, count: int, precise: int, team: Team) -> SolverCost:
    """Return the cost of the lowest `count` states at one k-point.

    Those beyond the first `precise` ones need only be good enough for sums over states.
    """
    if not sizes.has_hamiltonian:
        return SolverCost(0.0, 0.0, 0.0)
    if sizes.magnetism is Magnetism.COLLINEAR:
        each_spin = solver_cost(sizes.of_a_channel, count // 2 + 2, precise // 2 + 2, team)
        return each_spin._replace(work=2 * each_spin.work)
    spinors = sizes.spinors
    block = block_size(count + 2 * spinors + 1, int(sizes.order) + 1)
    near = min(block, block_size(precise + 2 * spinors + 1, int(sizes.order) + 1))

    def diagonalization(order: float, spinors: int) -> float:
        if spinors == 2 and sizes.magnetism is Magnetism.NONCOLLINEAR:
            return _DIAGONALIZATION[1] * (2 * order) ** 3 + _DIAGONALIZATION_OVERHEAD
        share = _REAL_SHARE[spinors] if sizes.has_inversion else 1
        return share * _DIAGONALIZATION[spinors] * order**3 + _DIAGONALIZATION_OVERHEAD

    short = 0
    if is_dense(int(sizes.order), block, spinors, sizes.has_inversion):
        order = sizes.waves
        work = diagonalization(order, spinors) + block * _operator(sizes) + _block_step(sizes, near)
    else:
        short = _SHORT_WAVES_PER_ATOM * sizes.atoms
        order = long_waves(block / spinors) + short
        each = 4 if sizes.has_inversion else 8
        residuals = block * (_operator(sizes) + 4 * each * sizes.order * short)
        work = _SPINOR_STEPS * (diagonalization(order, spinors) + residuals)
        work += _SCALAR_STEPS * (diagonalization(order, 1) + residuals / spinors**2 * each / 8)
        work += short * each / 8 * (_operator(sizes) / spinors + 2 * each * sizes.waves * short)
        work += _block_step(sizes, near)
    memory = _DENSE_BYTES * order**2 + _PROJECTOR_BYTES * sizes.waves * sizes.projectors
    in_blocks = _SOLVER_BYTES * sizes.order * near / sizes.copies + 8 * sizes.waves * short
    return SolverCost(memory, min(in_blocks, team.solver_bytes), work)


def ground_state_step(sizes: Sizes, points: int, count: int, team: Team) -> Step:
    """Return the cost of the ground state, with `count` bands at so many irreducible `points`."""
    if sizes.magnetism is Magnetism.COLLINEAR:
        both = ground_state_step(sizes.of_a_channel, 2 * points, count // 2, team)
        return replace(both, sizes=f"{points} k-points, 2 spins, {sizes.waves:.0f} plane waves")
    block = block_size(count, int(sizes.order) + 1)
    first = solver_cost(sizes, count, count, team)
    at_once = min(team.threads, points)
    kept = np.ceil(points / team.comm.size) * _SCF_KEPT_BYTES * sizes.order * block / sizes.copies
    rounds = team.longest([1.0] * points, sizes.is_divisible)
    work = rounds * (_SCF_SOLVER_STEPS * _block_step(sizes, block) + first.work / 2)
    return Step(
        name="ground state",
        sizes=f"{points} k-points, {sizes.waves:.0f} plane waves, {sizes.filled} bands",
        memory=at_once * first.memory + _FIELD_BYTES * sizes.waves,
        flexible=at_once * first.flexible + min(kept, team.kept.size),
        stored=_DENSITY_FILE_BYTES * sizes.waves,
        work=team.workers * (work + _SCF_OVERHEAD + _FIELD_WORK * sizes.waves),
        cure="{third:.0%} of this ecut",
        threads=at_once,
    )


def _operator(sizes: Sizes) -> float:
    """The work of applying the Hamiltonian to one state."""
    as_matrix = 8 * sizes.waves**2
    # There and back along three axes, on a partly filled box.
    by_transforms = 10 * product_box(sizes.crystal, sizes.cutoff).points ** (4 / 3)
    projectors = (8 if sizes.has_inversion else 16) * sizes.waves * sizes.projectors
    return sizes.spinors * (min(as_matrix, by_transforms) + projectors)


def _block_step(sizes: Sizes, block: int) -> float:
    """The work of one step of the block solver."""
    products = 20 * 8 * sizes.order * block**2  # overlaps and rotations among its three blocks
    projected_problem = 1e3 * block**3  # calibrated, for a matrix of order 3 × block
    return (block * _operator(sizes) + products) / sizes.copies + projected_problem + _STEP_OVERHEAD
