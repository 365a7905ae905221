"""What the self-energy gives at one k-point: its diagonal with the energies, or its matrix."""

from dataclasses import dataclass, field

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.storage.codec import Codec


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
    # The same for the G-vectors beyond the screening, and a sample of the error of the shortcuts.
    # Older pieces have neither.
    beyond_n: Array = field(default_factory=lambda: np.array(np.inf))
    probe_n: Array = field(default_factory=lambda: np.array(0.0))

    def __post_init__(self) -> None:
        for name in ("beyond_n", "probe_n"):
            object.__setattr__(self, name, np.broadcast_to(getattr(self, name), len(self.band_n)))

    def covers(self, start: int, stop: int) -> bool:
        return bool(self.band_n[0] <= start and stop - 1 <= self.band_n[-1])

    def of_bands(self, band_n: Array) -> "Levels":
        position_n = np.searchsorted(self.band_n, band_n)
        return Levels(**{name: x_n[position_n] for name, x_n in vars(self).items()})


LEVELS = Codec(
    Levels,
    band_n="band_n",
    mean_field_n="mean_field_n",
    vxc_n="vxc_n",
    exchange_n="exchange_n",
    correlation_n="correlation_n",
    z_n="z_n",
    energy_n="energy_n",
    tail_n="tail_n",
    beyond_n="beyond_n",
    probe_n="probe_n",
)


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
