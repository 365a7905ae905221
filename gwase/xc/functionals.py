"""Exchange and correlation without spin polarisation: LDA (PZ, PW, Teter), PBE and PBEsol.

Only energy densities are written out. Their derivatives are taken by a complex step, exact to
rounding.
"""

from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.crystal.fields import FieldSpace

# The potentials of a calculation must have been made for functionals of one family.
FAMILIES = {
    "PW": "LDA",
    "PZ": "LDA",
    "Teter": "LDA",
    "LDA": "LDA",
    "PBE": "PBE",
    "PBEsol": "PBEsol",
}
_STEP = 1e-30
_EMPTY = 1e-10
_EMPTY_FOR_GRADIENTS = 1e-6


class _GradientTerms(NamedTuple):
    """The coefficients of the gradient expansions of exchange and of correlation."""

    mu: float
    beta: float


_PBE_BETA = 0.06672455060314922
_GRADIENT_TERMS = {
    "PBE": _GradientTerms(_PBE_BETA * np.pi**2 / 3, _PBE_BETA),  # Phys. Rev. Lett. 77, 3865 (1996)
    "PBEsol": _GradientTerms(10 / 81, 0.046),  # Phys. Rev. Lett. 100, 136406 (2008)
}


def _teter(rs: Array) -> Array:
    """Exchange and correlation together, as a rational fit: Phys. Rev. B 54, 1703 (1996)."""
    above = (0.01968227878617998, 0.7405551735357053, 2.217058676663745, 0.4581652932831429)
    below = (0.02359291751427506, 1.110667363742916, 4.504130959426697, 1.0, 0.0)
    return -np.polyval(above, rs) / np.polyval(below, rs)


def _perdew_zunger(rs: Array) -> Array:
    """Phys. Rev. B 23, 5048 (1981)."""
    dense = 0.0311 * np.log(rs) - 0.048 + 0.0020 * rs * np.log(rs) - 0.0116 * rs
    return np.where(rs.real < 1, dense, -0.1423 / (1 + 1.0529 * np.sqrt(rs) + 0.3334 * rs))


def _perdew_wang(rs: Array) -> Array:
    """Phys. Rev. B 45, 13244 (1992)."""
    a = 0.031091
    root = np.sqrt(rs)
    series = root * (7.5957 + root * (3.5876 + root * (1.6382 + root * 0.49294)))
    return -2 * a * (1 + 0.21370 * rs) * np.log(1 + 1 / (2 * a * series))


def energy_density(functional: str, density: Array, square: Array | None = None) -> Array:
    """Energy per volume. `square` is |∇n|², for the functionals of PBE's form."""
    fermi = (3 * np.pi**2 * density) ** (1 / 3)
    rs = (9 * np.pi / 4) ** (1 / 3) / fermi
    if functional == "Teter":
        return density * _teter(rs)
    exchange = -3 / (4 * np.pi) * fermi
    correlation = _perdew_zunger(rs) if functional == "PZ" else _perdew_wang(rs)
    if square is not None:
        mu, beta = _GRADIENT_TERMS[functional]
        kappa = 0.804
        gamma = (1 - np.log(2)) / np.pi**2
        s2 = square / (2 * fermi * density) ** 2
        t2 = square * np.pi / (16 * fermi * density**2)
        exchange = exchange * (1 + kappa - kappa / (1 + mu * s2 / kappa))
        at2 = beta / gamma / (np.exp(-correlation / gamma) - 1) * t2
        correlation = correlation + gamma * np.log(
            1 + beta / gamma * t2 * (1 + at2) / (1 + at2 + at2**2)
        )
    return density * (exchange + correlation)


def lda_potential(density: Array) -> Array:
    return energy_density("PZ", density + 1j * _STEP).imag / _STEP


def exchange_correlation(
    functional: str, space: FieldSpace, density_G: Array
) -> tuple[float, Array]:
    """The energy per cell and the potential."""
    signed = space.to_grid(density_G)
    density = np.maximum(abs(signed), _EMPTY)
    gradient = []
    square = None
    divergence_G = 0.0
    if functional in _GRADIENT_TERMS:
        gradient = [
            space.to_grid(1j * x_G * density_G) * (density > _EMPTY_FOR_GRADIENTS)
            for x_G in space.vector_Gc.T
        ]
        square = np.square(gradient).sum(axis=0)
        slope = energy_density(functional, density, square + 1j * _STEP).imag / _STEP
        divergence_G = sum(
            1j * x_G * space.from_grid(2 * slope * g) for x_G, g in zip(space.vector_Gc.T, gradient)
        )
    stepped = energy_density(functional, density + 1j * _STEP, square)
    energy = float(np.mean(stepped.real * np.sign(signed)) * space.crystal.volume)
    return energy, space.symmetrize(space.from_grid(stepped.imag / _STEP) - divergence_G)
