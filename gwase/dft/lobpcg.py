"""The lowest eigenpairs of a Hermitian operator by block iteration.

LOBPCG on an orthonormal basis, after Duersch, Shao, Yang and Gu, SIAM J. Sci. Comput. 40, C655
(2018), which is stable in single precision too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array


@dataclass(frozen=True)
class Eigenpairs:
    value_n: Array
    columns: Array
    converged: bool
    flops: float


def lobpcg(
    operator: Callable[[Array], Array],
    precondition: Callable[[Array, Array], Array],
    guess: Array,
    block: int,
    tolerance_n: Array,
    iterations: int,
) -> Eigenpairs:
    """Iterate `block` vectors until the first ones have residual norms within `tolerance_n`.

    `guess` may have more columns than that. `precondition` takes residuals and their vectors.
    """
    dtype = guess.dtype
    wanted = len(tolerance_n)
    limit_n = np.append(tolerance_n, np.full(block - wanted, 30 * tolerance_n[-1]))
    basis = orthonormal(guess if guess.shape[1] == block else orthonormal(guess))
    image = operator(basis)
    small = _inner(basis, image)
    active_n = np.zeros(0, int)
    flops = 0.0
    for iteration in range(iterations + 1):
        value_n, mix = np.linalg.eigh(small)
        # The search directions: what the vectors that moved have just left behind.
        behind = np.linalg.qr(mix[active_n, block:].conj().T)[0]
        rotation = np.hstack([mix[:, :block], mix[:, block:] @ behind]).astype(dtype)
        basis = basis @ rotation
        image = image @ rotation
        flops += 16.0 * len(basis) * rotation.size
        residuals = image[:, :block] - basis[:, :block] * value_n[:block].astype(basis.real.dtype)
        active_n = np.flatnonzero(np.linalg.norm(residuals, axis=0) > limit_n)
        converged = not (active_n < wanted).any()
        if converged or iteration == iterations:
            break
        fresh = precondition(residuals[:, active_n], basis[:, active_n])
        for _ in range(2):
            fresh = orthonormal(without(basis, fresh))
        kept = basis.shape[1]
        fresh = fresh[:, : len(basis) - kept]
        basis = np.hstack([basis, fresh])
        image = np.hstack([image, operator(fresh)])
        small = np.diag(np.append(value_n[:block], np.zeros(basis.shape[1] - block))).astype(
            complex
        )
        small[block:kept, block:kept] = (behind.conj().T * value_n[block:]) @ behind
        small[kept:] = _inner(fresh, image)  # eigh reads the lower triangle
        flops += 40.0 * fresh.size * basis.shape[1]
    return Eigenpairs(value_n[:block], np.ascontiguousarray(basis[:, :block]), converged, flops)


def _inner(left: Array, right: Array) -> Array:
    return (left.conj().T @ right).astype(complex)


def orthonormal(columns: Array, inner: Callable[[Array, Array], Array] = _inner) -> Array:
    """A basis of the span, without directions that only rounding tells apart."""
    gram = inner(columns, columns)
    scale = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-60))
    weights, axes = np.linalg.eigh(gram * np.outer(scale, scale))
    keep = np.flatnonzero(weights > 30 * np.finfo(columns.dtype).eps * weights.max(initial=0))[::-1]
    return columns @ (scale[:, None] * axes[:, keep] / np.sqrt(weights[keep])).astype(columns.dtype)


def without(basis: Array, columns: Array) -> Array:
    """The columns less their parts in an orthonormal basis."""
    return columns - basis @ (columns.conj().T @ basis).conj().T
