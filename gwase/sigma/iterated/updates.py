"""One evaluation of Σ - V_xc in the fixed basis, from the quasiparticles of the last one."""

from dataclasses import replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.electrons.bands import Bands
from gwase.electrons.corrected import Mixing
from gwase.parallel.team import Team
from gwase.sigma import dyson
from gwase.sigma.geometry import Elements, Target
from gwase.sigma.iterated.basis import Basis
from gwase.sigma.iterated.potential import StaticPotential
from gwase.sigma.levels import Levels, hermitian
from gwase.sigma.pair_values import PairValues
from gwase.sigma.solver import QuasiparticleSolver

_INNER_ITERATIONS = 40


class Consistency(StrEnum):
    """What follows the quasiparticles. The values are those of the keyword."""

    NONE = "none"
    EVGW0 = "evgw0"  # the energies in G
    EVGW = "evgw"  # and those in W
    QSGW = "qsgw"  # and the orbitals


class Evaluated(NamedTuple):
    shift_pnn: list[Array]
    levels_p: list[Levels]  # the terms of Σ for the quasiparticles that went in, in rising order
    fixed_pnn: list[Array] | None = None  # a part of Σ that later steps take over


class Update:
    def __init__(self, basis: Basis, team: Team) -> None:
        self.basis = basis
        self.team = team

    def __call__(
        self, solver: QuasiparticleSolver, potential: StaticPotential, fixed_pnn: list[Array] | None
    ) -> Evaluated:
        """The solver's G is made of the eigenstates of this potential.

        `fixed_pnn` is what the first step gave, and None in that step.
        """
        raise NotImplementedError

    @cached_property
    def _vxc_pnn(self) -> list[Array]:
        return self.team.map(self.basis.mean_field.exchange_correlation, self.basis.states_p)


class _Sums(NamedTuple):
    """Over the grid, for the quasiparticles m of one point."""

    exchange_mm: Array
    correlation_mm: Array
    diagonal_mwb: Array  # of Σ_c, as `Correlation` gives it

    @property
    def sigma_mm(self) -> Array:
        return self.exchange_mm + self.correlation_mm


class OrbitalUpdate(Update):
    """Σ_nm = ½ [Σᴴ_nm(E_n) + Σᴴ_nm(E_m)] between quasiparticles, with Σᴴ = (Σ + Σ†)/2.

    Mode A of Kotani, van Schilfgaarde and Faleev, Phys. Rev. B 76, 165106 (2007).

    Two parts are fixed by the first step: the exchange with the core states, and what the small box
    misses of Σ. The later steps need neither those states nor the full box.
    """

    def __call__(
        self, solver: QuasiparticleSolver, potential: StaticPotential, fixed_pnn: list[Array] | None
    ) -> Evaluated:
        basis = self.basis
        mix_pnm = [mix_nm for _, mix_nm in potential.on_the_grid]
        eigenstates_p = [
            states.mixed(mix_nm, multiplet_mean(energy_m, energy_m))
            for states, (energy_m, mix_nm) in zip(basis.states_p, potential.on_the_grid)
        ]
        targets = solver.targets(eigenstates_p, Elements.MATRIX)
        bands = solver.inner_bands(None)
        sums_p = self._sums(solver.on_the_small_box(), targets)
        refined_pmm = solver.refined(targets, bands)
        if fixed_pnn is None:
            fixed_pmm = self._fixed(solver, targets, sums_p)
            fixed_pnn = [x_nm @ x_mm @ x_nm.conj().T for x_nm, x_mm in zip(mix_pnm, fixed_pmm)]

        on_site_pmm = solver.on_site_matrices(eigenstates_p)

        def shift(p: int) -> Array:
            sigma_mm = sums_p[p].sigma_mm + refined_pmm[p] + on_site_pmm[p]
            sigma_nn = mix_pnm[p] @ sigma_mm @ mix_pnm[p].conj().T + fixed_pnn[p]
            return basis.symmetrized(basis.states_p[p], hermitian(sigma_nn - self._vxc_pnn[p]))

        def terms(p: int) -> Array:
            """V_xc, Σ_x with all else that is static, the on-site term, and the energies."""
            energy_m = eigenstates_p[p].energy_n
            vxc_mm = mix_pnm[p].conj().T @ self._vxc_pnn[p] @ mix_pnm[p]
            fixed_mm = mix_pnm[p].conj().T @ fixed_pnn[p] @ mix_pnm[p]
            static_mm = sums_p[p].exchange_mm + refined_pmm[p] + fixed_mm
            terms = (vxc_mm, static_mm, on_site_pmm[p])
            means = [multiplet_mean(energy_m, x_mm.diagonal().real) for x_mm in terms]
            return np.array([*means, energy_m])

        points = range(len(targets))
        diagonal_xwb = np.concatenate([sums.diagonal_mwb for sums in sums_p])
        terms_4x = np.hstack([terms(p) for p in points])
        levels_p = solver.tabulated(eigenstates_p, bands, terms_4x, diagonal_xwb)
        return Evaluated(self.team.map(shift, points), levels_p, fixed_pnn)

    def _sums(self, solver: QuasiparticleSolver, targets: list[Target]) -> list[_Sums]:
        """Without the exchange with the core."""
        bands = solver.inner_bands(None)
        valence = bands.truncated(bands.count, self.basis.window.start)
        energies = [target.states.energy_n[:, None] + [0, dyson.STEP] for target in targets]
        exchange_pmm = solver.exchange(targets, valence)
        correlation_p = solver.correlation(targets, energies, bands, solver.checkpoint)
        return [
            _Sums(exchange_mm, correlation_mm, diagonal_mwb)
            for exchange_mm, (diagonal_mwb, correlation_mm) in zip(exchange_pmm, correlation_p)
        ]

    def _fixed(
        self, solver: QuasiparticleSolver, targets: list[Target], small_p: list[_Sums]
    ) -> list[Array]:
        bands = solver.inner_bands(None)
        whole_p = small_p if bands.reach is None else self._sums(solver, targets)
        missed_pmm = [whole.sigma_mm - small.sigma_mm for whole, small in zip(whole_p, small_p)]
        if not self.basis.window.start:
            return missed_pmm
        core_pmm = solver.exchange(targets, bands.truncated(self.basis.window.start))
        return [missed_mm + core_mm for missed_mm, core_mm in zip(missed_pmm, core_pmm)]


class EnergyUpdate(Update):
    """E_n = ε_n + Σ_x + Re Σ_c(E_n) - V_xc, with all the E in G too, for the solver's W.

    One sum over states gives the whole solution, to the accuracy of `PairValues`.
    """

    _exchange: tuple[Array, list[Array]] | None = None  # with the occupations that it belongs to

    def __call__(
        self, solver: QuasiparticleSolver, potential: StaticPotential, fixed_pnn: list[Array] | None
    ) -> Evaluated:
        basis = self.basis
        states_p = basis.states_p
        bands = solver.inner_bands(None)
        targets = solver.targets(states_p, Elements.DIAGONAL)
        shift_pn = [shift_nn.diagonal().real for shift_nn in potential.shift_pnn]
        energy_pn = [states.energy_n + shift_n for states, shift_n in zip(states_p, shift_pn)]
        order_pm = [np.argsort(energy_n, kind="stable") for energy_n in energy_pn]

        bare_pn = self._bare_exchange(solver, targets, bands, order_pm)
        exchange_pn = [
            (x + y).real for x, y in zip(bare_pn, self._refined(solver, targets, bands, potential))
        ]
        vxc_pn, on_site_pn = (
            [multiplet_mean(x.energy_n, x_nn.diagonal().real) for x, x_nn in zip(states_p, x_pnn)]
            for x_pnn in (self._vxc_pnn, solver.on_site_matrices(states_p))
        )
        count = basis.window.start + max(map(len, states_p))
        pairs = PairValues([len(x.outer) for x in targets], len(states_p), count)
        energies = [
            multiplet_mean(states.energy_n, energy_n)[:, None] + [0, dyson.STEP]
            for states, energy_n in zip(states_p, energy_pn)
        ]
        sum_pnwb = [x for x, _ in solver.correlation(targets, energies, bands, pairs=pairs)]
        pairs.gather(self.team.comm)

        miss_pn = [
            exchange_pn[p] + on_site_pn[p] + sum_nwb[:, 0, -1].real - vxc_pn[p] - shift_pn[p]
            for p, sum_nwb in enumerate(sum_pnwb)
        ]
        z_pn = list(map(dyson.renormalization, sum_pnwb))
        step_pn = self._solve(pairs, targets, miss_pn, z_pn, order_pm)

        terms_4x = np.array(
            [np.concatenate(x) for x in (vxc_pn, exchange_pn, on_site_pn, energy_pn)]
        )
        levels_p = solver.tabulated(states_p, bands, terms_4x, np.concatenate(sum_pnwb))
        return Evaluated(
            [np.diag(shift_n + step_n) for shift_n, step_n in zip(shift_pn, step_pn)],
            [
                replace(levels.of_bands(levels.band_n[order_m]), band_n=levels.band_n)
                for levels, order_m in zip(levels_p, order_pm)
            ],
        )

    def _bare_exchange(
        self,
        solver: QuasiparticleSolver,
        targets: list[Target],
        bands: Bands,
        order_pm: list[Array],
    ) -> list[Array]:
        """It changes only if other states are filled."""
        first = self.basis.window.start
        f_pn = [np.zeros(len(order_m)) for order_m in order_pm]
        for f_n, order_m, f_m in zip(f_pn, order_pm, bands.occupation_pn):
            filled_m = np.flatnonzero(f_m[first:])
            f_n[order_m[filled_m]] = f_m[first + filled_m]
        f_x = np.concatenate(f_pn)
        if self._exchange is None or not np.array_equal(self._exchange[0], f_x):
            self._exchange = f_x, solver.exchange(targets, bands)
        return self._exchange[1]

    def _refined(
        self,
        solver: QuasiparticleSolver,
        targets: list[Target],
        bands: Bands,
        potential: StaticPotential,
    ) -> list[Array]:
        return solver.refined(targets, bands)

    def _solve(
        self,
        pairs: PairValues,
        targets: list[Target],
        miss_pn: list[Array],
        z_pn: list[Array],
        order_pm: list[Array],
    ) -> list[Array]:
        """The steps δ of the levels with δ_n = miss_n + the change of Σ_c,n, by Newton's method.

        A level among the poles of Σ has no slope that could be followed, and takes a damped step.
        """
        first = self.basis.window.start
        regular_pn = [(z_n > dyson.SMALLEST_Z) & (z_n <= 1) for z_n in z_pn]
        step_pn = [
            miss_n * np.where(regular_n, z_n, 0.5)
            for miss_n, z_n, regular_n in zip(miss_pn, z_pn, regular_pn)
        ]
        for _ in range(_INNER_ITERATIONS):
            moved = StaticPotential(self.basis, [np.diag(step_n) for step_n in step_pn], None)
            inner_pm = np.full((len(targets), pairs.count + 1), moved.above)
            inner_pm[:, :first] = moved.below
            for inner_m, step_n, order_m in zip(inner_pm, step_pn, order_pm):
                inner_m[first : first + len(step_n)] = step_n[order_m]

            largest = 0.0
            for p, (target, step_n) in enumerate(zip(targets, step_pn)):
                change_n = target.diagonal(pairs.change(p, step_n[:: target.copies], inner_pm))
                newton_n = regular_pn[p] * z_pn[p] * (miss_pn[p] + change_n - step_n)
                step_n += newton_n
                largest = max(largest, abs(newton_n).max())
            if largest < dyson.TOLERANCE:
                break
        return step_pn


class FixedScreeningUpdate(EnergyUpdate):
    """With the same W and the same orbitals, what the grid misses of Σ stays the same too."""

    _of_the_start: list[Array] | None = None

    def _refined(
        self,
        solver: QuasiparticleSolver,
        targets: list[Target],
        bands: Bands,
        potential: StaticPotential,
    ) -> list[Array]:
        if potential.mixing is Mixing.FULL:
            return solver.refined(targets, bands)
        if self._of_the_start is None:
            self._of_the_start = solver.refined(targets, bands)
        return self._of_the_start


UPDATES: dict[Consistency, type[Update]] = {
    Consistency.EVGW0: FixedScreeningUpdate,
    Consistency.EVGW: EnergyUpdate,
    Consistency.QSGW: OrbitalUpdate,
}
