"""What the self-energy gives at one k-point: its diagonal with the energies, or its matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.sigma.dyson import SMALLEST_Z

# The static terms of Σ - V_xc, which add up to all of it but Σ_c. Stored pieces have these names.
MINUS_VXC = "minus_vxc"
EXCHANGE = "exchange"
INTEGRATION = "integration"  # what the sums over the grid miss of the integrals over q
ON_SITE = "on_site"
LIMIT = "limit"  # the step to the limit of the basis and the grid, which a search has found


@dataclass(frozen=True, eq=False)
class Levels:
    """The quasiparticle energies of one k-point, with the diagonal of each term of Σ - V_xc.

    `static` has the terms that do not depend on the energy, by name. Σ_c is taken at the mean-field
    energies, or at the solutions of Dyson's equation.
    """

    band_n: Array
    mean_field_n: Array
    static: dict[str, Array]
    correlation_n: Array
    z_n: Array
    energy_n: Array
    tail_n: Array  # an estimate of what the bands beyond the sum in Σ would add to the energy
    beyond_n: Array  # the same for the G-vectors beyond the screening; infinite where it is unknown
    probe_n: Array  # a sample of the error of the shortcuts

    @classmethod
    def combined(cls, combine: Callable[[list[Array]], Array], all_k: Sequence[Self]) -> Self:
        """Build levels in which each array is `combine` of that array from all the given levels."""
        static = {name: combine([x.term(name) for x in all_k]) for name in all_k[0].static}
        names = vars(all_k[0]).keys() - {"static"}
        return cls(static=static, **{x: combine([vars(y)[x] for y in all_k]) for x in names})

    def __getitem__(self, position_n: Array | slice) -> "Levels":
        return Levels.combined(lambda x: x[0][position_n], [self])

    @property
    def static_n(self) -> Array:
        """The sum of the static terms, which is all of Σ - V_xc but Σ_c."""
        return np.sum(list(self.static.values()), axis=0)

    def term(self, name: str) -> Array:
        """A static term, which is zero if this Σ lacks it."""
        return self.static.get(name, np.zeros(len(self.band_n)))

    def with_term(self, name: str, value_n: Array) -> "Levels":
        return replace(self, static=self.static | {name: value_n})

    def with_solutions(self, position_n: Array, solved: "Levels") -> "Levels":
        """Give the states at `position_n` the energies of `solved`, from Dyson's equation.

        Their Z and Σ_c become those that make E = ε + Z (Σ - V_xc) hold: Z is the nearest that a
        quasiparticle can have, and Re Σ_c follows.
        """
        energy_n, z_n, correlation_n = (
            x.copy() for x in (self.energy_n, self.z_n, self.correlation_n)
        )
        energy_n[position_n] = solved.energy_n
        z_n[position_n] = np.clip(solved.z_n, SMALLEST_Z, 1)
        shift_n = (solved.energy_n - solved.mean_field_n) / z_n[position_n]
        real_n = shift_n - solved.static_n
        correlation_n[position_n] = solved.correlation_n - solved.correlation_n.real + real_n
        return replace(self, energy_n=energy_n, z_n=z_n, correlation_n=correlation_n)

    def covers(self, start: int, stop: int) -> bool:
        """Whether the levels include the bands from start to stop - 1."""
        return bool(self.band_n[0] <= start and stop - 1 <= self.band_n[-1])

    def of_bands(self, band_n: Array) -> "Levels":
        """Select levels by their band numbers, where indexing selects them by position."""
        return self[np.searchsorted(self.band_n, band_n)]


@dataclass(frozen=True, eq=False)
class Matrices:
    """The terms of Σ - V_xc as matrices between the mean-field states of one k-point.

    Row n of Σ_c is at the energy of state n, unless the matrix has been made Hermitian.
    """

    band_n: Array
    mean_field_n: Array
    static: dict[str, Array]
    correlation_nn: Array

    @property
    def static_nn(self) -> Array:
        """The sum of the static terms, which is all of Σ - V_xc but Σ_c."""
        return np.sum(list(self.static.values()), axis=0)

    def term(self, name: str) -> Array:
        """A static term, which is zero if this Σ lacks it."""
        return self.static.get(name, np.zeros((len(self.band_n),) * 2)).astype(complex)

    def block(self, position_n: Array) -> "Matrices":
        """The matrices between the states at these positions."""
        square = np.ix_(position_n, position_n)
        static = {name: x_nn[square] for name, x_nn in self.static.items()}
        levels = (self.band_n[position_n], self.mean_field_n[position_n])
        return Matrices(*levels, static, self.correlation_nn[square])


def hermitian(matrix_nn: Array) -> Array:
    return (matrix_nn + matrix_nn.conj().T) / 2


def linearized(matrices: Matrices, levels: Levels) -> Array:
    """The Hermitian correction √Z (Σ - V_xc) √Z, with the linearised energies on its diagonal."""
    root_n = np.sqrt(np.clip(levels.z_n, 0, 1))
    shift_nn = hermitian(matrices.static_nn + matrices.correlation_nn)
    shift_nn = np.outer(root_n, root_n) * shift_nn
    diagonal_n = multiplet_mean(levels.mean_field_n, shift_nn.diagonal())
    return shift_nn + np.diag(levels.energy_n - levels.mean_field_n - diagonal_n)
