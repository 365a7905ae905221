"""From the polarizability at one q to the inverse dielectric matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.settings import Frequencies
from gwase.screening.transitions import Transfer


@dataclass(frozen=True, eq=False)
class Dielectric:
    """I = 1 - ε⁻¹ for the symmetric ε = 1 - √v χ √v, so that W = √v (1 - I) √v.

    `dynamic_wbb` holds I at the other frequencies, in the columns of `basis_Gb` if it has any.
    """

    q: Array
    miller_Gi: Array
    static_GG: Array
    dynamic_wbb: Array
    basis_Gb: Array
    head: Array  # static ε at the shortest q + G
    tensor_wcc: Array  # at q = 0, the macroscopic interband ε at zero and the other frequencies
    response_GG: Array  # at q = 0, the static -√v χ √v, with three Cartesian rows for the head
    metal: Array  # whether free carriers screen the head


def leading_basis(response_GG: Array, transfer: Transfer, frequencies: Frequencies) -> Array:
    """The eigenvectors of the static -√v χ √v that carry the frequency dependence, the weakest first."""
    start = 3 * transfer.optical
    value_b, basis_Gb = np.linalg.eigh(response_GG[start:, start:])
    if not len(value_b):
        return np.eye(start, dtype=complex)
    weakest = frequencies.threshold if frequencies.rank is None else value_b[-min(frequencies.rank, len(value_b))]
    first = min(int(np.searchsorted(value_b, weakest)), len(value_b) - 1)
    # Rounding mixes close eigenvectors, so only a cut at a clear gap keeps the symmetry.
    while first > 0 and value_b[first] - value_b[first - 1] < 1e-3 * value_b[first] + 1e-6:
        first -= 1
    return block_diag(np.eye(start), basis_Gb[:, first:])


def invert(
    transfer: Transfer,
    static_GG: Array,
    dynamic_wbb: Array,
    basis_Gb: Array | None,
    frequencies: Frequencies,
    limit: OpticalLimit,
    dtype: Any,
) -> Dielectric:
    """From -√v χ √v."""
    try:
        np.linalg.cholesky(np.eye(len(static_GG)) + static_GG)
        if not (np.isfinite(static_GG).all() and np.isfinite(dynamic_wbb).all()):
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise GwaseError(
            f"The static dielectric matrix at q = {transfer.q} is not finite and positive definite. "
            'Check the mean-field bands near the gap, or try precision="double".'
        ) from None
    losses, tensors = [], []
    for response_GG, z in zip([static_GG, *dynamic_wbb], [0, *frequencies.points]):
        epsilon_GG = response_GG + np.eye(len(response_GG), dtype=response_GG.dtype)
        if transfer.optical:
            inverse_GG, tensor_cc = limit.invert(epsilon_GG, z)
            tensors.append(tensor_cc)
        else:
            inverse_GG = np.linalg.inv(epsilon_GG)
        losses.append((np.eye(len(inverse_GG)) - inverse_GG).astype(dtype))
    head = limit.weight_j @ limit.along(static_GG[:3, :3]) if transfer.optical else static_GG[0, 0]
    # The basis starts with the three Cartesian rows at q = 0, of which one is left to stand for the head.
    skip = 2 * transfer.optical
    basis_Gb = np.zeros((0, 0)) if basis_Gb is None else basis_Gb[skip:, skip:]
    return Dielectric(
        transfer.q,
        transfer.miller_Gi,
        losses[0],
        np.array(losses[1:], dtype),
        basis_Gb.astype(dtype),
        np.array(1 + head.real),
        np.array(tensors, complex),
        static_GG if transfer.optical else np.zeros((0, 0)),
        np.array(limit.carriers is not None),
    )
