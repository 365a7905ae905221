"""ABINIT's format 8, as ONCVPSP writes it."""

from collections.abc import Iterator

import numpy as np
from ase.data import chemical_symbols

from gwase.arrays import Array
from gwase.pseudo.numbers import abinit_functional, leading_numbers, numbers
from gwase.pseudo.potential import Channel, Potential, simpson_weights


def parse_psp8(text: str, source: str) -> Potential:
    lines = (line for line in text.splitlines()[1:] if line.strip())
    number, charge = leading_numbers(next(lines), 2)
    _, functional, highest, local_l, mesh = (int(x) for x in leading_numbers(next(lines), 5))
    if not (1 <= number < len(chemical_symbols) and 0 <= highest <= 3 and mesh > 2):
        raise ValueError("the header is out of range")
    has_core = leading_numbers(next(lines), 2)[1] > 0
    scalar_counts = leading_numbers(next(lines), highest + 1)
    extension = leading_numbers(next(lines), 1)[0]
    spin_counts = [0.0, *leading_numbers(next(lines), highest)] if extension in (2, 3) else []

    def table(columns: int) -> Array:
        return _table(lines, mesh, columns)

    def projectors(count: float) -> tuple[Array, Array]:
        if not count:
            return np.zeros(0), np.zeros((0, mesh))
        return np.array(leading_numbers(next(lines), 1 + int(count))[1:]), table(int(count))[1:]

    def local() -> Array:
        next(lines)
        return table(1)

    scalar = []
    for l, count in enumerate(scalar_counts):
        if l == local_l:
            radius_r, local_r = local()
        scalar.append(projectors(0 if l == local_l else count))
    if not 0 <= local_l <= highest:
        radius_r, local_r = local()
    spin = [projectors(count) for count in spin_counts or [0.0] * (highest + 1)]
    channels = tuple(
        Channel(l, np.vstack([beta_ir, gamma_ir]), np.diag([*h, *0 * k]), np.diag([*0 * h, *k]))
        for l, ((h, beta_ir), (k, gamma_ir)) in enumerate(zip(scalar, spin))
        if len(h) + len(k)
    )
    return Potential(
        symbol=chemical_symbols[int(number)],
        charge=charge,
        functional=abinit_functional(functional),
        source=source,
        radius_r=radius_r,
        weight_r=simpson_weights(np.gradient(radius_r)),
        local_r=local_r,
        channels=channels,
        relativistic=bool(spin_counts),
        core_r=table(1)[1] / (4 * np.pi) if has_core else None,
        valence_r=table(1)[1] * radius_r**2 if extension in (1, 3) else None,
    )


def _table(lines: Iterator[str], mesh: int, columns: int) -> Array:
    """The radius and the next `columns` columns of a block of numbered lines."""
    rows = [next(lines) for _ in range(mesh)]
    values = numbers(" ".join(rows)).reshape(mesh, -1).T
    if len(values) < 2 + columns or (values[0] != np.arange(1, mesh + 1)).any():
        raise ValueError("a table is damaged")
    return values[1 : 2 + columns]
