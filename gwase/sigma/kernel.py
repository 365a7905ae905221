"""What the band sum of Σ_c needs of the screened interaction at one q.

A kernel gives K(x) = Σ_poles A ω̃ / (2 (x + ω̃)), where A = v - W(0) is the sum of the poles'
strengths. `band_sum.py` has the equation in which it stands.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gwase.arrays import Array


class Kernel(Protocol):
    @property
    def static_GG(self) -> Array:
        """A."""
        ...

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        """M K(x) M* as [w, p], and M A M* as [p]."""
        ...

    def apply(self, pair_Gp: Array, x_p: Array, empty_p: Array) -> Array:
        """Σ_G M(G) K_GG'(x) as [G', p], for the Hermitian part of K."""
        ...

    def flops(self, energies: int) -> float:
        """Operations of `diagonal` for one pair."""
        ...


@dataclass(frozen=True, eq=False)
class StaticKernel:
    """All poles far above x, as in COHSEX: K = A/2."""

    static_GG: Array

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        static_p = quadratic_forms(self.static_GG[None], pair_Gp)[0].real
        return np.broadcast_to(static_p / 2, x_wp.shape), static_p

    def apply(self, pair_Gp: Array, x_p: Array, empty_p: Array) -> Array:
        return self.static_GG.T @ pair_Gp / 2

    def flops(self, energies: int) -> float:
        return 8.0 * self.static_GG.size


def quadratic_forms(matrix_wGG: Array, pair_Gp: Array) -> Array:
    """M X_w M* as [w, p]."""
    conjugate_Gp = pair_Gp.conj()
    return np.array(
        [np.einsum("Gp,Gp->p", pair_Gp, matrix_GG @ conjugate_Gp) for matrix_GG in matrix_wGG]
    )
