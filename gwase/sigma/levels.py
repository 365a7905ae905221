"""What the self-energy gives at one k-point: its diagonal with the energies, or its matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean


@dataclass(frozen=True, eq=False)
class Levels:
    """The diagonal of Σ. Σ_c is taken at the mean-field energies, or at Dyson's solutions."""

    band_n: Array
    mean_field_n: Array
    vxc_n: Array
    exchange_n: Array
    correlation_n: Array
    z_n: Array
    energy_n: Array
    tail_n: Array  # an estimate of what the bands beyond the sum in Σ would add to the energy
    beyond_n: Array  # the same for the G-vectors beyond the screening; infinite where it is unknown
    probe_n: Array  # a sample of the error of the shortcuts

    @classmethod
    def joined(cls, levels_k: Sequence["Levels"]) -> "Levels":
        """Those of several k-points in one row."""
        names = vars(levels_k[0])
        return cls(**{name: np.concatenate([vars(x)[name] for x in levels_k]) for name in names})

    def __getitem__(self, position_n: Array | slice) -> "Levels":
        return Levels(**{name: x_n[position_n] for name, x_n in vars(self).items()})

    def covers(self, start: int, stop: int) -> bool:
        return bool(self.band_n[0] <= start and stop - 1 <= self.band_n[-1])

    def of_bands(self, band_n: Array) -> "Levels":
        return self[np.searchsorted(self.band_n, band_n)]


@dataclass(frozen=True, eq=False)
class Matrices:
    """Σ between mean-field states. Row n of Σ_c is at the energy of state n, unless Hermitised."""

    band_n: Array
    mean_field_n: Array
    vxc_nn: Array
    exchange_nn: Array
    correlation_nn: Array


def hermitian(matrix_nn: Array) -> Array:
    return (matrix_nn + matrix_nn.conj().T) / 2


def linearized(matrices: Matrices, levels: Levels) -> Array:
    """The Hermitian correction √Z (Σ - V_xc) √Z, with the linearised energies on its diagonal."""
    root_n = np.sqrt(np.clip(levels.z_n, 0, 1))
    shift_nn = hermitian(matrices.exchange_nn + matrices.correlation_nn - matrices.vxc_nn)
    shift_nn = np.outer(root_n, root_n) * shift_nn
    diagonal_n = multiplet_mean(levels.mean_field_n, shift_nn.diagonal())
    return shift_nn + np.diag(levels.energy_n - levels.mean_field_n - diagonal_n)
