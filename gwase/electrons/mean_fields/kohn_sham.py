"""The built-in mean field: a density, and the Hamiltonian that gives its states at any k."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL, whole_multiplets
from gwase.crystal.states import States
from gwase.dft.eigen.eigensolver import SINGLE_RESIDUAL, LowestStates, solve_many
from gwase.dft.eigen.shared_basis import SharedBasis
from gwase.dft.eigen.shared_channels import SPARE_BANDS, SharedChannels
from gwase.dft.filling import Filling
from gwase.dft.local_potential import LocalPotential
from gwase.dft.moments import total_moment
from gwase.dft.scf.density import Density
from gwase.dft.system import Effective, System
from gwase.dft.terms.projectors import Projectors
from gwase.electrons.channels import BothChannels
from gwase.electrons.mean_fields.protocol import Solved
from gwase.errors import ConvergenceError, GwaseError
from gwase.parallel.team import Team
from gwase.xc.potential import exchange_correlation

# Errors of states near the gap enter results directly; those of high ones are diluted in the band
# sums.
_NEAR_GAP = 12
_NEAR_GAP_RESIDUAL = 2e-6


class KohnSham:
    """The Kohn-Sham Hamiltonian of a fixed density. Implements `MeanField`."""

    has_density = True

    def __init__(self, system: System, density: Density, filling: Filling) -> None:
        self.system = system
        self.filling = filling
        self.crystal = system.crystal
        self.symmetry = system.symmetry
        self.spinors = system.spinors
        self.cutoff = system.cutoff
        self.density = system.space.field(density.charge_G)
        self.effective = system.effective(density)[0]
        self._density = density
        self._channels = system.channels(self.effective)
        self.is_divisible = system.is_divisible and len(self._channels) == 1

    def with_spinors(self, spinors: int) -> "KohnSham":
        """The same density with spin-orbit coupling switched on (2) or off (1)."""
        filling = replace(self.filling, capacity=2 // spinors)
        return KohnSham(replace(self.system, spinors=spinors), self._density, filling)

    def states(self, k: Array, count: int, team: Team | None = None) -> States:
        found = self.solve(k, count, count, team or Team())
        return States.joined(list(found.blocks(whole_multiplets(found.energy_n, 0, count)[1])))

    def solve(self, k: Array, count: int, precise: int, team: Team) -> Solved:
        size = self.spinors * len(self.crystal.sphere(k, self.cutoff))
        if count > size:
            raise GwaseError(
                f"{count // len(self._channels)} bands are asked for, but the basis holds only "
                f"{size // len(self._channels)} at k = {np.round(k, 4).tolist()}. Lower nbands or "
                "raise ecut."
            )
        if len(self._channels) == 1:
            return self._solve(self.effective, k, count, precise, self.filling.bands, team)
        return self._solve_both(k, count, precise, size // 2, team)

    def _solve(
        self, effective: Effective, k: Array, count: int, precise: int, filled: int, team: Team
    ) -> LowestStates:
        hamiltonian = self.system.hamiltonian(k, effective, team.rows)
        spare = 2 * hamiltonian.spinors + 1
        while True:  # until the last multiplet is seen to end
            wanted = min(count + spare, hamiltonian.order)
            near_n = np.arange(min(precise + spare, wanted)) < min(count, filled + _NEAR_GAP)
            tolerance_n = np.where(near_n, _NEAR_GAP_RESIDUAL, SINGLE_RESIDUAL)
            found = solve_many(hamiltonian, tolerance_n, wanted, team.room())
            if not found.near.converged:
                raise ConvergenceError(
                    f"The states at k = {k} did not converge. Check the potentials and ecut."
                )
            stop = whole_multiplets(found.energy_n[:wanted], 0, count)[1]
            if stop < wanted or wanted == hamiltonian.order:
                team.log.count(hamiltonian.algebra.flops)
                return found
            spare *= 3

    def _solve_both(self, k: Array, count: int, precise: int, size: int, team: Team) -> Solved:
        """Solve for the lowest `count` bands of a collinear magnet, one spin at a time.

        How many of them each spin has is guessed, and raised if that falls short.
        """
        (moment,) = total_moment(self.crystal, self._density.spin_cG)
        excess_s = np.array([moment, -moment])

        def shares(total: int) -> Array:
            return np.ceil((total + np.maximum(excess_s, abs(moment) / 2)) / 2 + 1).astype(int)

        count_s = np.minimum(shares(count), min(count + 1, size))
        filled_s = shares(self.filling.bands)
        solved: dict[int, Solved] = {}
        short = [0, 1]
        while True:
            for s in short:
                sizes = (count_s[s], min(count_s[s], shares(precise)[s]), filled_s[s])
                solved[s] = self._solve(self._channels[s], k, *sizes, team)
            level_sn = [solved[s].energy_n[: count_s[s] + 1] for s in (0, 1)]
            top_s = [
                x_n[n] - 2 * SAME_LEVEL if n < size else np.inf for x_n, n in zip(level_sn, count_s)
            ]
            both = BothChannels.merged([solved[0], solved[1]], level_sn, min(top_s))
            if len(both.energy_n) >= count:
                return both if self._has_equal_spins(k) else both.kept_apart()
            short = [int(np.argmin(top_s))]
            count_s[short] = min(size, count_s[short[0]] + count - len(both.energy_n) + 2)

    def _has_equal_spins(self, k: Array) -> bool:
        """Whether both spins have the same levels at k, by symmetry or as the moments collapsed."""
        up_G, down_G = (x.local.field.value_G for x in self._channels)
        collapsed = np.linalg.norm(up_G - down_G) < SAME_LEVEL
        return bool(collapsed) or any(op.flips_spins for op in self.symmetry.little_group(k))

    def around(
        self, centre: Array, count: int, reach: float, team: Team
    ) -> SharedBasis | SharedChannels:
        """A shared basis for the lowest `count` bands at any k within `reach` of `centre`."""
        cutoff = (np.sqrt(2 * self.cutoff) + reach) ** 2 / 2
        projectors = Projectors(self.crystal, self.system.ions, cutoff, self.spinors)
        projectors = projectors.with_coupling(self.effective.projectors.coupling)
        lowest = self.states(centre, count, team)
        if len(self._channels) == 1:
            return SharedBasis.of(lowest, self.effective.local, projectors)
        assert lowest.channel_n is not None
        count_s = (np.bincount(lowest.channel_n, minlength=2) + SPARE_BANDS).tolist()
        basis_s = []
        for s, (channel, own) in enumerate(zip(self._channels, count_s)):
            found = self._solve(channel, centre, own, own, own, team)
            states = States.joined(list(found.blocks(own)))
            basis_s.append(SharedBasis.of(states, channel.local, projectors.of_channel(s)))
        return SharedChannels(tuple(basis_s), tuple(count_s))

    def velocity(self, bra: States, ket: States) -> Array:
        """∂H/∂k = k + G + Σ (|∂β/∂k⟩ D ⟨β| + |β⟩ D ⟨∂β/∂k|)."""
        projectors = self.effective.projectors
        found = projectors.with_slopes([bra] if ket is bra else [bra, ket])
        left_4Pn, right_4Pm = found[0], found[-1]
        left_Pn, right_Pm = (projectors.coupling @ x_4Pn[0] for x_4Pn in (left_4Pn, right_4Pm))
        nonlocal_cnm = (
            left_4Pn[1:].conj().swapaxes(1, 2) @ right_Pm + left_Pn.conj().T @ right_4Pm[1:]
        )
        return bra.momentum(ket, self.crystal.reciprocal) + nonlocal_cnm

    def unshifted(self, states: States) -> tuple[States, "KohnSham"]:
        return states, self

    def hamiltonian(self, states: States) -> Array:
        """⟨n|H|m⟩ between any states of one k-point."""
        projectors = self.effective.projectors
        overlap_Pn = projectors.overlaps(states.astype(complex))
        kinetic_G = self.system.kinetic.diagonal(states.miller_Gi + states.k)
        columns = states.columns.astype(complex)
        kinetic_nn = (columns.conj().T * np.repeat(kinetic_G, states.spinors)) @ columns
        local_nn = self.effective.local.expectation(states.miller_Gi, states.coeff_Gsn)
        return kinetic_nn + local_nn + overlap_Pn.conj().T @ projectors.coupling @ overlap_Pn

    def exchange_correlation(self, states: States) -> Array:
        """⟨n|V_xc|m⟩ of the valence density, plus any Hubbard potential, which Σ replaces too."""
        local_nn = self._valence_xc.expectation(states.miller_Gi, states.coeff_Gsn)
        if self.system.hubbard is None:
            return local_nn
        projectors = self.system.projectors
        overlap_Pn = projectors.overlaps(states.astype(complex))
        hubbard = self.effective.projectors.coupling - projectors.coupling
        return local_nn + overlap_Pn.conj().T @ hubbard @ overlap_Pn

    def diagonal_exchange_correlation(self, states: States) -> Array:
        return self.exchange_correlation(states).diagonal()

    def spin_orbit(self, states: States) -> Array:
        """The spin-orbit operator between spinor states."""
        projectors = self.system.projectors
        overlap_Pn = projectors.overlaps(states)
        return overlap_Pn.conj().T @ projectors.spin_orbit @ overlap_Pn

    @cached_property
    def _valence_xc(self) -> LocalPotential:
        system = self.system
        density = self._density
        found = exchange_correlation(
            system.functional, system.space, density.charge_G, density.spin_cG
        )
        return system.operator(found.potential_G, found.field_cG)
