"""The lowest eigenpairs of a Hermitian operator by block iteration.

LOBPCG on an orthonormal basis, after Duersch, Shao, Yang and Gu, SIAM J. Sci. Comput. 40, C655
(2018), which is stable in single precision too.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.dft.eigen.algebra import Algebra
from gwase.dft.hamiltonian import Hamiltonian
from gwase.parallel.columns import Columns

# How far from orthogonal a basis may be, in single and in double precision.
_ORTHOGONAL = {"F": 2e-6, "D": 1e-12}


@dataclass(frozen=True)
class Eigenpairs:
    """The result of an eigensolver.

    `value_n` has all the levels. `columns` has the states that the algebra stores, which may be one
    of each Kramers pair.
    """

    value_n: Array
    columns: Columns
    converged: bool


def with_spare_limits(tolerance_n: Array, block: int) -> Array:
    """Append loose limits for the spare states of a block, which only speed up the others."""
    return np.append(tolerance_n, np.full(block - len(tolerance_n), 30 * tolerance_n[-1]))


def lobpcg(
    hamiltonian: Hamiltonian, guess: Columns, block: int, tolerance_n: Array, iterations: int
) -> Eigenpairs:
    """Iterate `block` states until the first ones have residual norms within `tolerance_n`.

    `guess` may span more than `block` states.
    """
    algebra = hamiltonian.algebra
    copies = algebra.copies
    wanted = len(tolerance_n)
    limit_n = with_spare_limits(tolerance_n, block)[::copies]
    basis = algebra.orthonormal(guess)
    if copies * len(guess) > block:
        basis = algebra.orthonormal(basis)
    image = basis.map(hamiltonian)
    small = algebra.inner(basis, image)
    moved_n = np.zeros(0, int)
    for iteration in range(iterations + 1):
        value_n, mix = algebra.eigh(small)
        vectors = algebra.combined(basis, mix[:, :block])
        images = algebra.combined(image, mix[:, :block])
        active_n, fresh = _corrections(hamiltonian, vectors, images, value_n[::copies], limit_n)
        converged = not (copies * active_n < wanted).any()
        if converged or iteration == iterations:
            break

        # The search directions: what the vectors that still move have just left behind.
        behind = _span(algebra, mix[moved_n, block:].conj().T)
        basis = vectors + algebra.combined(basis, mix[:, block:] @ behind)
        image = images + algebra.combined(image, mix[:, block:] @ behind)
        kept = copies * len(basis)
        fresh = _beyond(algebra, basis, fresh, hamiltonian.order)
        basis += fresh
        image += fresh.map(hamiltonian)

        small = np.zeros((copies * len(basis),) * 2, complex)
        small[:block, :block] = np.diag(value_n[:block])
        small[block:kept, block:kept] = (behind.conj().T * value_n[block:]) @ behind
        small[kept:] = algebra.inner(fresh, image)  # eigh reads the lower triangle
        moved_n = (copies * active_n[:, None] + np.arange(copies)).ravel()
    return Eigenpairs(value_n[:block], vectors, converged)


def _corrections(
    hamiltonian: Hamiltonian, vectors: Columns, images: Columns, value_n: Array, limit_n: Array
) -> tuple[Array, Columns]:
    """Return which vectors have residuals beyond their limits, and those preconditioned."""
    active_n = np.zeros(len(vectors), bool)

    def blocks() -> Iterator[Array]:
        for (part, vector), (_, image) in zip(vectors, images):
            residual = image - vector * value_n[part].astype(vector.real.dtype)
            active_n[part] = chosen = hamiltonian.algebra.norms(residual) > limit_n[part]
            if not chosen.all():
                residual = residual[:, chosen]
                vector = vector[:, chosen]
            yield hamiltonian.precondition(residual, hamiltonian.kinetic_scales(vector))

    fresh = vectors.like(blocks())
    return np.flatnonzero(active_n), fresh


def _span(algebra: Algebra, matrix: Array) -> Array:
    """An orthonormal basis of the columns of a small matrix."""
    for _ in range(2):
        matrix = matrix @ algebra.orthonormalizer(matrix.conj().T @ matrix, np.dtype(np.float32))
    return matrix


def _beyond(algebra: Algebra, basis: Columns, columns: Columns, order: int) -> Columns:
    """Make the columns orthonormal, and orthogonal to the basis.

    A second pass mends what cancellation has cost.
    """
    for _ in range(2):
        overlap = algebra.inner(basis, columns)
        columns = algebra.combined(basis, -overlap, onto=columns)
        gram = algebra.inner(columns, columns)
        mix = algebra.orthonormalizer(gram, columns.dtype)
        mix = mix[:, : order - algebra.copies * len(basis)]
        columns = algebra.combined(columns, mix)
        length_n = np.sqrt(gram.diagonal().real + np.square(abs(overlap)).sum(axis=0))
        growth = np.linalg.norm(length_n[:, None] * mix, axis=0).max(initial=0)
        if growth**2 * np.finfo(columns.dtype).eps < _ORTHOGONAL[columns.dtype.char]:
            break
    return columns
