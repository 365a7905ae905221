"""The closure relation, which corrects a sum over bands whose weights depend on k."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.sigma.wedge import OuterStates, WedgeTerm

_LONG_WAVES = 0.6  # the |q + G| in 1/bohr, up to about which the correction acts


def long_wave_hole(static_GG: Array, vector_Gc: Array) -> Array:
    """(W - v)/2 on the diagonal for the first few vectors, fading out beyond the long waves."""
    length_G = np.linalg.norm(vector_Gc, axis=1) / _LONG_WAVES
    fading_G = np.exp(-np.square(length_G[length_G < 3]))
    return -fading_G * static_GG.diagonal().real[: len(fading_G)] / 2


@dataclass(frozen=True, eq=False)
class Closure:
    """The static Coulomb hole, for long waves, of what the weights u_m of the bands leave out:

        Σ_m (1 - u_m) |M_nm(G)|² = 1 - u_∞ + Σ_m (u_∞ - u_m) |M_nm(G)|²,

    since all bands together are complete. It averages to nothing over k, but for one term: a high
    outer state would meet itself at q = 0, where W is singular, with the weight u_n and not 1.
    """

    hole_G: Array
    column_nb: Array  # u_∞ - u_m in the first of `BandSum._columns`, and the same for the probe
    constant: float

    def add(
        self,
        term: WedgeTerm,
        target: OuterStates,
        pair_Gnm: Array,
        band_m: Array,
        sums: tuple[Array, Array],
    ) -> None:
        """Add the terms with u_∞ - u_m of the inner bands `band_m` to the diagonal and matrix."""
        diagonal_nwb, matrix_nn = sums
        long_Gnm = pair_Gnm[: len(self.hole_G)]
        form_nm = np.tensordot(self.hole_G, np.square(abs(long_Gnm)), 1)
        diagonal_nwb += term.weight * (form_nm @ self.column_nb[band_m])[:, None]
        if target.matrix:
            left_Gnm = long_Gnm * np.outer(self.hole_G, self.column_nb[band_m, 0])[:, None]
            matrix_nn += term.contract(left_Gnm, long_Gnm, target)

    def add_constant(self, term: WedgeTerm, sums: tuple[Array, Array]) -> None:
        """Add the term with 1 - u_∞, which needs no pair densities."""
        diagonal_nwb, matrix_nn = sums
        diagonal_nwb[..., 0] += term.weight * self.constant
        matrix_nn += term.weight * self.constant * np.eye(len(matrix_nn))
