"""The energy densities of exchange and correlation: LDA (PZ, PW, Teter), PBE and PBEsol.

Their derivatives are taken by a complex step, exact to rounding, so all of this is analytic.
"""

from typing import NamedTuple

import numpy as np

from gwase.arrays import Array

# The potentials of a calculation must have been made for functionals of one family.
FAMILIES = {
    "PW": "LDA",
    "PZ": "LDA",
    "Teter": "LDA",
    "LDA": "LDA",
    "PBE": "PBE",
    "PBEsol": "PBEsol",
}
STEP = 1e-30


class _GradientTerms(NamedTuple):
    """The coefficients of the gradient expansions of exchange and of correlation."""

    mu: float
    beta: float


_PBE_BETA = 0.06672455060314922
_GRADIENT_TERMS = {
    "PBE": _GradientTerms(_PBE_BETA * np.pi**2 / 3, _PBE_BETA),  # Phys. Rev. Lett. 77, 3865 (1996)
    "PBEsol": _GradientTerms(10 / 81, 0.046),  # Phys. Rev. Lett. 100, 136406 (2008)
}


def has_gradients(functional: str) -> bool:
    return functional in _GRADIENT_TERMS


def _teter(rs: Array, share: Array | float) -> Array:
    """Exchange and correlation together, as a rational fit: Phys. Rev. B 54, 1703 (1996)."""
    above = (0.01968227878617998, 0.7405551735357053, 2.217058676663745, 0.4581652932831429)
    below = (0.02359291751427506, 1.110667363742916, 4.504130959426697, 1.0, 0.0)
    more_above = (0.003532336663397157, 0.1574201515892867, 0.6157402568883345, 0.119086804055547)
    more_below = (0.004200005045691381, 0.2052004607777787, 0.2673612973836267, 0.0, 0.0)
    numerator = np.polyval(above, rs) + share * np.polyval(more_above, rs)
    return -numerator / (np.polyval(below, rs) + share * np.polyval(more_below, rs))


# Perdew and Zunger, Phys. Rev. B 23, 5048 (1981): A, B, C, D, γ, β1, β2.
_PZ_UNPOLARIZED = (0.0311, -0.048, 0.0020, -0.0116, -0.1423, 1.0529, 0.3334)
_PZ_POLARIZED = (0.01555, -0.0269, 0.0007, -0.0048, -0.0843, 1.3981, 0.2611)
# Perdew and Wang, Phys. Rev. B 45, 13244 (1992): A, α1, β1 to β4. The last is of -α_c.
_PW_UNPOLARIZED = (0.031091, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
_PW_POLARIZED = (0.015545, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
_PW_STIFFNESS = (0.016887, 0.11125, 10.357, 3.6231, 0.88026, 0.49671)
_SHARE_CURVATURE = 1.709921  # f''(0)


def _perdew_zunger(rs: Array, parameters: tuple[float, ...]) -> Array:
    a, b, c, d, gamma, beta1, beta2 = parameters
    dense = a * np.log(rs) + b + c * rs * np.log(rs) + d * rs
    return np.where(rs.real < 1, dense, gamma / (1 + beta1 * np.sqrt(rs) + beta2 * rs))


def _perdew_wang(rs: Array, parameters: tuple[float, ...]) -> Array:
    a, alpha, beta1, beta2, beta3, beta4 = parameters
    root = np.sqrt(rs)
    series = root * (beta1 + root * (beta2 + root * (beta3 + root * beta4)))
    return -2 * a * (1 + alpha * rs) * np.log(1 + 1 / (2 * a * series))


def _fermi_and_radius(density: Array) -> tuple[Array, Array]:
    fermi = (3 * np.pi**2 * density) ** (1 / 3)
    return fermi, (9 * np.pi / 4) ** (1 / 3) / fermi


def _exchange(functional: str, density: Array, fermi: Array, square: Array | None) -> Array:
    """Per electron, without polarisation."""
    local = -3 / (4 * np.pi) * fermi
    if square is None:
        return local
    kappa = 0.804
    s2 = square / (2 * fermi * density) ** 2
    return local * (1 + kappa - kappa / (1 + _GRADIENT_TERMS[functional].mu * s2 / kappa))


def _gradient_correlation(functional: str, local: Array, t2: Array) -> Array:
    """PBE's H, for φ = 1."""
    beta = _GRADIENT_TERMS[functional].beta
    gamma = (1 - np.log(2)) / np.pi**2
    at2 = beta / gamma / (np.exp(-local / gamma) - 1) * t2
    return gamma * np.log(1 + beta / gamma * t2 * (1 + at2) / (1 + at2 + at2**2))


def energy_density(functional: str, density: Array, square: Array | None = None) -> Array:
    """Energy per volume. `square` is |∇n|², for the functionals of PBE's form."""
    fermi, rs = _fermi_and_radius(density)
    if functional == "Teter":
        return density * _teter(rs, 0.0)
    if functional == "PZ":
        correlation = _perdew_zunger(rs, _PZ_UNPOLARIZED)
    else:
        correlation = _perdew_wang(rs, _PW_UNPOLARIZED)
    if square is not None:
        t2 = square * np.pi / (16 * fermi * density**2)
        correlation = correlation + _gradient_correlation(functional, correlation, t2)
    return density * (_exchange(functional, density, fermi, square) + correlation)


def polarized_energy_density(functional: str, up: Array, down: Array, *squares: Array) -> Array:
    """The same with two spins. The `squares` are those of ∇n↑, ∇n↓ and ∇n.

    Exchange follows from E_x[n↑, n↓] = (E_x[2n↑] + E_x[2n↓])/2. Correlation goes from its
    unpolarised to its polarised form by the share f(ζ), with ζ = (n↑ - n↓)/n.
    """
    density = up + down
    fermi, rs = _fermi_and_radius(density)
    root_up = (2 * up / density) ** (1 / 3)  # of 1 + ζ
    root_down = (2 * down / density) ** (1 / 3)
    share = (root_up**4 + root_down**4 - 2) / (2 ** (4 / 3) - 2)
    if functional == "Teter":
        return density * _teter(rs, share)

    square_up, square_down = (4 * x for x in squares[:2]) if squares else (None, None)
    exchange = up * _exchange(functional, 2 * up, fermi * root_up, square_up)
    exchange = exchange + down * _exchange(functional, 2 * down, fermi * root_down, square_down)

    if functional == "PZ":
        unpolarized = _perdew_zunger(rs, _PZ_UNPOLARIZED)
        correlation = unpolarized + share * (_perdew_zunger(rs, _PZ_POLARIZED) - unpolarized)
    else:
        unpolarized = _perdew_wang(rs, _PW_UNPOLARIZED)
        zeta4 = ((up - down) / density) ** 4
        small = -_perdew_wang(rs, _PW_STIFFNESS) / _SHARE_CURVATURE
        whole = _perdew_wang(rs, _PW_POLARIZED) - unpolarized
        correlation = unpolarized + share * ((1 - zeta4) * small + zeta4 * whole)
    if squares:
        phi = (root_up**2 + root_down**2) / 2
        t2 = squares[2] * np.pi / (16 * fermi * (phi * density) ** 2)
        scaled = _gradient_correlation(functional, correlation / phi**3, t2)
        correlation = correlation + phi**3 * scaled
    return exchange + density * correlation
