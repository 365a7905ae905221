"""What the band sum of Σ_c needs of the screened interaction at one q.

A kernel gives K(x) = Σ_poles A ω̃ / (2 (x + ω̃)), where A = v - W(0) is the sum of the poles'
strengths. `sigma/correlation/band_sum.py` has the equation in which it stands.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gwase.arrays import Array
from gwase.kernels.plane_waves import column_sums


class Kernel(Protocol):
    """The kernel K(x) of one q, as it acts on pair densities M[G, p].

    The axis p runs over pairs of an outer and an inner state m. `empty_p` is 1 where m is empty and
    0 where it is occupied. The argument x is E - ε_m for an occupied m, and ε_m - E for an empty
    one.
    """

    @property
    def static_GG(self) -> Array:
        """The static A = v - W(0), over the volume of the unit cell."""
        ...

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        """The quadratic forms M K(x) M* as [w, p], and M A M* as [p]."""
        ...

    def with_image(
        self, pair_Gp: Array, x_wp: Array, empty_p: Array, share_p: Array
    ) -> tuple[Array, Array, Array]:
        """The results of `diagonal`, and the image Σ_G M(G) [K(x) + share A]_GG' as [G', p].

        The image gives the off-diagonal elements of Σ_c. It is for the Hermitian part of K, at the
        first x of each pair.
        """
        ...

    def flops(self, energies: int) -> float:
        """The operation count of `diagonal` for one pair, at this number of energies."""
        ...


@dataclass(frozen=True, eq=False)
class StaticKernel:
    """The kernel K = A/2 of COHSEX, for which all poles lie far above x."""

    static_GG: Array

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        return self.with_image(pair_Gp, x_wp, empty_p, np.zeros(1, pair_Gp.real.dtype))[:2]

    def with_image(
        self, pair_Gp: Array, x_wp: Array, empty_p: Array, share_p: Array
    ) -> tuple[Array, Array, Array]:
        image_Gp = self.static_GG.T @ pair_Gp
        static_p = column_sums(pair_Gp, image_Gp)
        return np.broadcast_to(static_p / 2, x_wp.shape), static_p, image_Gp * (share_p + 0.5)

    def flops(self, energies: int) -> float:
        return 8.0 * self.static_GG.size
