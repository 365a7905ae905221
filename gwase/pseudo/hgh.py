"""Potentials of Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998)."""

import functools
from importlib.resources import files
from math import gamma, sqrt

import numpy as np
from ase.data import chemical_symbols
from scipy.special import erf

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.pseudo.numbers import abinit_functional, leading_numbers
from gwase.pseudo.potential import Channel, Potential, Provenance

# h12/h22, h13/h33 and h23/h33 for l = 0, 1, 2, from the paper's relations.
_OFF_DIAGONAL = (
    (-sqrt(3 / 5) / 2, sqrt(5 / 21) / 2, -sqrt(100 / 63) / 2),
    (-sqrt(5 / 7) / 2, sqrt(35 / 11) / 6, -14 / sqrt(11) / 6),
    (-sqrt(7 / 9) / 2, sqrt(63 / 143) / 2, -9 / sqrt(143)),
    (0.0, 0.0, 0.0),
)


@functools.cache
def _table() -> dict[str, dict[int, list[list[float]]]]:
    table: dict[str, dict[int, list[list[float]]]] = {}
    for line in files("gwase.pseudo").joinpath("hgh.txt").read_text(encoding="utf-8").splitlines():
        if not line.startswith("#"):
            name, *groups = line.split("|")
            symbol, charge = name.split()
            table.setdefault(symbol, {})[int(charge)] = [
                [float(x) for x in group.split()] for group in groups
            ]
    return table


def valences(symbol: str) -> list[int]:
    """The numbers of electrons with which the table has an element."""
    return list(_table().get(symbol, {}))


@functools.cache
def builtin(symbol: str, charge: int | None = None) -> Potential:
    """A potential of the table: by default the first listed for the element."""
    if symbol not in _table():
        raise GwaseError(
            f"The HGH potentials cover H to Rn, and not {symbol}. Give a file with "
            f"pseudopotentials={{'{symbol}': path, ...}}."
        )
    choices = _table()[symbol]
    charge = next(iter(choices)) if charge is None else charge
    if charge not in choices:
        names = " or ".join(f"'hgh-{z}'" for z in choices)
        raise GwaseError(f"There is no HGH {symbol} with {charge} valence electrons. Use {names}.")
    local, *channels = choices[charge]
    return _tabulate(symbol, float(charge), "PZ", "built-in HGH", local, channels)


def parse_hgh(text: str, source: str) -> Potential:
    """ABINIT's format 3."""
    lines = iter(text.splitlines()[1:])
    number, charge = leading_numbers(next(lines), 2)
    _, functional, highest = leading_numbers(next(lines), 3)
    if not (1 <= number < len(chemical_symbols) and 0 <= highest <= 3):
        raise ValueError("the header is out of range")
    local = leading_numbers(next(lines), 5)
    channels = []
    for l in range(int(highest) + 1):
        channels.append(
            leading_numbers(next(lines), 4) + (leading_numbers(next(lines), 3) if l else [0.0] * 3)
        )
    return _tabulate(
        chemical_symbols[int(number)],
        charge,
        abinit_functional(functional),
        source,
        local,
        channels,
    )


def _tabulate(
    symbol: str,
    charge: float,
    functional: str,
    source: str,
    local: list[float],
    rows: list[list[float]],
) -> Potential:
    """From (r_loc, C1..C4), and (r_l, three h_ii, three k_ii) for each l."""
    used = [(l, row) for l, row in enumerate(rows) if any(row[1:])]
    radii = [local[0], *(row[0] for _, row in used)]
    if not 0.02 < min(radii) <= max(radii) < 5:
        raise ValueError("a radius is out of range")
    # The midpoint rule is exact to rounding for these smooth, even integrands.
    step = min(0.04, min(radii) / 6)
    r = np.arange(step / 2, max(7.0, 10 * max(radii)), step)
    x = r / local[0]
    local_r = -charge * erf(x / sqrt(2)) / r + np.exp(-(x**2) / 2) * np.polyval(local[:0:-1], x**2)
    channels = []
    for l, row in used:
        count = 1 + max(i for i in range(3) if row[1 + i] or row[4 + i])
        if l == 3 and count > 1:
            raise ValueError("HGH defines one f projector only")
        x = r / row[0]
        beta_ir = [
            sqrt(2 / row[0] / gamma(l + 2 * i + 1.5)) * x ** (l + 2 * i + 1) * np.exp(-(x**2) / 2)
            for i in range(count)
        ]
        h_ij, k_ij = (_matrix(l, diagonal)[:count, :count] for diagonal in (row[1:4], row[4:7]))
        channels.append(Channel(l, np.array(beta_ir), h_ij, k_ij))
    # A Gaussian of radius r_l is resolved at a cutoff that goes as 1/r_l², and higher for larger l.
    hint = max(
        [2.5 / local[0] ** 2] + [(2.5 + 1.5 * l) / row[0] ** 2 for l, row in used if any(row[1:4])]
    )
    tables = r, np.full(len(r), step), local_r, tuple(channels)
    parameters = repr((charge, local, used))
    return Potential(
        symbol,
        charge,
        functional,
        source,
        *tables,
        True,
        cutoff_hint=hint,
        parameters=parameters,
        provenance=Provenance.HGH,
    )


def _matrix(l: int, diagonal: list[float]) -> Array:
    a, b, c = diagonal
    ab, ac, bc = _OFF_DIAGONAL[l]
    return np.array([[a, ab * b, ac * c], [ab * b, b, bc * c], [ac * c, bc * c, c]])
