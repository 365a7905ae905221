"""Quasiparticle energies and states from the self-energy: linearised, or by solving Dyson's equation."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.kpoints import Grid
from gwase.crystal.states import States, multiplet_mean
from gwase.electrons.orbitals import Library
from gwase.errors import ConvergenceError
from gwase.sigma.band_sum import BAND_SHARES
from gwase.sigma.geometry import Target, inner_points
from gwase.sigma.self_energy import SelfEnergy
from gwase.storage.checkpoint import Checkpoint

STEP = 1 / Hartree  # of the finite difference for Z
_TOLERANCE = 1e-4 / Hartree
_ITERATIONS = 40


@dataclass(frozen=True, eq=False)
class Levels:
    """The diagonal of Σ at one k-point. Σ_c is taken at the mean-field energies, or at Dyson's solutions."""

    band_n: Array
    mean_field_n: Array
    vxc_n: Array
    exchange_n: Array
    correlation_n: Array
    z_n: Array
    energy_n: Array
    tail_n: Array  # an estimate of what the bands beyond the sum in Σ would add to the energy


@dataclass(frozen=True, eq=False)
class Matrices:
    """Σ between mean-field states. Row n of Σ_c is taken at the energy of state n, unless it is Hermitised."""

    band_n: Array
    mean_field_n: Array
    vxc_nn: Array
    exchange_nn: Array
    correlation_nn: Array


def hermitian(matrix_nn: Array) -> Array:
    return (matrix_nn + matrix_nn.conj().T) / 2


def point_name(k: Array) -> str:
    return hashlib.sha256((k.round(9) + 0.0).tobytes()).hexdigest()[:12]


@dataclass
class Quasiparticles:
    """`library` gives the inner states: those of the grid for None, else those at the given points."""

    sigma: SelfEnergy
    grid: Grid
    library: Callable[[Array | None], Library]
    checkpoint: Checkpoint

    def levels(
        self, states_k: list[States], dyson: bool = False, matrix: bool = False
    ) -> Iterator[tuple[int, Levels, Matrices]]:
        """As they finish: all points of the grid together, then the others one by one.

        The matrices are those at the mean-field energies; without `matrix` only that of V_xc is valid.
        """
        for members, library in self._groups(states_k):
            for k, found in zip(members, self._levels([states_k[k] for k in members], library, dyson, matrix)):
                yield k, *found

    def dyson_matrices(self, states: States) -> Matrices:
        """Hermitised Σ at the quasiparticle energies and states, iterated until those reproduce themselves."""
        ((_, library),) = self._groups([states])
        ((levels, first),) = self._levels([states], library, False, True)
        static_nn = np.diag(states.energy_n) + first.exchange_nn - first.vxc_nn
        root_n = np.sqrt(np.clip(levels.z_n, 0.3, 1))
        hamiltonian_nn = np.diag(states.energy_n) + linearized(first, levels)
        for _ in range(_ITERATIONS):
            energy_n, mix_nn = self.sigma.team.comm.broadcast(np.linalg.eigh(hamiltonian_nn))
            energy_n = multiplet_mean(energy_n, energy_n)
            target = self._target(states.mixed(mix_nn, energy_n), True)
            ((_, rows_nn),) = self.sigma.correlation([target], [energy_n[:, None]], library, self.checkpoint)
            correlation_nn = mix_nn @ hermitian(rows_nn) @ mix_nn.conj().T
            residual_nn = hermitian(static_nn + correlation_nn) - hamiltonian_nn
            if abs(residual_nn).max() < _TOLERANCE:
                return replace(first, correlation_nn=correlation_nn)
            hamiltonian_nn = hamiltonian_nn + np.outer(root_n, root_n) * residual_nn  # Newton's step
        raise ConvergenceError(_NO_SOLUTION)

    def scan(self, states: States, energy_w: Array) -> tuple[Array, Array]:
        """ε + Σ_x - V_xc as [n], and Σ_c as [n, w]."""
        ((_, library),) = self._groups([states])
        targets = [self._target(states, False)]
        vxc_n = multiplet_mean(states.energy_n, self._vxc([states])[0].diagonal().real)
        energy_nw = np.tile(energy_w, (len(states), 1))
        static_n = states.energy_n + self.sigma.exchange(targets, library)[0].real - vxc_n
        return static_n, self.sigma.correlation(targets, [energy_nw], library, self.checkpoint)[0][0][..., -1]

    def _groups(self, states_k: list[States]) -> Iterator[tuple[list[int], Library]]:
        on_grid = [k for k, states in enumerate(states_k) if self.grid.index(states.k) >= 0]
        if on_grid:
            yield on_grid, self.library(None)
        for k, states in enumerate(states_k):
            if k not in on_grid:
                yield [k], self.library(inner_points(states.k, self.sigma.screening.stars))

    def _target(self, states: States, matrix: bool) -> Target:
        return Target(states, matrix, self.sigma.screening.stars.symmetry)

    def _vxc(self, states_k: list[States]) -> list[Array]:
        return self.sigma.team.map(self.sigma.mean_field.exchange_correlation, states_k)

    def _levels(
        self, states_k: list[States], library: Library, dyson: bool, matrix: bool
    ) -> list[tuple[Levels, Matrices]]:
        targets = [self._target(states, matrix) for states in states_k]
        ends = np.cumsum([len(states) for states in states_k])[:-1]

        def correlation(energy_x: Array) -> tuple[Array, tuple[Array, ...]]:
            """At these energies and one step above, for the states x of all points in a row."""
            energies = [
                multiplet_mean(s.energy_n, e)[:, None] + [0, STEP] for s, e in zip(states_k, np.split(energy_x, ends))
            ]
            diagonals, matrices = zip(*self.sigma.correlation(targets, energies, library, self.checkpoint))
            return np.concatenate(diagonals), matrices

        mean_field_x = np.concatenate([states.energy_n for states in states_k])
        vxc_knn, exchange_knn = self._vxc(states_k), self.sigma.exchange(targets, library)
        vxc_x, exchange_x = (
            np.concatenate(
                [multiplet_mean(s.energy_n, x.diagonal() if x.ndim == 2 else x).real for s, x in zip(states_k, term)]
            )
            for term in (vxc_knn, exchange_knn)
        )
        sum_xwb, correlation_knn = correlation(mean_field_x)
        z_x = _renormalization(sum_xwb)
        energy_x = mean_field_x + z_x * (exchange_x + sum_xwb[:, 0, -1].real - vxc_x)
        if dyson:
            start_x = mean_field_x + np.clip(z_x, 0.3, 1) * (exchange_x + sum_xwb[:, 0, -1].real - vxc_x)
            energy_x, sum_xwb = _solve(
                lambda energy_x: correlation(energy_x)[0], mean_field_x + exchange_x - vxc_x, start_x
            )
            z_x = _renormalization(sum_xwb)
        # What a sum over N bands misses falls as 1/N.
        filled = library.mean_field.filling.bands
        fewer = filled + BAND_SHARES[0] * (library.count - filled)
        tail_x = z_x * (sum_xwb[:, 0, -1] - sum_xwb[:, 0, 0]).real * fewer / (library.count - fewer)
        columns = (mean_field_x, vxc_x, exchange_x, sum_xwb[:, 0, -1], z_x, energy_x, tail_x)
        levels = [Levels(s.band_n, *row) for s, *row in zip(states_k, *(np.split(column, ends) for column in columns))]
        return [
            (x, Matrices(x.band_n, x.mean_field_n, *terms))
            for x, *terms in zip(levels, vxc_knn, exchange_knn, correlation_knn)
        ]


_NO_SOLUTION = (
    "Dyson's equation did not converge: a state lies among the poles of Σ, where it has no single solution. "
    "Ask for bands nearer the gap, or look at the spectral function."
)


def _renormalization(sum_xwb: Array) -> Array:
    return 1 / (1 - (sum_xwb[:, 1, -1] - sum_xwb[:, 0, -1]).real / STEP)


def _solve(correlation: Callable[[Array], Array], static_x: Array, energy_x: Array) -> tuple[Array, Array]:
    """E = static + Re Σ_c(E) by secant steps, with bisection where those leave the bracket."""
    low_x, high_x = np.full((2, len(energy_x)), [[-np.inf], [np.inf]])
    last: tuple[Array, Array] | None = None
    for _ in range(_ITERATIONS):
        sum_xwb = correlation(energy_x)
        miss_x = static_x + sum_xwb[:, 0, -1].real - energy_x
        open_x = abs(miss_x) > _TOLERANCE
        if not open_x.any():
            return energy_x + miss_x * np.clip(_renormalization(sum_xwb), 0, 1), sum_xwb
        low_x, high_x = np.where(miss_x > 0, energy_x, low_x), np.where(miss_x < 0, energy_x, high_x)
        slope_x = _renormalization(sum_xwb) if last is None else (energy_x - last[0]) / (last[1] - miss_x + 1e-300)
        trial_x = energy_x + np.clip(np.clip(slope_x, 0.05, 2) * miss_x, -STEP, STEP)
        outside_x = open_x & ((trial_x <= low_x) | (trial_x >= high_x))
        trial_x[outside_x] = (low_x[outside_x] + high_x[outside_x]) / 2
        last, energy_x = (energy_x, miss_x), np.where(open_x, trial_x, energy_x)
    raise ConvergenceError(_NO_SOLUTION)


def linearized(matrices: Matrices, levels: Levels) -> Array:
    """The Hermitian correction √Z (Σ - V_xc) √Z, whose diagonal is that of the linearised energies."""
    root_n = np.sqrt(np.clip(levels.z_n, 0, 1))
    shift_nn = hermitian(matrices.exchange_nn + matrices.correlation_nn - matrices.vxc_nn)
    shift_nn = np.outer(root_n, root_n) * shift_nn
    return shift_nn + np.diag(
        levels.energy_n - levels.mean_field_n - multiplet_mean(levels.mean_field_n, shift_nn.diagonal())
    )
