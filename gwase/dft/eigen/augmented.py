"""States of a large basis from dense diagonalisation in a small one.

The short waves of all low states come from the atomic cores, so they span few functions, which both
spinor components share. The small basis is the long plane waves and those functions. It starts from
the short waves of the projectors, and grows by the leading directions of the corrections that the
residuals ask for.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.dft.eigen.algebra import adjoint_product, product
from gwase.dft.eigen.dense import scalar_states, spinor_states
from gwase.dft.hamiltonian import Hamiltonian
from gwase.kernels.lapack import all_eigenpairs
from gwase.parallel.columns import Columns, MemoryLimit

_STEPS = 12
_LONG = 3.0  # below this kinetic energy, waves belong to the bonds and not to the cores
_LEAST_CORRECTION = 1e-5  # what single precision resolves safely
_NOISE = 1e-6  # of a residual, relative to the largest energy in the basis
_ADDED = 0.3  # corrections above this share of their limits are added to the basis
_WIDEST_GROWTH = 512  # columns whose leading directions are sought together
_SAME_STATE = 0.999  # the overlap above which two states need the same corrections
_NEARLY = 30  # times their limits: one more step brings corrections this large within them


def long_waves(bands: float) -> int:
    """Return how many plane waves are kept as they are, for so many bands of each spin."""
    return int(max(200, 4.6 * bands))


@dataclass(frozen=True, eq=False)
class ReducedStates:
    """States in rising order, which `columns` writes out in plane waves, some at a time."""

    energy_n: Array
    columns: Callable[[slice], Array]
    converged: bool


def augmented_states(
    hamiltonian: Hamiltonian, limit_n: Array, wanted: int, room: MemoryLimit
) -> ReducedStates:
    """Return the lowest states, one for each entry of `limit_n`.

    A limit bounds the norm of the correction that the state still needs, and the first `wanted`
    limits are to be met. The basis grows from the scalar states first, which are several times
    cheaper.
    """
    spinors = hamiltonian.spinors
    limit_n = np.maximum(limit_n, _LEAST_CORRECTION)
    bonding = int(np.count_nonzero(hamiltonian.kinetic_G < _LONG))
    size = min(len(hamiltonian.kinetic_G), max(long_waves(len(limit_n) / spinors), bonding))
    basis = _Basis(hamiltonian, size, room)
    basis.grow_from_projectors(limit_n.min())
    for _ in range(_STEPS if spinors == 2 else 0):
        if basis.improve(1, limit_n[::2])[1][: wanted // 2].max() < _NEARLY:
            break
    for _ in range(_STEPS):
        states, miss_n = basis.improve(spinors, limit_n, wanted)
        if miss_n[:wanted].max() < 1:
            break
    return states


class _Basis:
    """The first `size` plane waves and orthonormal combinations of the others.

    It holds the scalar Hamiltonian in that basis. With an inversion centre, all of it is real. Each
    rank of a group has its rows of the plane waves, and of the matrices in this basis.
    """

    def __init__(self, hamiltonian: Hamiltonian, size: int, room: MemoryLimit) -> None:
        self._hamiltonian = hamiltonian
        self._rows = hamiltonian.rows
        self._size = size
        self._long = self._rows.count(size)  # the rows that belong to long waves
        self._room = room
        self._matrix = hamiltonian.scalar_matrix(size)
        self._fields = hamiltonian.field_matrices(size)
        self._kinetic_G = hamiltonian.own_kinetic_G[self._long :, None].astype(np.float32)
        self._short = Columns(room, len(self._kinetic_G), self._matrix.dtype)

    def grow_from_projectors(self, limit: float) -> None:
        beta_Gp = self._hamiltonian.beta_Gp
        norm_p = self._hamiltonian.algebra.norms(beta_Gp)
        norm_p = np.maximum(norm_p, 1e-2 * norm_p.max(initial=1e-28))
        self._grow(
            beta_Gp[self._long :, part] / (self._kinetic_G + 1) / np.float32(limit) / norm_p[part]
            for part in self._short.slices(len(norm_p))
        )

    def improve(
        self, spinors: int, limit_n: Array, wanted: int | None = None
    ) -> tuple[ReducedStates, Array]:
        """Return the states in this basis, and the ratio of each correction to its limit.

        The basis then grows by the corrections, unless the first `wanted` are within their limits.
        """
        hamiltonian = self._hamiltonian
        algebra = hamiltonian.algebra
        every_bsn = self._diagonalize(spinors, len(limit_n), limit_n.min())
        # Of a Kramers pair, one state tells the energy and the corrections of both.
        is_own_n = ~self._follows_its_partner(every_bsn)
        own_n = np.cumsum(is_own_n) - 1
        mix_bsn = every_bsn if is_own_n.all() else np.compress(is_own_n, every_bsn, axis=2)
        count = mix_bsn.shape[2]
        own_limit_n = limit_n[is_own_n].astype(np.float32)
        short = self._short
        energy_n, miss_n, inside_n = np.zeros((3, count))
        corrections = short.like([])
        for part in self._room.slices(count, spinors * len(hamiltonian.kinetic_G), mix_bsn.dtype):
            columns = self._expanded(mix_bsn[..., part], short)
            residuals = hamiltonian(columns) if spinors == 2 else hamiltonian.scalar(columns)
            energy_n[part] = algebra.rayleigh_quotients(columns, residuals)
            level_n = energy_n[part].astype(np.float32)
            residuals = residuals - columns * level_n
            inside_n[part] = algebra.norms(residuals[: spinors * self._long])
            correction_Gsn = residuals[spinors * self._long :].reshape(
                short.rows, spinors, len(level_n)
            )
            stiffness_Gn = np.maximum(self._kinetic_G - level_n, self._kinetic_G / 2)
            correction_Gsn /= (stiffness_Gn * own_limit_n[part])[:, None]
            miss_n[part] = algebra.norms(correction_Gsn.reshape(-1, len(level_n)))
            open_Gsn = np.compress(miss_n[part] > _ADDED, correction_Gsn, axis=2)
            open_Gx = open_Gsn.reshape(short.rows, spinors * open_Gsn.shape[2])
            corrections = corrections.extended([open_Gx.view(short.dtype)])
        energy_n, miss_n, inside_n = energy_n[own_n], miss_n[own_n], inside_n[own_n]
        done = wanted is not None and miss_n[:wanted].max() < 1
        if not done:
            self._grow(block for _, block in corrections)
        noise = _NOISE * hamiltonian.kinetic_G[-1]
        converged = done and bool((inside_n < 4 * limit_n + noise)[:wanted].all())
        order = np.argsort(energy_n, kind="stable")

        def columns_of(part: slice) -> Array:
            columns = self._expanded(every_bsn[..., order[part]], short)
            return columns.astype(np.complex64, copy=False)

        return ReducedStates(energy_n[order], columns_of, converged), miss_n

    def _follows_its_partner(self, mix_bsn: Array) -> Array:
        """Return for each state (a, b) whether the one before it is (-b*, a*) but for a phase."""
        follows_n = np.zeros(mix_bsn.shape[2], bool)
        if mix_bsn.shape[1] == self._hamiltonian.algebra.copies == 2:
            first_bsn, second_bsn = mix_bsn[..., :-1:2], mix_bsn[..., 1::2]
            part_bn = first_bsn[:, 0] * second_bsn[:, 1] - first_bsn[:, 1] * second_bsn[:, 0]
            follows_n[1::2] = abs(self._rows.total(part_bn.sum(axis=0))) > _SAME_STATE
        return follows_n

    def _diagonalize(self, spinors: int, count: int, tolerance: float) -> Array:
        hamiltonian = self._hamiltonian
        if spinors == 1:
            return scalar_states(hamiltonian, self._matrix.copy(), count)[:, None]
        beta_bp = self._reduced(hamiltonian.beta_Gp)
        matrices = [self._matrix.copy(), *self._fields]
        mix_bx = spinor_states(hamiltonian, matrices, beta_bp, count, tolerance)
        return mix_bx.reshape(-1, 2, count)

    def _grow(self, blocks: Iterator[Array]) -> None:
        """Add the new directions among these short waves, whose singular values exceed `_ADDED`."""
        if self._size == len(self._hamiltonian.kinetic_G):
            return
        for block_Gx in blocks:
            for start in range(0, block_Gx.shape[1], _WIDEST_GROWTH):
                fresh_Gb = block_Gx[:, start : start + _WIDEST_GROWTH]
                # The second pass mends the rounding of the first.
                self._append(self._new_directions(self._new_directions(fresh_Gb, _ADDED), 0.03))

    def _new_directions(self, short_Gx: Array, least: float) -> Array:
        if not short_Gx.shape[1]:
            return short_Gx
        for _, known_Gb in self._short:
            short_Gx = short_Gx - known_Gb @ self._inner(known_Gb, short_Gx)
        each = 4.0 if self._hamiltonian.is_real else 16.0
        self._hamiltonian.count(each * short_Gx.size * (short_Gx.shape[1] + len(self._short)))
        gram_xx = self._inner(short_Gx, short_Gx)
        weight_b, axes = self._rows.agreed(lambda: all_eigenpairs(gram_xx))
        kept_b = weight_b > max(least**2, 1e-6 * weight_b[-1])
        return short_Gx @ (axes[:, kept_b] / np.sqrt(weight_b[kept_b]))

    def _append(self, fresh_Gb: Array) -> None:
        if not fresh_Gb.shape[1]:
            return
        hamiltonian = self._hamiltonian
        self._short = self._short.extended([fresh_Gb])
        padded_Gb = np.pad(fresh_Gb, ((self._long, 0), (0, 0)))

        def bordered(old_bb: Array, image_Gb: Array) -> Array:
            column = self._reduced(image_Gb)
            known = old_bb.shape[1]
            new_rows = self._rows.mine(column.conj().T, known)
            return np.block([[old_bb, self._rows.mine(column[:known])], [new_rows]])

        self._matrix = bordered(self._matrix, hamiltonian.scalar(padded_Gb))
        self._fields = [
            bordered(old_bb, hamiltonian.times(field, padded_Gb))
            for old_bb, field in zip(self._fields, hamiltonian.fields)
        ]

    def _inner(self, left_Gb: Array, right_Gx: Array) -> Array:
        return self._rows.total(adjoint_product(left_Gb, right_Gx))

    def _reduced(self, value_Gx: Array) -> Array:
        """Return all the coefficients of some functions in this basis."""
        parts = [self._inner(known_Gb, value_Gx[self._long :]) for _, known_Gb in self._short]
        return np.vstack([self._rows.whole(value_Gx[: self._long]), *parts])

    def _expanded(self, mix_bsn: Array, short: Columns) -> Array:
        """Write coefficients in the small basis out in plane waves, as columns over (G, s)."""
        mix_bx = mix_bsn.reshape(len(mix_bsn), -1)
        value_Gx = np.zeros((self._long + short.rows, mix_bx.shape[1]), mix_bx.dtype)
        value_Gx[: self._long] = mix_bx[: self._long]
        short_bx = self._rows.whole(mix_bx[self._long :], self._size)
        for part, known_Gb in short:
            value_Gx[self._long :] += product(known_Gb, short_bx[part])
        return value_Gx.reshape(-1, mix_bsn.shape[2])
