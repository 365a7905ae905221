"""The angular factors of Coulomb integrals between the states of spherical atoms."""

from functools import cache
from math import factorial, prod, sqrt

import numpy as np

from gwase.arrays import Array
from gwase.atom.shells import Wave


@cache
def three_j(twice_j: tuple[int, int, int], twice_m: tuple[int, int, int] = (0, 0, 0)) -> float:
    """Wigner's symbol by Racah's formula, for twice the momenta and twice their projections."""
    a, b, c = twice_j
    x, y, z = twice_m
    sides = (a + b - c, a - b + c, b + c - a)
    ends = (a + x, a - x, b + y, b - y, c + z, c - z)
    if x + y + z or min(*sides, *ends) < 0:
        return 0.0

    def factorials(*twice: int) -> int:
        return prod(factorial(n // 2) for n in twice)

    rising, falling = (0, c - b + x, c - a - y), (a + b - c, a - x, b + y)
    total = sum(
        (-1) ** (k // 2) / factorials(*(n + k for n in rising), *(n - k for n in falling))
        for k in range(-min(rising), min(falling) + 1, 2)
    )
    root = sqrt(factorials(*sides, *ends) / factorials(a + b + c + 2))
    return (-1) ** ((a - b - z) // 2) * root * total


def multipoles(first: int, second: int) -> range:
    """Those of the product of two states with these l."""
    return range(abs(first - second), first + second + 1, 2)


def scalar_weight(first: int, multipole: int, second: int) -> float:
    """(l L l'; 0 0 0)²."""
    return three_j((2 * first, 2 * multipole, 2 * second)) ** 2


def spinor_weight(first: Wave, multipole: int, second: Wave) -> float:
    """(j L j'; 1/2 0 -1/2)², for one of their `multipoles`."""
    return three_j((first.twice_j, 2 * multipole, second.twice_j), (1, 0, -1)) ** 2


@cache
def gaunt(first: int, multipole: int, second: int) -> Array:
    """√(4π/(2L + 1)) ∫ Y*_lm Y_LM Y_l'm' dΩ as [M, m, m']."""
    twice_j = (2 * first, 2 * multipole, 2 * second)
    m_m, M_M, k_k = (range(-x, x + 1) for x in (first, multipole, second))
    symbol_Mmk = [
        [[(-1) ** m * three_j(twice_j, (-2 * m, 2 * M, 2 * k)) for k in k_k] for m in m_m]
        for M in M_M
    ]
    return sqrt(len(m_m) * len(k_k)) * three_j(twice_j) * np.array(symbol_Mmk)
