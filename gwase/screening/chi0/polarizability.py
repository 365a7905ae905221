"""Sums of transitions into -χ: at a few imaginary frequencies, or through a spectral function."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from gwase.arrays import Array
from gwase.crystal.symmetry.operations import Operation, Symmetry
from gwase.kernels.lapack import add_gram, gram_result
from gwase.parallel.team import Team
from gwase.screening.settings import Frequencies, SignedFrequencies
from gwase.screening.transfer import QPoint

RowBlocks = Iterable[tuple[Array, Array]]
_NODE_RATIO = 1.04  # between neighbouring nodes of the spectral function, far above the real grid
_BUFFERED_BYTES = 100e6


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
    With a centre of inversion only the real part in a gauge is summed, which is half the work: the
    mean over the group would remove the rest.
    """
    real = np.finfo(dtype).dtype
    gauge_G = transfer.gauge_G
    shape = (1 + len(imaginary), transfer.size, transfer.size)
    sum_wGG = np.zeros(shape, dtype if gauge_G is None else real)
    for rows_Gt, pole_t in blocks:
        rows_Gt = rows_Gt.astype(dtype, copy=False)
        if gauge_G is not None:
            rows_Gt *= gauge_G.astype(dtype)[:, None]
        add_gram(sum_wGG[0], rows_Gt.view(sum_wGG.dtype))
        for sum_GG, frequency in zip(sum_wGG[1:], imaginary):
            root_t = (pole_t / np.hypot(pole_t, frequency)).astype(real)
            add_gram(sum_GG, (rows_Gt * root_t).view(sum_wGG.dtype))
        team.log.count((4.0 if gauge_G is None else 2.0) * sum_wGG.size * len(pole_t))
    if gauge_G is None:
        return gram_result(sum_wGG)
    return gram_result(sum_wGG) * np.outer(gauge_G, gauge_G.conj()).astype(dtype)


def spectral_nodes(frequencies: Frequencies, highest: float) -> Array:
    """The energies at which the spectral function of χ is collected.

    The steps are even through the grid of real frequencies, and then grow up to the `highest`
    transition.
    """
    step = frequencies.step / 2
    nodes = [0.0]
    while nodes[-1] <= highest:
        beyond = nodes[-1] - (frequencies.reals + 4) * frequencies.step
        nodes.append(nodes[-1] + max(step, min((_NODE_RATIO - 1) * nodes[-1], 0.2 * beyond)))
    return np.array(nodes)


def spectral_polarizability(
    blocks: RowBlocks,
    transfer: QPoint,
    basis_Gb: Array,
    frequencies: Frequencies,
    node_j: Array,
    team: Team,
) -> Array:
    """-basis† χ basis at all the `frequencies`, by way of the spectral function.

    Each transition is shared between two neighbouring energies of `node_j`.
    """
    size = basis_Gb.shape[1]
    dtype = basis_Gb.dtype
    node_jbb = np.zeros((len(node_j), size, size), dtype)
    buffered: list[tuple[Array, Array]] = []

    def flush() -> None:
        rows_bt, pole_t = (np.concatenate(parts, axis=-1) for parts in zip(*buffered))
        buffered.clear()
        order = np.argsort(pole_t)
        rows_bt = rows_bt[:, order]
        position_t = np.interp(pole_t[order], node_j, np.arange(len(node_j)))
        starts = np.searchsorted(position_t, np.arange(-1, len(node_j) + 1))
        for j in np.flatnonzero(starts[2:] > starts[:-2]):
            near = slice(starts[j], starts[j + 2])
            share_t = np.sqrt(1 - abs(position_t[near] - j)).astype(rows_bt.real.dtype)
            add_gram(node_jbb[j], rows_bt[:, near] * share_t)
        team.log.count(8.0 * len(pole_t) * (size**2 + basis_Gb.size))

    for rows_Gt, pole_t in blocks:
        buffered.append((basis_Gb.T @ rows_Gt, pole_t))
        if sum(rows.nbytes for rows, _ in buffered) > min(_BUFFERED_BYTES, team.scratch / 8):
            flush()
    if buffered:
        flush()
    used_j = np.flatnonzero(node_jbb[:, 0, 0].real + node_jbb[:, -1, -1].real)
    pole_j = node_j[used_j]
    z_w = frequencies.points[:, None]
    if isinstance(frequencies, SignedFrequencies):
        # The poles at positive z are the excitations of momentum q, whose hole lies at k.
        shape_wj = (pole_j / (pole_j - (z_w if transfer.is_opposite else -z_w))).astype(dtype)
    else:
        shape_wj = (pole_j**2 / (pole_j**2 - z_w**2)).astype(dtype)
    team.log.count(8.0 * shape_wj.size * size**2)
    return np.tensordot(shape_wj, gram_result(node_jbb[used_j]), 1)


def symmetrize(
    matrix_wGG: Array, transfer: QPoint, group: Symmetry, basis_Gb: Array | None = None
) -> Array:
    """Average a response over a group that keeps q.

    That completes a sum over the irreducible wedge of k, in both time orders. If the matrices are
    in a basis, `basis_Gb` is that basis.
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

    for factor in group.factors:
        matrix_wGG = mean(factor, matrix_wGG)
    if transfer.mirror is None:
        return matrix_wGG
    # Only the sums in a basis have frequencies of both signs. The others are even.
    halves = 0 if basis_Gb is None else len(matrix_wGG) // 2
    return mean([transfer.mirror], np.roll(matrix_wGG, halves, axis=0))


def scaled_response(sum_wGG: Array, transfer: QPoint, group: Symmetry) -> Array:
    """-√v χ √v, from a sum of -χ that the mean over the group completes."""
    return symmetrize(sum_wGG, transfer, group) * np.outer(transfer.root_G, transfer.root_G)


def _action(op: Operation, transfer: QPoint, basis_Gb: Array | None) -> Any:
    """The matrix by which an operation moves the rows of χ, or the vectors of a basis."""
    image_G, phase_G = op.permutation(transfer.q, transfer.miller_Gi)
    action = scipy.sparse.csr_array((phase_G, (image_G, np.arange(len(image_G)))))
    if transfer.optical:
        action = scipy.sparse.block_diag([op.cartesian, action[1:, 1:]], format="csr")
    if basis_Gb is None:
        return action
    return basis_Gb.conj().T @ (action @ (basis_Gb.conj() if op.antiunitary else basis_Gb))
