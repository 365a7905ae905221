"""The lowest states of a Hamiltonian: dense or iterative, in single precision and then double."""

import numpy as np

from gwase.arrays import Array
from gwase.meanfield.dense import dense_states
from gwase.meanfield.hamiltonian import Hamiltonian
from gwase.meanfield.lobpcg import Eigenpairs, lobpcg, orthonormal

SINGLE_RESIDUAL = 4e-5  # what single precision reaches safely
SLICE = 96  # bands iterated together when there are many
_ITERATIONS = 150


def block_size(count: int, order: int) -> int:
    """A few spare vectors keep the last wanted ones from converging slowly."""
    return min(order, count + max(4, count // 12))


def is_dense(order: int, block: int, spinors: int, real: bool) -> bool:
    """Whether dense diagonalisation is the faster way."""
    return order < max(190 * np.sqrt(block), 16 * block) * (1.6 if spinors == 2 else 1) * (1.6 if real else 1)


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
    if guess is None and is_dense(hamiltonian.order, block, hamiltonian.spinors, hamiltonian.centre is not None):
        # The error of these vectors is rounding noise, spread over all plane waves, which does no harm.
        return refine(dense_states(hamiltonian, block).astype(complex), tolerance_n + SINGLE_RESIDUAL)
    if guess is None and block > 2 * SLICE:
        return _in_slices(hamiltonian, tolerance_n, block)
    if guess is None or tolerance_n.min() > SINGLE_RESIDUAL:
        guess = _first_guess(hamiltonian, block) if guess is None else guess
        result = refine(guess.astype(np.complex64), np.maximum(tolerance_n, SINGLE_RESIDUAL), _ITERATIONS // 3)
        if result.converged and tolerance_n.min() > SINGLE_RESIDUAL:
            return result
        guess = result.columns
    return refine(guess.astype(complex), tolerance_n)


def _in_slices(hamiltonian: Hamiltonian, tolerance_n: Array, block: int) -> Eigenpairs:
    """Many bands a slice at a time, each orthogonal to those below: less work and far less memory."""
    wanted, guess, converged = len(tolerance_n), _first_guess(hamiltonian, block, 4), True
    # The projectors serve the lowest slice, which holds the localised states.
    carried, columns = guess[:, block:], guess[:, :block]
    for start in range(0, wanted, SLICE):
        limit_n = tolerance_n[start : start + SLICE]
        stop = min(start + len(limit_n) + SLICE // 4, block)
        trial = np.hstack([carried, columns[:, start:stop]])
        for dtype, limits in ((np.complex64, np.maximum(limit_n, SINGLE_RESIDUAL)), (np.complex128, limit_n)):
            locked = columns[:, :start].astype(dtype, copy=False) if start else None
            found = lobpcg(
                hamiltonian, hamiltonian.precondition, trial.astype(dtype), stop - start, limits, _ITERATIONS, locked
            )
            hamiltonian.flops, trial = hamiltonian.flops + found.flops, found.columns
            if found.converged and limit_n.min() >= SINGLE_RESIDUAL:
                break
        columns[:, start:stop], carried = trial, carried[:, :0]
        converged &= found.converged
    basis = orthonormal(columns[:, :wanted].astype(complex))
    small = [hamiltonian(basis[:, n : n + SLICE]).conj().T @ basis for n in range(0, wanted, SLICE)]
    value_n, mix = np.linalg.eigh(np.vstack(small))
    hamiltonian.flops += 32.0 * basis.size * wanted
    return Eigenpairs(value_n, basis @ mix, converged, 0.0)


def _first_guess(hamiltonian: Hamiltonian, block: int, ratio: int = 10) -> Array:
    """The states of a small basis, the projectors for localised states, and noise to reach every symmetry."""
    size = min(hamiltonian.order, max(400, ratio * block)) // hamiltonian.spinors
    damping = 1 / (1 + np.repeat(hamiltonian.kinetic_G, hamiltonian.spinors).astype(np.float32))[:, None]
    smooth = np.random.default_rng(0).standard_normal((hamiltonian.order, 2 * block), np.float32).view(np.complex64)
    smooth *= 1e-3 * damping**2
    smooth[: size * hamiltonian.spinors] += dense_states(hamiltonian, block, size)
    localised = damping * np.kron(hamiltonian.beta_Gp, np.eye(hamiltonian.spinors))
    return np.hstack([smooth, orthonormal(localised).astype(np.complex64)])
