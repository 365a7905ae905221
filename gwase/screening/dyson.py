"""Dyson's equation, from the polarizability at one q to the screened interaction.

    W = √v ε⁻¹ √v,    ε_GG'(q, z) = δ_GG' + K[R]_GG',    R = -√v(q + G) χ_GG'(q, z) √v(q + G').

Here v is the diagonal interaction of the `Geometry`. The kernel K holds the approximation. In the
random-phase approximation K[R] = R, which is the symmetric form of Hybertsen and Louie, Phys. Rev.
B 35, 5585 (1987). It gives the same W as ε = 1 - vχ in Barker et al., Phys. Rev. B 106, 115127.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.parallel.helpers import NO_HELPERS, Helpers
from gwase.screening.dense import inverted
from gwase.screening.dielectric import Dielectric, LongWave, Response
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.settings import Frequencies
from gwase.screening.transfer import QPoint


class DysonKernel(Protocol):
    """The kernel K of ε = 1 + K[R], which holds the approximation."""

    def __call__(self, transfer: QPoint, response: Response) -> Response:
        """ε - 1 at all the frequencies of a response, and in its basis."""
        ...


@dataclass(frozen=True)
class RandomPhase:
    """The `DysonKernel` of the RPA, for a bare interaction √v U √v that need not be diagonal.

    Then ε = U⁻¹ + R. `bare` gives U on the rows of a q-point, and None stands for U = 1.
    """

    bare: Callable[[QPoint], Array] | None = None

    def __call__(self, transfer: QPoint, response: Response) -> Response:
        if self.bare is None:
            return response
        excess_GG = np.linalg.inv(self.bare(transfer)) - np.eye(transfer.size)
        basis_Gb = response.basis_Gb
        excess_bb = excess_GG if basis_Gb is None else basis_Gb.conj().T @ excess_GG @ basis_Gb
        return Response(response.static_GG + excess_GG, response.dynamic_wbb + excess_bb, basis_Gb)


@dataclass(frozen=True, eq=False)
class DysonEquation:
    """The step from the response at one q to 1 - ε⁻¹, at zero and at all the `frequencies`.

    `limit` inverts ε at q → 0. `dtype` is the precision in which the solutions are kept.
    """

    kernel: DysonKernel
    limit: OpticalLimit
    frequencies: Frequencies
    dtype: Any

    def __call__(
        self, transfer: QPoint, response: Response, helpers: Helpers = NO_HELPERS
    ) -> Dielectric:
        head = self.limit.head if transfer.optical else None
        z_w = self.frequencies.points
        if head is not None:
            parts = head.corrected(response.static_GG, response.dynamic_wbb, z_w)
            response = Response(*parts, response.basis_Gb)
        response = self.kernel(transfer, response)
        _require_positive(transfer, response)
        induced_wGG = []
        tensor_wcc = []
        for response_GG, z in zip([response.static_GG, *response.dynamic_wbb], [0, *z_w]):
            epsilon_GG = np.eye(len(response_GG), dtype=response_GG.dtype) + response_GG
            if transfer.optical:
                inverse_GG, tensor_cc = self.limit.invert(epsilon_GG, z, helpers)
                tensor_wcc.append(tensor_cc)
            else:
                inverse_GG = inverted(epsilon_GG, helpers)
            unit_GG = np.eye(len(inverse_GG), dtype=inverse_GG.dtype)
            induced_wGG.append((unit_GG - inverse_GG).astype(self.dtype))

        first = response.static_GG[0, 0]
        basis_Gb = response.basis_Gb
        long_wave = None
        if transfer.optical:
            first = self.limit.mean(response.static_GG[:3, :3])
            # Of the three Cartesian vectors that begin the basis, one is left for the head.
            basis_Gb = None if basis_Gb is None else basis_Gb[2:, 2:]
            metal = self.limit.carriers is not None
            pole_b = head.spectrum_b if head else None
            long_wave = LongWave(np.array(tensor_wcc, complex), response.static_GG, metal, pole_b)
        return Dielectric(
            q=transfer.q,
            miller_Gi=transfer.miller_Gi,
            static_GG=induced_wGG[0],
            dynamic_wbb=np.array(induced_wGG[1:], self.dtype),
            basis_Gb=None if basis_Gb is None else basis_Gb.astype(self.dtype),
            head=1 + float(first.real),
            long_wave=long_wave,
        )


def _require_positive(transfer: QPoint, response: Response) -> None:
    """Refuse a dielectric matrix that is not finite, or not positive definite when static."""
    try:
        np.linalg.cholesky(np.eye(len(response.static_GG)) + response.static_GG)
        if not (np.isfinite(response.static_GG).all() and np.isfinite(response.dynamic_wbb).all()):
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise GwaseError(
            f"The static dielectric matrix at q = {transfer.q} is not finite and positive "
            'definite. Check the mean-field bands near the gap, or try precision="double".'
        ) from None
