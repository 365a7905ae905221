"""What the self-energy gives at one k-point: its diagonal with the energies, or its matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.sigma.dyson import SMALLEST_Z


@dataclass(frozen=True, eq=False)
class Levels:
    """The diagonal of Σ. Σ_c is taken at the mean-field energies, or at Dyson's solutions."""

    band_n: Array
    mean_field_n: Array
    vxc_n: Array
    exchange_n: Array
    correlation_n: Array
    on_site_n: Array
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

    def with_solutions(self, position_n: Array, solved: "Levels") -> "Levels":
        """With the energies of some states from Dyson's equation.

        Their Z and Σ_c become those that make E = ε + Z (Σ - V_xc) hold: Z is the nearest that a
        quasiparticle can have, and Re Σ_c follows.
        """
        energy_n, z_n, correlation_n = (
            x.copy() for x in (self.energy_n, self.z_n, self.correlation_n)
        )
        energy_n[position_n] = solved.energy_n
        z_n[position_n] = np.clip(solved.z_n, SMALLEST_Z, 1)
        shift_n = (solved.energy_n - solved.mean_field_n) / z_n[position_n]
        real_n = shift_n - solved.exchange_n - solved.on_site_n + solved.vxc_n
        correlation_n[position_n] = solved.correlation_n - solved.correlation_n.real + real_n
        return replace(self, energy_n=energy_n, z_n=z_n, correlation_n=correlation_n)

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
    on_site_nn: Array

    @property
    def static_nn(self) -> Array:
        """All of Σ - V_xc but Σ_c."""
        return self.exchange_nn + self.on_site_nn - self.vxc_nn


def hermitian(matrix_nn: Array) -> Array:
    return (matrix_nn + matrix_nn.conj().T) / 2


def linearized(matrices: Matrices, levels: Levels) -> Array:
    """The Hermitian correction √Z (Σ - V_xc) √Z, with the linearised energies on its diagonal."""
    root_n = np.sqrt(np.clip(levels.z_n, 0, 1))
    shift_nn = hermitian(matrices.static_nn + matrices.correlation_nn)
    shift_nn = np.outer(root_n, root_n) * shift_nn
    diagonal_n = multiplet_mean(levels.mean_field_n, shift_nn.diagonal())
    return shift_nn + np.diag(levels.energy_n - levels.mean_field_n - diagonal_n)
