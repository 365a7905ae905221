"""Eigenpairs of a dense Hermitian matrix whose rows a group of ranks shares.

Householder reflections H = 1 - τ v v† make it tridiagonal, a panel of them at a time (Dongarra,
Hammarling and Sorensen, J. Comput. Appl. Math. 27, 215 (1989)). Each rank then finds the vectors
of one slice of the spectrum, and reflects them back.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, solve_triangular

from gwase.arrays import Array
from gwase.kernels.lapack import (
    all_eigenpairs,
    lowest_eigenpairs,
    subtract_product,
    tridiagonal_eigenpairs,
)
from gwase.kernels.one_pass import hermitian_product
from gwase.parallel.rows import Rows

_PANEL = 32  # reflections, whose update of the matrix is one product
_PANELS_BACK = 6  # that are applied to the vectors together
_ROWS = 128  # that are updated at a time
_WIDE_SLICE = 0.25  # of the spectrum, from which on it is faster to find all vectors
_LEEWAY = 4  # levels by which the end of a slice moves, so that it parts no multiplet


class _Reflections(NamedTuple):
    start: int  # the first row on which they act
    vector_cx: Array
    tau_c: Array


def eigenpairs(matrix: Array, rows: Rows, count: int | None = None) -> tuple[Array, Array]:
    """Return the lowest `count` eigenvalues or all, and this rank's rows of their vectors.

    The matrix is [row, s, column] if its rows are dealt out in sets s, and so are the vectors. It
    is overwritten.
    """
    size = matrix.shape[-1]
    flat = np.ascontiguousarray(matrix).reshape(-1, size)
    if not rows.are_shared:
        value_n, vectors = all_eigenpairs(flat) if count is None else lowest_eigenpairs(flat, count)
        return value_n, vectors.reshape(*matrix.shape[:-1], -1) if matrix.ndim > 2 else vectors
    row_r = rows.mine(np.arange(size).reshape(-1, *matrix.shape[1:-1])).ravel()
    diagonal_x, beside_x, mine = _tridiagonal(flat, row_r, rows)
    value_m, vector_xm = _slice_of_the_spectrum(diagonal_x, beside_x, count or size, rows)
    vector_xm = np.ascontiguousarray(vector_xm, flat.dtype)
    comm = rows.comm
    for number in reversed(range(sum(comm.allgather(len(mine))))):
        root = number % comm.size
        _reflect(vector_xm, comm.broadcast(mine.pop() if root == comm.rank else None, root))
    value_n = np.concatenate(comm.allgather(value_m)).astype(flat.real.dtype)
    shape = (size // np.prod(matrix.shape[1:-1], dtype=int), *matrix.shape[1:-1], len(value_m))
    return value_n, rows.to_rows(vector_xm.reshape(shape))


def _tridiagonal(
    lower_rx: Array, row_r: Array, rows: Rows
) -> tuple[Array, Array, list[_Reflections]]:
    """Return the diagonal, the real elements beside it, and this rank's share of reflections."""
    size = lower_rx.shape[1]
    diagonal_x, beside_x = np.zeros((2, size))
    mine = []
    width = _PANELS_BACK * _PANEL
    for number, first in enumerate(range(0, size, width)):
        count = min(width, size - first)
        found = _Reflections(
            first, np.zeros((count, size - first), lower_rx.dtype), np.ones(count, complex)
        )
        for start in range(first, first + count, _PANEL):
            own = slice(start - first, start - first + _PANEL)
            vector_cx, found.tau_c[own], diagonal_c, beside_c = _panel(lower_rx, row_r, start, rows)
            found.vector_cx[own, start - first :] = vector_cx
            diagonal_x[start : start + _PANEL], beside_x[start : start + _PANEL] = (
                diagonal_c,
                beside_c,
            )
        if number % rows.comm.size == rows.comm.rank:
            mine.append(found)
    return diagonal_x, beside_x[:-1], mine


def _panel(
    lower_rx: Array, row_r: Array, start: int, rows: Rows
) -> tuple[Array, Array, Array, Array]:
    """Reduce the columns of one panel, and take A - Σ (v w† + w v†) as the rest of the matrix.

    Returns the vectors v from the row `start` on, their τ, and the elements of the tridiagonal
    matrix on and beside its diagonal.
    """
    size = lower_rx.shape[1] - start
    count = min(_PANEL, size)
    below = int(np.searchsorted(row_r, start))
    column_cx = np.zeros((count, size), lower_rx.dtype)
    column_cx[:, row_r[below:] - start] = lower_rx[below:, start : start + count].T
    column_cx = rows.total(column_cx)
    pair_cx = np.zeros((2 * count, size), lower_rx.dtype)  # v and w in turn
    partner_c = np.arange(2 * count) ^ 1
    tau_c = np.ones(count, lower_rx.dtype)
    diagonal_c, beside_c = np.zeros((2, count))
    for c in range(count):
        known_cx = pair_cx[: 2 * c, c:]
        column_x = column_cx[c, c:] - known_cx[partner_c[: 2 * c], 0].conj() @ known_cx
        diagonal_c[c] = column_x[0].real
        length = np.linalg.norm(column_x[1:])
        if length == 0:
            continue
        beside_c[c] = beside = -np.copysign(length, column_x[1].real)
        tau_c[c] = tau = (beside - column_x[1]) / beside
        vector_x = column_x[1:] / (column_x[1] - beside)
        vector_x[0] = 1
        image_x = rows.total(hermitian_product(lower_rx, row_r, start + c + 1, vector_x))
        image_x -= (known_cx[:, 1:] @ vector_x.conj()).conj()[partner_c[: 2 * c]] @ known_cx[:, 1:]
        image_x *= tau
        pair_cx[2 * c, c + 1 :] = vector_x
        pair_cx[2 * c + 1, c + 1 :] = image_x - tau / 2 * np.vdot(image_x, vector_x) * vector_x
    adjoint_cx = np.conjugate(pair_cx[partner_c])
    for r in range(int(np.searchsorted(row_r, start + count)), len(row_r), _ROWS):
        own_r = row_r[r : r + _ROWS] - start
        block_rx = lower_rx[r : r + _ROWS, start + count : start + own_r[-1] + 1]
        subtract_product(
            block_rx, pair_cx.take(own_r, axis=1), adjoint_cx[:, count : own_r[-1] + 1]
        )
    return pair_cx[::2], tau_c, diagonal_c, beside_c


def _slice_of_the_spectrum(
    diagonal_x: Array, beside_x: Array, count: int, rows: Rows
) -> tuple[Array, Array]:
    """This rank's share of the lowest `count` eigenpairs of a tridiagonal matrix."""
    comm = rows.comm
    diagonal_x, beside_x = comm.broadcast((diagonal_x, beside_x))
    start = count * comm.rank // comm.size
    near = (max(0, start - _LEEWAY), min(count - 1, start + _LEEWAY))
    if start and near[0] < near[1]:
        level_j = eigvalsh_tridiagonal(diagonal_x, beside_x, "i", near)
        start = near[0] + 1 + int(np.diff(level_j).argmax())
    start, stop = np.sort([*comm.allgather(start), count])[comm.rank : comm.rank + 2].tolist()
    if start == stop:
        return np.zeros(0), np.zeros((len(diagonal_x), 0))
    if stop - start > _WIDE_SLICE * len(diagonal_x):
        value_n, vector_xn = tridiagonal_eigenpairs(diagonal_x, beside_x)
        return value_n[start:stop], vector_xn[:, start:stop]
    return eigh_tridiagonal(
        diagonal_x, beside_x, select="i", select_range=(start, stop - 1), lapack_driver="stemr"
    )


def _reflect(vector_xm: Array, reflections: _Reflections) -> None:
    """Apply a product of reflections, which is 1 - V T V† with a triangular T."""
    start, vector_cx, tau_c = reflections
    adjoint_cx = vector_cx.conj()
    tau_c = tau_c if np.iscomplexobj(vector_cx) else tau_c.real
    inverse_cc = np.triu(adjoint_cx @ vector_cx.T, 1) + np.diag(1 / tau_c)
    factor_cc = solve_triangular(inverse_cc, np.eye(len(tau_c))).astype(vector_cx.dtype)
    subtract_product(vector_xm[start:], vector_cx, factor_cc @ (adjoint_cx @ vector_xm[start:]))
