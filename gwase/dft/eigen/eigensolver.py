"""The lowest states of a Hamiltonian: dense, in an augmented basis, or by iterating a guess."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.dft.eigen.augmented import (
    ReducedStates,
    augmented_states,
    long_waves,
)
from gwase.dft.eigen.dense import dense_states
from gwase.dft.eigen.lobpcg import Eigenpairs, lobpcg, with_spare_limits
from gwase.dft.eigen.newton import newton
from gwase.dft.hamiltonian import Hamiltonian
from gwase.parallel.columns import Columns, MemoryLimit

SINGLE_RESIDUAL = 4e-5  # what single precision reaches safely
_ITERATIONS = 150
# The error that is allowed in the states far above the gap. Their energies are good to its square,
# and sums over them too: with a third of it, the quasiparticles of ZnS move by 0.02 meV.
_FAR_CORRECTION = 3e-3
_NEAR_CORRECTION = 3e-4  # in the others, whose levels are then good to 0.03 meV


def block_size(count: int, order: int) -> int:
    """Return how many vectors to iterate: a few spare ones speed up the last of the `count`."""
    return min(order, 2 * ((count + max(4, count // 12) + 1) // 2))


def is_dense(order: int, block: int, spinors: int, real: bool) -> bool:
    """Whether dense diagonalisation is the faster way."""
    return order / spinors < (1.95 if real else 1.55) * long_waves(block / spinors)


def solve(
    hamiltonian: Hamiltonian, tolerance_n: Array, room: MemoryLimit, guess: Columns | None = None
) -> Eigenpairs:
    """Return the lowest states, one for each limit on the residual, and some spare ones.

    With a `guess` from the last iteration of the density, the limits hold as `newton` says.
    """
    block = block_size(len(tolerance_n), hamiltonian.order)
    room = hamiltonian.within(room)

    def refine(columns: Columns, limit_n: Array) -> Eigenpairs:
        return lobpcg(hamiltonian, columns.astype(complex), block, limit_n, _ITERATIONS)

    if hamiltonian.order < 4 * block and hamiltonian.order < 300:  # no room to iterate in
        unit_Gsx = np.eye(hamiltonian.order).reshape(-1, hamiltonian.spinors, hamiltonian.order)
        unit = hamiltonian.rows.mine(unit_Gsx).reshape(-1, hamiltonian.order)
        return refine(Columns.of(unit, room), tolerance_n)
    if guess is not None and hamiltonian.algebra.copies * len(guess) >= block:
        dtype = complex if tolerance_n.min() <= SINGLE_RESIDUAL else np.complex64
        rough = newton(hamiltonian, replace(guess, room=room).astype(dtype), tolerance_n)
        if not rough.converged and dtype is np.complex64:
            rough = lobpcg(hamiltonian, rough.columns, block, tolerance_n, _ITERATIONS // 3)
        return rough if rough.converged else refine(rough.columns, tolerance_n)
    if _prefers_dense(hamiltonian, block):
        # The error of these vectors is rounding noise, spread over all plane waves, which does no
        # harm.
        columns = dense_states(hamiltonian, block, tolerance_n.min())
        return refine(Columns.of(columns, room), tolerance_n + SINGLE_RESIDUAL)
    limit_n = with_spare_limits(tolerance_n, block)
    found = augmented_states(hamiltonian, limit_n, len(tolerance_n), room)
    # What is left of these residuals lies in short waves, where it is a tiny error of the states.
    limit_n = tolerance_n + (np.inf if found.converged else SINGLE_RESIDUAL)
    return refine(_lowest(hamiltonian, found, block, room), limit_n)


@dataclass(frozen=True, eq=False)
class LowestStates:
    """The lowest states of a k-point: the precise `near` ones, and then any `far` ones.

    The far ones are written out in plane waves only when `blocks` comes to them.
    """

    hamiltonian: Hamiltonian
    near: Eigenpairs
    far: ReducedStates | None = None

    @property
    def energy_n(self) -> Array:
        near_n = self.near.value_n
        return near_n if self.far is None else np.append(near_n, self.far.energy_n[len(near_n) :])

    def blocks(self, count: int) -> Iterator[States]:
        """Yield the lowest `count` states, some at a time. In a group each rank gets a part."""
        hamiltonian = self.hamiltonian
        algebra = hamiltonian.algebra
        columns = self.near.columns
        near = min(count, len(self.near.value_n))

        def states(start: int, block: Array) -> States:
            band_n = start + np.arange(block.shape[1])
            return hamiltonian.waves.states(block, self.energy_n[band_n], band_n, hamiltonian.rows)

        for part in columns.slices(near):
            stored = slice(part.start // algebra.copies, -(-part.stop // algebra.copies))
            block = algebra.with_partners(columns.take(stored))
            yield states(part.start, block[:, : part.stop - part.start])
        if self.far is not None:
            for part in columns.room.slices(count - near, hamiltonian.order, np.complex64):
                yield states(
                    near + part.start, self.far.columns(slice(near + part.start, near + part.stop))
                )


def solve_many(
    hamiltonian: Hamiltonian, tolerance_n: Array, count: int, room: MemoryLimit
) -> LowestStates:
    """Return the lowest `count` states, of which the first are precise to `tolerance_n`.

    The others need only be good enough for sums over states.
    """
    block = block_size(count, hamiltonian.order)
    near = block_size(len(tolerance_n), hamiltonian.order)
    room = hamiltonian.within(room)
    dense = _prefers_dense(hamiltonian, block)
    if (count < 1.5 * near and dense) or hamiltonian.order < max(300, 4 * near):
        every_n = np.append(tolerance_n, np.full(count - len(tolerance_n), SINGLE_RESIDUAL))
        return LowestStates(hamiltonian, solve(hamiltonian, every_n, room))
    limit_n = tolerance_n + SINGLE_RESIDUAL
    if dense:
        far = _with_energies(hamiltonian, dense_states(hamiltonian, block, tolerance_n.min()), room)
    else:
        every_n = np.where(np.arange(count) < len(tolerance_n), _NEAR_CORRECTION, _FAR_CORRECTION)
        far = augmented_states(hamiltonian, with_spare_limits(every_n, block), count, room)
    if not far.converged:
        every_n = np.append(limit_n, np.full(count - len(limit_n), _FAR_CORRECTION))
        guess = _lowest(hamiltonian, far, block, room).astype(complex)
        return LowestStates(hamiltonian, lobpcg(hamiltonian, guess, block, every_n, _ITERATIONS))
    # The near states end at the widest gap nearby, so that no multiplet lies on both sides.
    gap_j = np.diff(far.energy_n[near - 1 : near + 12], append=np.inf)[:12:2]
    near += 2 * int(np.argmax(gap_j))
    columns = _lowest(hamiltonian, far, near, room)
    if dense:
        rough = lobpcg(hamiltonian, columns, near, limit_n, _ITERATIONS // 3)
        columns = rough.columns
    limit_n = limit_n + (np.inf if not dense or rough.converged else 0)
    polished = lobpcg(hamiltonian, columns.astype(complex), near, limit_n, _ITERATIONS)
    return LowestStates(hamiltonian, polished, far)


def _prefers_dense(hamiltonian: Hamiltonian, block: int) -> bool:
    return is_dense(hamiltonian.order, block, hamiltonian.spinors, hamiltonian.is_real)


def _with_energies(hamiltonian: Hamiltonian, columns: Array, room: MemoryLimit) -> ReducedStates:
    energy_n = np.concatenate(
        [
            hamiltonian.algebra.rayleigh_quotients(block, hamiltonian(block))
            for _, block in Columns.of(columns, room)
        ]
    )
    order = np.argsort(energy_n, kind="stable")
    return ReducedStates(energy_n[order], lambda part: columns[:, order[part]], True)


def _lowest(
    hamiltonian: Hamiltonian, states: ReducedStates, count: int, room: MemoryLimit
) -> Columns:
    empty = hamiltonian.columns(room, np.complex64)
    return empty.extended(map(states.columns, empty.slices(count)))
