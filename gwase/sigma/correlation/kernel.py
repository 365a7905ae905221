"""What the band sum of Σ_c needs of the screened interaction at one q.

A kernel gives K(x) = Σ_poles A ω̃ / (2 (x + ω̃)), where A = v - W(0) is the sum of the poles'
strengths. `band_sum.py` has the equation in which it stands.
"""

from abc import ABC, abstractmethod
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

    def with_image(
        self, pair_Gp: Array, x_wp: Array, empty_p: Array, share_p: Array
    ) -> tuple[Array, Array, Array]:
        """`diagonal`, and Σ_G M(G) [K(x) + share A]_GG' as [G', p].

        The last is for the Hermitian part of K, at the first x of each pair.
        """
        ...

    def flops(self, energies: int) -> float:
        """Operations of `diagonal` for one pair."""
        ...


class ProductKernel(ABC):
    """A kernel of matrix products, which gains nothing by forming its image with the diagonal."""

    static_GG: Array

    @abstractmethod
    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def apply(self, pair_Gp: Array, x_p: Array, empty_p: Array) -> Array:
        """Σ_G M(G) K_GG'(x) as [G', p], for the Hermitian part of K."""

    def with_image(
        self, pair_Gp: Array, x_wp: Array, empty_p: Array, share_p: Array
    ) -> tuple[Array, Array, Array]:
        image_Gp = self.apply(pair_Gp, x_wp[0], empty_p)
        if share_p.any():
            image_Gp = image_Gp + self.static_GG.T @ pair_Gp * share_p
        return *self.diagonal(pair_Gp, x_wp, empty_p), image_Gp


@dataclass(frozen=True, eq=False)
class StaticKernel(ProductKernel):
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
