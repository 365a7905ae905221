"""The polarizability and the inverse dielectric matrix at one q."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from gwase.arrays import Array
from gwase.parallel.helpers import Helpers
from gwase.screening.chi0.polarizability import symmetrize
from gwase.screening.dense import diagonalized
from gwase.screening.settings import Frequencies, SignedFrequencies
from gwase.screening.transfer import QPoint
from gwase.storage.checkpoint import Piece


@dataclass(frozen=True, eq=False)
class Response:
    """The response -√v χ √v at one q.

    `dynamic_wbb` holds it at the frequencies other than zero, in the columns of `basis_Gb` if there
    is one.
    """

    static_GG: Array
    dynamic_wbb: Array
    basis_Gb: Array | None = None

    @classmethod
    def of_wedge(
        cls,
        sum_wGG: Array,
        transfer: QPoint,
        frequencies: Frequencies,
        dtype: Any,
        helpers: Helpers,
    ) -> "Response":
        """The response, from -χ at zero and at the `frequencies`, summed over the wedge of k.

        With real frequencies its dynamic part is taken to the `leading_basis`.
        """
        scale_GG = np.outer(transfer.root_G, transfer.root_G)
        if not frequencies.reals:
            response_wGG = symmetrize(sum_wGG, transfer) * scale_GG
            return cls(response_wGG[0], response_wGG[1:])
        static_GG = symmetrize(sum_wGG[:1], transfer)[0] * scale_GG
        signed = isinstance(frequencies, SignedFrequencies)
        dynamic_wbb = symmetrize(sum_wGG[1:].astype(dtype), transfer, signed)
        dynamic_wbb *= scale_GG.astype(np.finfo(dtype).dtype)
        basis_Gb = leading_basis(static_GG, transfer, frequencies, helpers)
        if basis_Gb.shape[1] < len(basis_Gb):
            dynamic_wbb = basis_Gb.conj().T.astype(dtype) @ dynamic_wbb @ basis_Gb.astype(dtype)
        return cls(static_GG, dynamic_wbb, basis_Gb)


@dataclass(frozen=True, eq=False)
class LongWave:
    """The results of the screening that exist only in the limit q → 0."""

    tensor_wcc: Array  # the macroscopic interband ε, at zero and the other frequencies
    response_GG: Array  # the static -√v χ √v, with three Cartesian rows for the head
    metal: bool  # whether free carriers screen the head
    spectrum_b: Array | None = None  # of a refined head: `IntegratedHead.spectrum_b`


@dataclass(frozen=True, eq=False)
class Dielectric:
    """The induced part I = 1 - ε⁻¹ at one q, so that W = √v (1 - I) √v.

    `dynamic_wbb` holds I at the other frequencies, in the columns of `basis_Gb` if there is one.
    """

    q: Array
    miller_Gi: Array
    static_GG: Array
    dynamic_wbb: Array
    basis_Gb: Array | None
    head: float  # static ε at the shortest q + G
    long_wave: LongWave | None

    def encode(self) -> Piece:
        """The arrays for a checkpoint. An absent basis or `long_wave` is stored as empty ones."""
        absent = np.zeros((0, 0))
        long_wave = self.long_wave or LongWave(absent, absent, False)
        return {
            "q": self.q,
            "miller_Gi": self.miller_Gi,
            "static_GG": self.static_GG,
            "dynamic_wbb": self.dynamic_wbb,
            "basis_Gb": absent if self.basis_Gb is None else self.basis_Gb,
            "head": np.array(self.head),
            "tensor_wcc": long_wave.tensor_wcc,
            "response_GG": long_wave.response_GG,
            "metal": np.array(long_wave.metal),
            **({} if long_wave.spectrum_b is None else {"spectrum_b": long_wave.spectrum_b}),
        }

    @classmethod
    def decode(cls, piece: Piece) -> "Dielectric":
        long_wave = LongWave(
            piece["tensor_wcc"], piece["response_GG"], bool(piece["metal"]), piece.get("spectrum_b")
        )
        return cls(
            q=piece["q"],
            miller_Gi=piece["miller_Gi"],
            static_GG=piece["static_GG"],
            dynamic_wbb=piece["dynamic_wbb"],
            basis_Gb=piece["basis_Gb"] if piece["basis_Gb"].size else None,
            head=float(piece["head"]),
            long_wave=long_wave if long_wave.tensor_wcc.size else None,
        )


def leading_basis(
    response_GG: Array, transfer: QPoint, frequencies: Frequencies, helpers: Helpers
) -> Array:
    """The eigenvectors of the static response that carry its dynamics, the weakest first.

    At q → 0 they are those of the body, and the three Cartesian rows come before them. If all of
    them count, the plane waves themselves serve.
    """
    start = 3 * transfer.optical
    if start == len(response_GG):
        return np.eye(start, dtype=complex)
    value_b, basis_Gb = diagonalized(response_GG[start:, start:], helpers)
    weakest = frequencies.threshold
    if frequencies.rank is not None:
        weakest = value_b[-min(frequencies.rank, len(value_b))]
    first = min(int(np.searchsorted(value_b, weakest)), len(value_b) - 1)
    # Rounding mixes close eigenvectors, so only a cut at a clear gap keeps the symmetry.
    while first > 0 and value_b[first] - value_b[first - 1] < 1e-3 * value_b[first] + 1e-6:
        first -= 1
    if first == 0:
        return np.eye(len(response_GG), dtype=complex)
    return block_diag(np.eye(start), basis_Gb[:, first:])
