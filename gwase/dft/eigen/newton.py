"""Newton's step for states that are nearly eigenstates, as those of the last iteration are.

With the projector P on all that lies outside the states, the correction δ of each solves

    P (H - ε) P δ = -(H - ε) ψ,

and lowers its level by -Re ⟨δ|H - ε|ψ⟩. Only the right side needs the full precision. The left side
decides how fast the steps converge and not where to, so it is in single precision on a coarse box.
"""

import numpy as np

from gwase.arrays import Array
from gwase.dft.eigen.lobpcg import Eigenpairs, with_spare_limits
from gwase.dft.hamiltonian import Hamiltonian
from gwase.parallel.columns import Columns

_STEPS = 8
_INNER_STEPS = 12
_MOST_GAIN = 0.05  # by which one step can lower a residual, given the errors of the coarse box
_SHORT = 0.05  # the second order of a smaller correction is less than that
_LONGEST = 0.3  # a larger correction shows that the states are too far off


def newton(hamiltonian: Hamiltonian, guess: Columns, tolerance_n: Array) -> Eigenpairs:
    """Lower the residual norms of the first states to `tolerance_n`, or else twenty times.

    That is enough within an iteration of the density, whose next step sees what is left. States
    that are too far off for this method are returned uncorrected, and not as `converged`.
    """
    algebra = hamiltonian.algebra
    copies = algebra.copies
    limit_n = with_spare_limits(tolerance_n, copies * len(guess))[::copies]
    vectors = guess
    for _ in range(_STEPS):
        images = vectors.map(hamiltonian)
        axes = algebra.orthonormalizer(algebra.inner(vectors, vectors), vectors.dtype)
        value_n, mix = algebra.eigh(axes.conj().T @ algebra.inner(vectors, images) @ axes)
        vectors, images = (algebra.combined(x, axes @ mix) for x in (vectors, images))
        step = _Step(hamiltonian, vectors, value_n[::copies], limit_n)
        changes = vectors.like((step(part, x) for part, x in images), np.complex64)
        if step.length_n.max() > _LONGEST:
            break
        vectors = vectors.like(x + changes.take(part) for part, x in vectors)
        if np.repeat(step.is_done_n, copies)[: len(tolerance_n)].all():
            if step.length_n.max() ** 2 > 10 * np.finfo(vectors.dtype).eps:
                vectors = algebra.combined(vectors, _inverse_root(algebra.inner(changes, changes)))
            return Eigenpairs(value_n + np.repeat(step.shift_n, copies), vectors, True)
    return Eigenpairs(value_n, vectors, False)


def _inverse_root(overlap_nn: Array) -> Array:
    """(1 + overlap)^(-1/2), which restores orthonormality with the least change."""
    value_x, axes_nx = np.linalg.eigh(overlap_nn)
    return (axes_nx / np.sqrt(1 + value_x)) @ axes_nx.conj().T


class _Step:
    """Solves for the corrections by conjugate gradients, one block of states at a time.

    It notes for each state the norm of its correction, the shift of its level, and whether it
    needs no further step.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, vectors: Columns, value_n: Array, limit_n: Array
    ) -> None:
        self._hamiltonian = hamiltonian
        self._algebra = hamiltonian.algebra
        self._vectors = vectors
        self._single = vectors.astype(np.complex64)
        self._value_n = value_n
        self._limit_n = limit_n
        self.length_n, self.shift_n = np.zeros((2, len(value_n)))
        self.is_done_n = np.zeros(len(value_n), bool)

    def __call__(self, part: slice, images: Array) -> Array:
        """Return the corrections of the states in this `part`, given H times those states."""
        vectors = self._vectors.take(part)
        right = vectors * self._value_n[part].astype(vectors.real.dtype) - images
        right = self._outside(right)  # which takes out its rounding errors within the states
        norm_n = self._algebra.norms(right)
        aim_n = np.maximum(self._limit_n[part], _MOST_GAIN * norm_n)
        change, left_n = self._solve(part, right, aim_n)
        self.length_n[part] = self._algebra.norms(change)
        self.shift_n[part] = -self._algebra.products(change, right)
        self.is_done_n[part] = (left_n <= aim_n) & (self.length_n[part] < _SHORT)
        return change

    def _solve(self, part: slice, right: Array, aim_n: Array) -> tuple[Array, Array]:
        """Return the solutions, and the norms of their residuals."""
        hamiltonian = self._hamiltonian
        value_n = self._value_n[part].astype(np.float32)
        scale_n = hamiltonian.kinetic_scales(self._single.take(part))
        change = np.zeros_like(right)
        norm_n = self._algebra.norms(right)
        open_a = np.arange(len(norm_n))  # the states that still move
        moves_a = norm_n > aim_n
        residual, direction, last_a = right, change, np.ones(len(norm_n), np.float32)
        for _ in range(_INNER_STEPS):
            if not moves_a.any():
                break
            open_a, last_a = open_a[moves_a], last_a[moves_a]
            residual, direction = (np.compress(moves_a, x, axis=1) for x in (residual, direction))
            damped = self._outside(hamiltonian.precondition(residual.copy(), scale_n[open_a]))
            slope_a = self._algebra.products(residual, damped)
            direction = damped + direction * (slope_a / last_a)
            image = self._outside(hamiltonian.roughly(direction) - direction * value_n[open_a])
            curvature_a = self._algebra.products(direction, image)
            # A negative curvature shows a lower state that the block lacks.
            step_a = slope_a / np.where(curvature_a > 0, curvature_a, np.inf)
            change[:, open_a] += direction * step_a
            residual -= image * step_a
            norm_n[open_a] = self._algebra.norms(residual)
            moves_a = (norm_n[open_a] > aim_n[open_a]) & (step_a > 0)
            last_a = slope_a
        return change, norm_n

    def _outside(self, columns: Array) -> Array:
        found = self._algebra.without(self._single, self._single.like([columns]))
        return found.take(slice(0, columns.shape[1]))
