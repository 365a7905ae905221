"""Sums of transitions into -χ: at a few imaginary frequencies, or through a spectral function."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from gwase.arrays import Array
from gwase.crystal.symmetry.operations import Operation
from gwase.kernels.lapack import add_gram, gram_result
from gwase.parallel.team import Team
from gwase.screening.settings import Frequencies, SignedFrequencies
from gwase.screening.transfer import QPoint

RowBlocks = Iterable[tuple[Array, Array]]
_NODE_RATIO = 1.04  # between neighbouring nodes of the spectral function, far above the real grid
_FAR = 3  # times the highest real frequency
_FADING = 0.1  # of the step between two nodes
_BUFFERED_BYTES = 30e6


def polarizability(
    blocks: RowBlocks, transfer: QPoint, imaginary: tuple[float, ...], dtype: Any, team: Team
) -> Array:
    """-χ at zero and at each imaginary frequency z, from the blocks of `Transitions.rows`.

        χ_GG'(q, z) = -2/(N_k V) Σ_k Σ_nm (f_n - f_m) conj(M_nm(G)) M_nm(G') Δ / (Δ² - z²)

    over the pairs with Δ = ε_m,k - ε_n,k+q > 0 (Adler, Phys. Rev. 126, 413 (1962); for spinors,
    Barker et al., Phys. Rev. B 106, 115127, Sec. II). The 2 is for the two time orders, which
    `QPoint` explains. Without time reversal this is the part of χ that is even in z, and all that
    one pole can hold: the weights of the odd part add up to zero.

    Each frequency is a Hermitian rank-k update.
    """
    real = np.finfo(dtype).dtype
    gauge_G = transfer.gauge_G
    shape = (1 + len(imaginary), transfer.size, transfer.size)
    sum_wGG = np.zeros(shape, dtype if gauge_G is None else real)
    for rows_Gt, pole_t in blocks:
        rows_Gt = _in_the_gauge(rows_Gt.astype(dtype, copy=False), gauge_G)
        add_gram(sum_wGG[0], rows_Gt.view(sum_wGG.dtype))
        for sum_GG, frequency in zip(sum_wGG[1:], imaginary):
            root_t = (pole_t / np.hypot(pole_t, frequency)).astype(real)
            add_gram(sum_GG, (rows_Gt * root_t).view(sum_wGG.dtype))
        team.log.count((4.0 if gauge_G is None else 2.0) * sum_wGG.size * len(pole_t))
    return _out_of_the_gauge(gram_result(sum_wGG).astype(dtype, copy=False), gauge_G)


def _in_the_gauge(rows_Gt: Array, gauge_G: Array | None) -> Array:
    """Give the rows the phases that make χ real, if the crystal has a centre of inversion.

    Only the real part is then summed, which is half the work. The mean over the group would remove
    the rest.
    """
    if gauge_G is not None:
        rows_Gt *= gauge_G.astype(rows_Gt.dtype)[:, None]
    return rows_Gt


def _out_of_the_gauge(sum_wGG: Array, gauge_G: Array | None) -> Array:
    if gauge_G is not None:
        sum_wGG *= np.outer(gauge_G, gauge_G.conj()).astype(sum_wGG.dtype)
    return sum_wGG


def spectral_nodes(frequencies: Frequencies, highest: float) -> Array:
    """The energies at which the spectral function of χ is collected.

    The steps are half those of the real frequencies, and beyond them grow up to the `highest`
    transition.
    """
    z_w = frequencies.points[len(frequencies.imaginary) :][: frequencies.reals]
    nodes = [0.0]
    while nodes[-1] <= highest:
        beyond = nodes[-1] - z_w[-1].real - 5 * z_w[-1].imag
        within = np.interp(nodes[-1], z_w.real, z_w.imag) / 2
        nodes.append(nodes[-1] + max(within, min((_NODE_RATIO - 1) * nodes[-1], 0.2 * beyond)))
    return np.array(nodes)


def spectral_polarizability(
    blocks: RowBlocks,
    transfer: QPoint,
    basis_Gb: Array | None,
    frequencies: Frequencies,
    node_j: Array,
    dtype: Any,
    team: Team,
) -> Array:
    """-χ at zero and at all the `frequencies`, by way of the spectral function.

    Each transition is shared between two neighbouring energies of `node_j`. Given a basis, the
    result is -basis† χ basis.
    """
    size = transfer.size if basis_Gb is None else basis_Gb.shape[1]
    gauge_G = transfer.gauge_G if basis_Gb is None else None
    real = np.finfo(dtype).dtype
    node_jbb = np.zeros((len(node_j), size, size), dtype if gauge_G is None else real)
    used_j = np.zeros(len(node_j), bool)
    buffered: list[tuple[Array, Array]] = []

    def flush() -> None:
        rows_bt, pole_t = (np.concatenate(parts, axis=-1) for parts in zip(*buffered))
        buffered.clear()
        order = np.argsort(pole_t)
        position_t = _positions(pole_t[order], node_j, frequencies)
        rows_bt = rows_bt.take(order, axis=1)
        start_j = np.searchsorted(position_t, np.arange(len(node_j)) - 1, "right")
        stop_j = np.searchsorted(position_t, np.arange(len(node_j)) + 1)
        for j in np.flatnonzero(stop_j > start_j):
            near = slice(start_j[j], stop_j[j])
            share_t = np.sqrt(1 - abs(position_t[near] - j)).astype(real)
            add_gram(node_jbb[j], (rows_bt[:, near] * share_t).view(node_jbb.dtype))
            used_j[j] = True
        team.log.count((stop_j - start_j).sum() * (4.0 if gauge_G is None else 2.0) * size**2)

    room = 0.0
    for rows_Gt, pole_t in blocks:
        rows_Gt = _in_the_gauge(rows_Gt.astype(dtype, copy=False), gauge_G)
        if basis_Gb is not None:
            team.log.count(8.0 * len(pole_t) * basis_Gb.size)
        buffered.append((rows_Gt if basis_Gb is None else basis_Gb.T @ rows_Gt, pole_t))
        room += buffered[-1][0].nbytes
        if room > min(_BUFFERED_BYTES, team.scratch / 8):
            flush()
            room = 0.0
    if buffered:
        flush()
    shape_wj = _pole_shapes(node_j[used_j], frequencies, transfer).astype(dtype)
    team.log.count(8.0 * shape_wj.size * size**2)
    full_jbb = gram_result(node_jbb[used_j])
    return _out_of_the_gauge(np.tensordot(shape_wj, full_jbb, 1), gauge_G)


def _positions(pole_t: Array, node_j: Array, frequencies: Frequencies) -> Array:
    """The place of each transition among the nodes, as a fractional index.

    Far above the real frequencies χ hardly depends on it. There most transitions go to the nearest
    node alone, which halves their work. The others fade over, so that χ stays continuous.
    """
    position_t = np.interp(pole_t, node_j, np.arange(len(node_j)))
    first = np.searchsorted(node_j, _FAR * frequencies.points.real.max())
    share_t, below_t = np.modf(position_t)
    far_t = below_t + np.clip((share_t - 0.5) / _FADING + 0.5, 0, 1)
    return np.where(position_t > first, far_t, position_t)


def _pole_shapes(pole_j: Array, frequencies: Frequencies, transfer: QPoint) -> Array:
    """The terms of poles j at zero and at the other frequencies, relative to the static term."""
    z_w = frequencies.points[:, None]
    if isinstance(frequencies, SignedFrequencies):
        # The poles at positive z are the excitations of momentum q, whose hole lies at k.
        shape_wj = pole_j / (pole_j - (z_w if transfer.is_opposite else -z_w))
    else:
        shape_wj = pole_j**2 / (pole_j**2 - z_w**2)
    return np.vstack([np.ones(len(pole_j)), shape_wj])


def symmetrize(
    matrix_wGG: Array, transfer: QPoint, signed: bool = False, basis_Gb: Array | None = None
) -> Array:
    """Average a response over the group that keeps q.

    That completes a sum over the irreducible wedge of k, in both time orders. `signed` says that
    the matrices are at `SignedFrequencies`. If they are in a basis, `basis_Gb` is that basis.
    """

    def turned(op: Operation, source_wGG: Array) -> Iterator[Array]:
        action = _action(op, transfer, basis_Gb).astype(source_wGG.dtype)
        for source_GG in source_wGG.swapaxes(1, 2) if op.antiunitary else source_wGG:
            yield (action.conj() @ (action @ source_GG).T).T

    def mean(operations: Sequence[Operation], source_wGG: Array) -> Array:
        total_wGG = matrix_wGG.copy()
        for op in operations:
            for total_GG, image_GG in zip(total_wGG, turned(op, source_wGG)):
                total_GG += image_GG
        return total_wGG / (len(operations) + 1)

    for factor in transfer.group.factors:
        matrix_wGG = mean(factor, matrix_wGG)
    if transfer.mirror is None:
        return matrix_wGG
    halves = len(matrix_wGG) // 2 if signed else 0
    return mean([transfer.mirror], np.roll(matrix_wGG, halves, axis=0))


def _action(op: Operation, transfer: QPoint, basis_Gb: Array | None) -> Any:
    """The matrix by which an operation moves the rows of χ, or the vectors of a basis."""
    image_G, phase_G = op.permutation(transfer.q, transfer.miller_Gi)
    action = scipy.sparse.csr_array((phase_G, (image_G, np.arange(len(image_G)))))
    if transfer.optical:
        action = scipy.sparse.block_diag([op.cartesian, action[1:, 1:]], format="csr")
    if basis_Gb is None:
        return action
    return basis_Gb.conj().T @ (action @ (basis_Gb.conj() if op.antiunitary else basis_Gb))
