"""One evaluation of Σ - V_xc in the fixed basis, from the quasiparticles of the last one."""

from abc import ABC, abstractmethod
from dataclasses import replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.electrons.bands import Bands
from gwase.electrons.mean_fields.corrected import Mixing
from gwase.pairs.reach import Tails
from gwase.parallel.team import Team
from gwase.sigma import dyson
from gwase.sigma.correlation.pair_values import PairValues
from gwase.sigma.exchange import BareExchange
from gwase.sigma.levels import EXCHANGE, INTEGRATION, MINUS_VXC, Levels, hermitian
from gwase.sigma.self_consistency.basis import FixedBasis
from gwase.sigma.self_consistency.potential import StaticPotential
from gwase.sigma.self_energy import SelfEnergy, SigmaAtPoint, with_a_step
from gwase.sigma.wedge import Elements, OuterStates, diagonal_of
from gwase.storage.checkpoint import NOWHERE

_INNER_ITERATIONS = 40


class Consistency(StrEnum):
    """Which parts of GW are updated with the quasiparticles. The values are the keyword's."""

    NONE = "none"
    EVGW0 = "evgw0"  # the energies in G
    EVGW = "evgw"  # and those in W
    QSGW = "qsgw"  # and the orbitals


class Updated(NamedTuple):
    """The new Σ - V_xc at each irreducible point, as `shift_pnn` in the fixed basis."""

    shift_pnn: list[Array]
    levels_p: list[Levels]  # the terms of Σ for the quasiparticles that went in, in rising order
    fixed_pnn: list[Array] | None = None  # a part of Σ that later steps take over


class Update(ABC):
    """The way in which one scheme gets a new Σ - V_xc from the current quasiparticles."""

    def __init__(self, basis: FixedBasis, consistency: Consistency, team: Team) -> None:
        self.basis = basis
        self.consistency = consistency
        self.team = team

    @abstractmethod
    def __call__(
        self, sigma: SelfEnergy, potential: StaticPotential, fixed_pnn: list[Array] | None
    ) -> Updated:
        """Evaluate Σ - V_xc. The G of `sigma` is made of the eigenstates of `potential`.

        `fixed_pnn` is what the first step gave, and None in that step.
        """

    @cached_property
    def _vxc_pnn(self) -> list[Array]:
        """V_xc in the fixed basis. It stays that of the mean field, which is being corrected."""
        return self.team.map(self.basis.mean_field.exchange_correlation, self.basis.states_p)


class OrbitalUpdate(Update):
    """The update of QSGW, with Σᴴ = (Σ + Σ†)/2 between the quasiparticles:

        Σ_nm = ½ [Σᴴ_nm(E_n) + Σᴴ_nm(E_m)].

    Mode A of Kotani, van Schilfgaarde and Faleev, Phys. Rev. B 76, 165106 (2007).

    Two parts are fixed by the first step: the exchange with the core states, and what the small box
    misses of Σ. The later steps need neither those states nor the full box.
    """

    def __call__(
        self, sigma: SelfEnergy, potential: StaticPotential, fixed_pnn: list[Array] | None
    ) -> Updated:
        basis = self.basis
        mix_pnm = [mix_nm for _, mix_nm in potential.on_the_grid]
        eigenstates_p = [
            states.mixed(mix_nm, multiplet_mean(energy_m, energy_m))
            for states, (energy_m, mix_nm) in zip(basis.states_p, potential.on_the_grid)
        ]
        targets = sigma.targets(eigenstates_p, Elements.MATRIX)
        energies = [with_a_step(x, x.energy_n) for x in eigenstates_p]
        bands = sigma.inner_bands(None)
        vxc_pmm = [-x_nm.conj().T @ x_nn @ x_nm for x_nm, x_nn in zip(mix_pnm, self._vxc_pnn)]
        small = replace(self._without_the_core(sigma, Tails.ALIASED), checkpoint=NOWHERE)
        found_p = small.with_values(MINUS_VXC, vxc_pmm)(targets, energies, bands)
        if fixed_pnn is None:
            fixed_pmm = self._fixed(sigma, targets, energies, found_p)
            fixed_pnn = [x_nm @ x_mm @ x_nm.conj().T for x_nm, x_mm in zip(mix_pnm, fixed_pmm)]
        for found, mix_nm, fixed_nn in zip(found_p, mix_pnm, fixed_pnn):
            found.static[EXCHANGE] = found.static[EXCHANGE] + mix_nm.conj().T @ fixed_nn @ mix_nm

        def shift(p: int) -> Array:
            sigma_mm = found_p[p].static_sum + found_p[p].correlation_nn
            sigma_nn = mix_pnm[p] @ sigma_mm @ mix_pnm[p].conj().T
            return basis.symmetrized(basis.states_p[p], hermitian(sigma_nn))

        levels_p = sigma.levels(eigenstates_p, found_p, [x.energy_n for x in eigenstates_p], bands)
        return Updated(self.team.map(shift, range(len(targets))), levels_p, fixed_pnn)

    def _without_the_core(self, sigma: SelfEnergy, tails: Tails) -> SelfEnergy:
        """Σ without the exchange with the core states, and with this treatment of the tails."""
        bare = sigma.correlation.interaction.bare
        exchange = BareExchange(bare, self.team, tails=tails, below=self.basis.window.start)
        correlation = replace(sigma.correlation, tails=tails)
        return replace(sigma.with_term(EXCHANGE, exchange), correlation=correlation)

    def _fixed(
        self,
        sigma: SelfEnergy,
        targets: list[OuterStates],
        energies: list[Array],
        small_p: list[SigmaAtPoint],
    ) -> list[Array]:
        """The parts of Σ that the first step fixes, given Σ on the small box as `small_p`."""
        bands = sigma.inner_bands(None)
        whole_p = small_p
        if bands.reach is not None:
            whole = self._without_the_core(sigma, Tails.RESOLVED)
            whole = replace(whole, terms={EXCHANGE: whole.terms[EXCHANGE]})
            whole_p = whole(targets, energies, bands)
        missed_pmm = [
            x.static[EXCHANGE] + x.correlation_nn - (y.static[EXCHANGE] + y.correlation_nn)
            for x, y in zip(whole_p, small_p)
        ]
        if not self.basis.window.start:
            return missed_pmm
        exchange = BareExchange(sigma.correlation.interaction.bare, self.team)
        core_pmm = exchange(targets, bands.truncated(self.basis.window.start))
        return [missed_mm + core_mm for missed_mm, core_mm in zip(missed_pmm, core_pmm)]


class EnergyUpdate(Update):
    """The update of evGW0 and evGW, which moves the levels and keeps the orbitals.

    It solves E_n = ε_n + Σ_x + Re Σ_c(E_n) - V_xc, with all the E in G too, for the W of `sigma`.
    One sum over states gives the whole solution, to the accuracy of `PairValues`.
    """

    _exchange: tuple[Array, list[Array]] | None = None  # with the occupations that it belongs to
    _integration: list[Array] | None = None  # for the W and the orbitals of the start

    def __call__(
        self, sigma: SelfEnergy, potential: StaticPotential, fixed_pnn: list[Array] | None
    ) -> Updated:
        basis = self.basis
        states_p = basis.states_p
        bands = sigma.inner_bands(None)
        targets = sigma.targets(states_p, Elements.DIAGONAL)
        shift_pn = [shift_nn.diagonal().real for shift_nn in potential.shift_pnn]
        energy_pn = [states.energy_n + shift_n for states, shift_n in zip(states_p, shift_pn)]
        order_pm = [np.argsort(energy_n, kind="stable") for energy_n in energy_pn]

        vxc_pn = [-diagonal_of(states, x_nn) for states, x_nn in zip(states_p, self._vxc_pnn)]
        sigma = sigma.with_values(MINUS_VXC, vxc_pn)
        sigma = sigma.with_values(EXCHANGE, self._bare_exchange(sigma, targets, bands, order_pm))
        is_the_same = self.consistency is Consistency.EVGW0 and potential.mixing is Mixing.NONE
        if is_the_same and INTEGRATION in sigma.terms:
            self._integration = self._integration or sigma.terms[INTEGRATION](targets, bands)
            sigma = sigma.with_values(INTEGRATION, self._integration)

        count = basis.window.start + max(map(len, states_p))
        pairs = PairValues([len(x.outer) for x in targets], len(states_p), count)
        found_p = sigma(targets, list(map(with_a_step, states_p, energy_pn)), bands, pairs)
        pairs.gather(self.team.comm)
        levels_p = sigma.levels(states_p, found_p, energy_pn, bands)
        miss_pn = [x.static_n + x.correlation_n.real - y_n for x, y_n in zip(levels_p, shift_pn)]
        step_pn = self._solve(pairs, targets, miss_pn, [x.z_n for x in levels_p], order_pm)
        return Updated(
            [np.diag(shift_n + step_n) for shift_n, step_n in zip(shift_pn, step_pn)],
            [replace(x[order_m], band_n=x.band_n) for x, order_m in zip(levels_p, order_pm)],
        )

    def _bare_exchange(
        self, sigma: SelfEnergy, targets: list[OuterStates], bands: Bands, order_pm: list[Array]
    ) -> list[Array]:
        """Σ_x, which is computed again only if other states are filled."""
        first = self.basis.window.start
        f_pn = [np.zeros(len(order_m)) for order_m in order_pm]
        for f_n, order_m, f_m in zip(f_pn, order_pm, bands.occupation_pn):
            filled_m = np.flatnonzero(f_m[first:])
            f_n[order_m[filled_m]] = f_m[first + filled_m]
        f_x = np.concatenate(f_pn)
        if self._exchange is None or not np.array_equal(self._exchange[0], f_x):
            exchange = BareExchange(sigma.correlation.interaction.bare, self.team)
            self._exchange = f_x, exchange(targets, bands)
        return self._exchange[1]

    def _solve(
        self,
        pairs: PairValues,
        targets: list[OuterStates],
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
