"""The lowest states of a Hamiltonian: dense, in an augmented basis, or by iterating a guess."""

import numpy as np

from gwase.arrays import Array
from gwase.dft.augmented import augmented_states, long_waves
from gwase.dft.dense import dense_states
from gwase.dft.hamiltonian import Hamiltonian
from gwase.dft.lobpcg import Eigenpairs, lobpcg

SINGLE_RESIDUAL = 4e-5  # what single precision reaches safely
_ITERATIONS = 150


def block_size(count: int, order: int) -> int:
    """A few spare vectors keep the last wanted ones from converging slowly."""
    return min(order, count + max(4, count // 12))


def is_dense(order: int, block: int, spinors: int, real: bool) -> bool:
    """Whether dense diagonalisation is the faster way."""
    return order / spinors < (1.8 * long_waves(block / spinors) + 400) * (1.2 if real else 1)


def solve(hamiltonian: Hamiltonian, tolerance_n: Array, guess: Array | None = None) -> Eigenpairs:
    """One state for each residual tolerance, and some spare ones."""
    block = block_size(len(tolerance_n), hamiltonian.order)

    def refine(columns: Array, limit_n: Array, iterations: int = _ITERATIONS) -> Eigenpairs:
        result = lobpcg(hamiltonian, hamiltonian.precondition, columns, block, limit_n, iterations)
        hamiltonian.flops += result.flops
        return result

    if hamiltonian.order < 4 * block and hamiltonian.order < 300:  # no room to iterate in
        return refine(np.eye(hamiltonian.order, dtype=complex), tolerance_n)
    if guess is not None and guess.shape[1] < block:
        guess = None
    if guess is None and is_dense(
        hamiltonian.order, block, hamiltonian.spinors, hamiltonian.centre is not None
    ):
        # The error of these vectors is rounding noise, spread over all plane waves, which does no
        # harm.
        return refine(
            dense_states(hamiltonian, block).astype(complex), tolerance_n + SINGLE_RESIDUAL
        )
    if guess is None:
        columns, converged = augmented_states(hamiltonian, block, tolerance_n)
        # What is left of these residuals lies in short waves, where it is a tiny error of the
        # states.
        return refine(
            columns.astype(complex), tolerance_n + (np.inf if converged else SINGLE_RESIDUAL)
        )
    if tolerance_n.min() > SINGLE_RESIDUAL:
        result = refine(guess.astype(np.complex64), tolerance_n, _ITERATIONS // 3)
        if result.converged:
            return result
        guess = result.columns
    return refine(guess.astype(complex), tolerance_n)
