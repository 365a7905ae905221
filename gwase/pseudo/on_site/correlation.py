"""G0W0 in a spherical atom without spin, in a basis that is complete near the nucleus.

With the filled shares f of the shells, and Δ = |ε_j - ε_i|,

    χ_L(iω) = -Σ_{i<j} 2 |f_i - f_j| (2l_i + 1)(2l_j + 1)/(2L + 1) (l_i L l_j; 0 0 0)²
              · 2Δ/(Δ² + ω²) |u_i u_j⟩⟨u_i u_j|,
    w_L = (1 - v_L χ_L)⁻¹ v_L - v_L,
    ⟨a|Σ_c|a'⟩ = Σ_{L,m} (1 - 2f_m)(2l_m + 1)(l_a L l_m; 0 0 0)²
                 · ∫₀^∞ dω/π x_m/(x_m² + ω²) ⟨u_a u_m|w_L(iω)|u_m u_a'⟩.

Σ_c is taken at the highest occupied level, from which the state m is x_m away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.atom.angular import multipoles, scalar_weight
from gwase.atom.shells import LETTERS, Configuration
from gwase.atom.splines import Splines

# With 10 in its place, the on-site terms of zinc and oxygen move by less than 0.01 eV.
_HIGHEST_MULTIPOLE = 7
# The integrand is smooth in ln ω, in which these frequencies are evenly spaced.
_STEP = 1.0
_FREQUENCY_W = np.exp(np.arange(-6, 11, _STEP))


class _Spectrum(NamedTuple):
    """All states of one l."""

    energy_n: Array
    radial_rn: Array
    filled_n: Array


class ScreenedAtom:
    """`solve` gives the levels and states of one l in the basis of splines."""

    def __init__(
        self,
        splines: Splines,
        solve: Callable[[int], tuple[Array, Array]],
        configuration: Configuration,
    ) -> None:
        self._spectra = []
        for l in range(_HIGHEST_MULTIPOLE + len(LETTERS)):
            energy_n, state_bn = solve(l)
            shares = [x / shell.room for shell, x in sorted(configuration.items()) if shell.l == l]
            filled_n = np.pad(shares, (0, len(energy_n) - len(shares)))
            self._spectra.append(_Spectrum(energy_n, splines.value_rb @ state_bn, filled_n))
        self._top = max(x.energy_n[x.filled_n > 0].max(initial=-np.inf) for x in self._spectra)
        self._root_Lxr = [splines.coulomb_root(L) for L in range(_HIGHEST_MULTIPOLE + 1)]
        self._induced_Lwxx = list(map(self._induced, range(_HIGHEST_MULTIPOLE + 1)))

    def correlation(self, l: int, partial_ir: Array) -> Array:
        total_ij = np.zeros((len(partial_ir),) * 2)
        for multipole, induced_wxx in enumerate(self._induced_Lwxx):
            for other in multipoles(l, multipole):
                energy_m, radial_rm, filled_m = self._spectra[other]
                pair_ixm = (self._root_Lxr[multipole] * partial_ir[:, None]) @ radial_rm
                angular = (2 * other + 1) * scalar_weight(l, multipole, other)
                weight_wm = angular * (1 - 2 * filled_m) * _weights(abs(energy_m - self._top))
                induced_wixm = induced_wxx[:, None] @ pair_ixm
                summed_ixm = np.einsum("wm,wixm->ixm", weight_wm, induced_wixm)
                total_ij += np.einsum("ixm,jxm->ij", summed_ixm, pair_ixm)
        return total_ij

    def static_integrals(self, multipole: int, pair_ikr: Array) -> Array:
        """Slater's integrals [i, k, j, l] between pair densities, for W at zero frequency."""
        pair_ikx = pair_ikr @ self._root_Lxr[multipole].T
        screened_ikx = pair_ikx + pair_ikx @ self._induced_Lwxx[multipole][0]
        return np.tensordot(pair_ikx, screened_ikx, (2, 2))

    def _induced(self, multipole: int) -> Array:
        """ε⁻¹ - 1 in its symmetric form, at each frequency."""
        root_xr = self._root_Lxr[multipole]
        pairs, gaps = [], []
        for l, own in enumerate(self._spectra):
            for i in np.flatnonzero(own.filled_n):
                for other in multipoles(l, multipole):
                    energy_m, radial_rm, filled_m = self._spectra[other]
                    change_m = np.maximum(own.filled_n[i] - filled_m, 0)
                    angular = (2 * l + 1) * (2 * other + 1) * scalar_weight(l, multipole, other)
                    gap_m = abs(energy_m - own.energy_n[i])
                    strength_m = 4 * angular / (2 * multipole + 1) * change_m * gap_m
                    pairs.append((root_xr * own.radial_rn[:, i]) @ radial_rm * np.sqrt(strength_m))
                    gaps.append(gap_m)
        pair_xt, gap_t = np.hstack(pairs), np.concatenate(gaps)
        unit_xx = np.eye(len(root_xr))
        scaled = (pair_xt / np.hypot(gap_t, frequency) for frequency in _FREQUENCY_W)
        return np.linalg.inv([unit_xx + x_xt @ x_xt.T for x_xt in scaled]) - unit_xx


def _weights(distance_m: Array) -> Array:
    """For ∫ dω/π x/(x² + ω²) w(iω), as [w, m]. The lowest frequency stands for all below it."""
    frequency_w = _FREQUENCY_W[0] * np.exp(_STEP * np.arange(1, 3 * len(_FREQUENCY_W)))[:, None]
    weight_wm = _STEP / np.pi * frequency_w * distance_m / (distance_m**2 + frequency_w**2)
    return np.vstack([0.5 - weight_wm.sum(axis=0), weight_wm[: len(_FREQUENCY_W) - 1]])
