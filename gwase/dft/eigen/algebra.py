"""Overlaps and linear combinations of states, alone or in Kramers pairs.

With a centre of inversion, and in the gauge that makes the scalar Hamiltonian real, every spinor
(a, b) has the partner K(a, b) = (-b*, a*) at the same energy. Only one of each pair is then stored
and worked on. The small matrices have both, each state followed by its partner.
"""

from collections.abc import Callable

import numpy as np

from gwase.arrays import Array
from gwase.kernels.plane_waves import column_sums
from gwase.parallel.columns import Columns
from gwase.parallel.rows import ALONE, Rows

_CLOSE = 1e-7  # eigenvalues nearer than this, relative to the largest, have mixed vectors


class Algebra:
    """Linear algebra on states that are all stored, one in each column.

    `copies` is the number of states that a column stands for, and `flops` counts the work done.
    The ranks of a group each hold their `rows` of the columns, and all hold the small matrices.
    """

    copies = 1

    def __init__(self, rows: Rows = ALONE) -> None:
        self.rows = rows
        self.flops = 0.0

    def inner(self, left: Columns, right: Columns) -> Array:
        """Return the matrix of overlaps ⟨left|right⟩."""
        copies = self.copies
        matrix = np.zeros((copies * len(left), copies * len(right)), complex)
        for row, bra in left:
            for column, ket in right:
                matrix[_scaled(row, copies), _scaled(column, copies)] = self._inner(bra, ket)
        self.flops += 8.0 * copies * left.rows * len(left) * len(right)
        return self.rows.total(matrix)

    def products(self, left: Array, right: Array) -> Array:
        """Return Re ⟨left|right⟩ for each column, in their precision."""
        return self.rows.total(column_sums(left, right)).astype(left.real.dtype)

    def norms(self, columns: Array) -> Array:
        return np.sqrt(self.products(columns, columns))

    def rayleigh_quotients(self, columns: Array, images: Array) -> Array:
        """Return ⟨ψ|Hψ⟩/⟨ψ|ψ⟩, summed in double precision so that it tells multiplets apart."""
        sum_2n = self.rows.total(np.array([column_sums(columns, x) for x in (images, columns)]))
        return sum_2n[0] / sum_2n[1]

    def combined(self, basis: Columns, mix: Array, onto: Columns | None = None) -> Columns:
        """Return basis @ mix, added to the columns `onto` if those are given."""
        copies = self.copies
        mix = mix[:, ::copies]

        def block(part: slice) -> Array:
            total = None if onto is None else onto.take(part)
            for row, columns in basis:
                term = self._product(columns, mix[_scaled(row, copies), part])
                total = term if total is None else np.add(term, total, out=term)
            assert total is not None
            return total

        self.flops += 8.0 * basis.rows * mix.size
        return basis.like(map(block, basis.slices(mix.shape[1])))

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        """Diagonalise a small Hermitian matrix, of which only the lower triangle is read."""
        return self.rows.agreed(lambda: self._eigh(matrix))

    def _eigh(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors

    def orthonormalizer(self, gram: Array, dtype: np.dtype) -> Array:
        """Return the combinations that make vectors with this Gram matrix orthonormal.

        Directions that only the rounding of `dtype` tells apart are dropped.
        """
        scale = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-60))
        weights, axes = self.eigh(gram * np.outer(scale, scale))
        keep = np.flatnonzero(weights > 30 * np.finfo(dtype).eps * weights.max(initial=0))
        keep = keep.reshape(-1, self.copies)[::-1].ravel()
        return scale[:, None] * axes[:, keep] / np.sqrt(weights[keep])

    def orthonormal(self, columns: Columns) -> Columns:
        return self.combined(
            columns, self.orthonormalizer(self.inner(columns, columns), columns.dtype)
        )

    def without(self, basis: Columns, columns: Columns) -> Columns:
        """Return the columns less their projection on an orthonormal basis."""
        return self.combined(basis, -self.inner(basis, columns), onto=columns)

    def with_partners(self, columns: Array) -> Array:
        """Return all the states that these columns stand for."""
        return columns

    def _inner(self, bra: Array, ket: Array) -> Array:
        return adjoint_product(bra, ket)

    def _product(self, columns: Array, mix: Array) -> Array:
        return columns @ mix.astype(columns.dtype)


class PairedAlgebra(Algebra):
    """Linear algebra on spinors over (G, s), each of which stands for its Kramers partner too.

    The products are done as real ones, with four real columns for each spinor.
    """

    copies = 2

    def _eigh(self, matrix: Array) -> tuple[Array, Array]:
        # Between partners an element is zero but for rounding, which would split the pairs.
        matrix = matrix.copy()
        matrix[range(1, len(matrix), 2), range(0, len(matrix), 2)] = 0
        values, vectors = np.linalg.eigh(matrix)
        values = np.repeat(values.reshape(-1, 2).mean(axis=1), 2)
        chosen = vectors[:, ::2].copy()
        apart = np.diff(values[::2]) > _CLOSE * abs(values).max(initial=0)
        for cluster in np.split(np.arange(len(values) // 2), np.flatnonzero(apart) + 1):
            if len(cluster) > 1:
                chosen[:, cluster] = self._one_of_each(
                    vectors[:, 2 * cluster[0] : 2 * cluster[-1] + 2]
                )
        return values, self.with_partners(chosen)

    def with_partners(self, columns: Array) -> Array:
        both = np.empty((len(columns), 2 * columns.shape[1]), columns.dtype)
        both[:, ::2] = columns
        both[::2, 1::2] = -columns[1::2].conj()
        both[1::2, 1::2] = columns[::2].conj()
        return both

    def _one_of_each(self, vectors: Array) -> Array:
        """Return half as many vectors, in order, that span the same with their partners."""
        chosen = []
        for _ in range(vectors.shape[1] // 2):
            norms = np.linalg.norm(vectors, axis=0)
            first = int(np.argmax(norms > 0.5 * norms.max()))
            pair = self.with_partners(vectors[:, first, None] / norms[first])
            vectors = vectors - pair @ (pair.conj().T @ vectors)
            chosen.append(pair[:, 0])
        return np.column_stack(chosen)

    def _inner(self, bra: Array, ket: Array) -> Array:
        parts = (_as_real(bra).T @ _as_real(ket)).reshape(2, bra.shape[1], 2, 2, -1, 2)
        # The sums of bra_s ket_t, with the bra's real or imaginary part.
        real_sntm, imaginary_sntm = (
            parts[:, :, x, ..., 0] + 1j * parts[:, :, x, ..., 1] for x in (0, 1)
        )
        adjoint_sntm = real_sntm - 1j * imaginary_sntm
        plain_sntm = real_sntm + 1j * imaginary_sntm
        half = np.empty((2 * bra.shape[1], ket.shape[1]), complex)
        half[::2] = adjoint_sntm[0, :, 0] + adjoint_sntm[1, :, 1]
        half[1::2] = plain_sntm[0, :, 1] - plain_sntm[1, :, 0]
        return self.with_partners(half)

    def _product(self, columns: Array, mix: Array) -> Array:
        """(a, b) α + (-b*, a*) β, where α and β are the even and the odd rows of `mix`."""
        alpha = mix[::2]
        beta = mix[1::2]
        # What the real and the imaginary part of each component s adds to each component t.
        factor_snxtm = np.empty((2, len(alpha), 2, 2, mix.shape[1]), columns.dtype)
        for s in (0, 1):
            factor_snxtm[s, :, 0, s] = alpha
            factor_snxtm[s, :, 1, s] = 1j * alpha
            factor_snxtm[s, :, 0, 1 - s] = (1 - 2 * s) * beta
            factor_snxtm[s, :, 1, 1 - s] = (2 * s - 1) * 1j * beta
        factors = factor_snxtm.reshape(4 * len(alpha), -1).view(columns.real.dtype)
        return (_as_real(columns) @ factors).view(columns.dtype).reshape(len(columns), -1)


def product(matrix: Array, columns: Array) -> Array:
    """A matrix product that does not widen a real matrix to a complex one."""
    return (matrix @ np.ascontiguousarray(columns).view(matrix.dtype)).view(columns.dtype)


def adjoint_product(matrix: Array, columns: Array) -> Array:
    """Return matrix† @ columns, without a copy of the larger of the two."""
    if not np.iscomplexobj(matrix):
        return product(matrix.T, columns)
    if matrix.size < columns.size:
        return matrix.conj().T @ columns
    return (matrix.T @ columns.conj()).conj()


def orthonormal(columns: Array, inner: Callable[[Array, Array], Array] = adjoint_product) -> Array:
    """Return an orthonormal basis of the columns of a plain array, as `Algebra.orthonormal`."""
    gram = inner(columns, columns).astype(np.promote_types(columns.dtype, float))
    return columns @ Algebra().orthonormalizer(gram, columns.dtype).astype(columns.dtype)


def _as_real(columns: Array) -> Array:
    """View spinor columns as the real matrix [G, (s, n, real or imaginary)]."""
    return columns.reshape(len(columns) // 2, -1).view(columns.real.dtype)


def _scaled(part: slice, factor: int) -> slice:
    return slice(factor * part.start, factor * part.stop)
