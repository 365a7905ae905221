"""BerkeleyGW's vxc.dat: the elements of V_xc between the states of WFN, in eV.

Each k-point has a line with its coordinates and two counts, the diagonal rows (spin, n, real,
imaginary), and the other rows (spin, n, m, real, imaginary) for ⟨n|V_xc|m⟩. Bands count from 1.
"""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.formats.binary import reading
from gwase.pseudo.numbers import numbers
from gwase.text import read_text


@dataclass(frozen=True, eq=False)
class VxcTable:
    """In Hartree, for each k-point by bands from 0."""

    point_ki: Array
    diagonals: list[dict[int, float]]
    others: list[dict[tuple[int, int], complex]]

    def as_key(self) -> str:
        others = hashlib.sha256(repr(self.others).encode()).hexdigest() if any(self.others) else ""
        return repr(self.diagonals) + others

    def diagonal(self, k: int, band_n: Array) -> Array:
        for band in sorted(set(band_n.tolist()) - self.diagonals[k].keys()):
            raise GwaseError(
                f"vxc.dat lacks band {band + 1} (counted from 1) at k = "
                f"{self.point_ki[k].round(4).tolist()}. Add it, or give VXC."
            )
        return np.array([self.diagonals[k][band] for band in band_n])

    def matrix(self, k: int, band_n: Array) -> Array:
        """It is Hermitian, so one of its triangles is enough."""
        others = self.others[k]
        matrix_nn = np.diag(self.diagonal(k, band_n)).astype(complex)
        for i, j in zip(*np.triu_indices(len(band_n), 1)):
            n, m = int(band_n[i]), int(band_n[j])
            if (n, m) not in others and (m, n) not in others:
                raise GwaseError(
                    f"vxc.dat lacks the element between bands {n + 1} and {m + 1} (counted from "
                    f"1). Let vxc_offdiag_nmin and vxc_offdiag_nmax cover bands {band_n[0] + 1} "
                    f"to {band_n[-1] + 1}, or give VXC."
                )
            matrix_nn[i, j] = others[n, m] if (n, m) in others else others[m, n].conjugate()
            matrix_nn[j, i] = matrix_nn[i, j].conjugate()
        return matrix_nn


def read_vxc_table(path: Path) -> VxcTable:
    lines = [line for line in read_text(path).splitlines() if line.strip()]
    points: list[list[float]] = []
    diagonals = []
    others = []
    line = 0
    with reading(path, "a vxc.dat of BerkeleyGW"):
        while line < len(lines) or not points:
            *k, on, off = numbers(lines[line])
            rows = [numbers(row) for row in lines[line + 1 : line + 1 + int(on + off)]]
            short = [row for row in rows if len(row) == 4]
            long = [row for row in rows if len(row) == 5]
            if len(k) != 3 or (len(short), len(long)) != (on, off):
                raise ValueError(f"the block at line {line + 1} is incomplete")
            points.append(k)
            diagonals.append({int(n) - 1: real / Hartree for _, n, real, _ in short})
            others.append(
                {(int(n) - 1, int(m) - 1): complex(x, y) / Hartree for _, n, m, x, y in long}
            )
            line += 1 + len(rows)
    return VxcTable(np.array(points), diagonals, others)
