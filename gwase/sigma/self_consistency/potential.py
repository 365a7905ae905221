"""The static correction Δ that stands for Σ - V_xc, from its matrices on the grid to any k.

The long-range screened exchange X(k) follows the filled quasiparticles here, and not the filled
states of the mean field. So Δ is first interpolated as it is, and the eigenstates of ε + Δ give the
true X(k), which then replaces the interpolated one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import KPointSet
from gwase.electrons.interpolation.k_dot_p import KDotP
from gwase.electrons.mean_fields.corrected import Mixing, Moved
from gwase.sigma.interpolation.overlaps import Corrected, Interpolation
from gwase.sigma.self_consistency.basis import FixedBasis

# Bands turn with k in X if they lie within the first of these distances from the gap,
# and not at all beyond the second.
_TURNING = (4 / Hartree, 8 / Hartree)


@dataclass(frozen=True, eq=False)
class StaticPotential:
    """The correction Δ at any k, from its matrices `shift_pnn`. Implements `Correction`.

    `rule` is the quadrature for the long-range exchange X, and its weights include g W. A metal has
    no rule.
    """

    basis: FixedBasis
    shift_pnn: list[Array]
    rule: KPointSet | None
    mixing: Mixing = Mixing.FULL

    def mixed(self) -> "StaticPotential":
        return self if self.mixing is Mixing.FULL else replace(self, mixing=Mixing.FULL)

    @property
    def window(self) -> range:
        return self.basis.window

    @cached_property
    def above(self) -> float:
        """The shift of higher bands: the mean Δ of the upper half of the window's empty bands."""
        middle = (self.basis.mean_field.filling.bands + self.window.stop) // 2
        return self.basis.mean_shift(self.shift_pnn, range(middle, self.window.stop))

    @cached_property
    def below(self) -> float:
        """The shift of core states: the mean Δ of the lower half of the window's filled bands."""
        middle = (self.window.start + self.basis.mean_field.filling.bands + 1) // 2
        return self.basis.mean_shift(self.shift_pnn, range(self.window.start, middle))

    @cached_property
    def on_the_grid(self) -> list[tuple[Array, Array]]:
        """The levels of the window at each irreducible point, and their eigenvectors."""
        return list(map(self.basis.eigenvectors, self.basis.states_p, self.shift_pnn))

    @cached_property
    def keeps_the_filling(self) -> bool:
        """Whether the filled states on the grid are mostly the mean field's."""
        filled = self.basis.mean_field.filling.bands - self.window.start
        moved_p = [np.square(abs(mix_nm[filled:, :filled])).sum() for _, mix_nm in self.on_the_grid]
        return max(moved_p) < 0.5

    @cached_property
    def energy_pn(self) -> Array:
        """The corrected levels of all bands up to the top of the window."""
        core_pn = self.basis.energy_pn[:, : self.window.start] + self.below
        window_pn = [energy_n[: len(self.window)] for energy_n, _ in self.on_the_grid]
        return np.hstack([core_pn, window_pn])

    def known(self, k: Array) -> States | None:
        stars = self.basis.stars
        (index,) = stars.find(k[None])
        if index < 0:
            return None
        return self.basis.lowest_p[stars.star_k[index]].moved(stars.operation(index), k)

    def __call__(self, states: States) -> States:
        first = self.window.start - int(states.band_n[0])
        core = states[:first]
        active = states[first:]
        shift_nn = self._shift(active)
        if self.mixing is Mixing.NONE:
            shift_nn = np.diag(multiplet_mean(active.energy_n, shift_nn.diagonal().real))
        energy_n, mix_nn = self.basis.eigenvectors(active, shift_nn)
        core = replace(core, energy_n=core.energy_n + self.below)
        return States.joined([core, active.mixed(mix_nn, energy_n)])

    def _shift(self, states: States) -> Array:
        """Δ between states of the window: by symmetry on the grid, and interpolated off it."""
        stars = self.basis.stars
        (index,) = stars.find(states.k[None])
        if index >= 0:
            p = stars.star_k[index]
            op = stars.operation(index)
            overlap_mn = self.basis.states_p[p].moved(op, states.k).overlap(states)
            shift_mm = self.shift_pnn[p].conj() if op.antiunitary else self.shift_pnn[p]
            return self.basis.symmetrized(states, overlap_mn.conj().T @ shift_mm @ overlap_mn)

        return self.basis.symmetrized(states, self._interpolation(states)[0].shift_nn)

    @cached_property
    def _interpolation(self) -> Interpolation:
        """The interpolation of Δ. Weight that leaves the window gets the shift of higher bands."""
        known_p = list(map(Corrected, self.basis.states_p, self.shift_pnn))
        long_range = None if self.rule is None else self._long_range
        return Interpolation(known_p, self.basis.sampling, long_range, self.above)

    def _long_range(self, states: States, shift_nn: Array) -> Array:
        """X between mean-field states, with k·p theory for the eigenstates of ε + Δ."""
        assert self.rule is not None
        mean_field = self.basis.mean_field
        if self.mixing is Mixing.NONE:
            shift_nn = np.zeros_like(shift_nn)
        energy_m, mix_nm = self.basis.eigenvectors(states, shift_nn)
        filled = mean_field.filling.bands - self.window.start
        distance_m = np.maximum(energy_m - energy_m[filled], energy_m[filled - 1] - energy_m)
        share_m = np.sin(np.pi / 2 * np.interp(distance_m, _TURNING, (1, 0))) ** 2
        near_m = np.flatnonzero(share_m)
        near = states.mixed(mix_nm[:, near_m], energy_m[near_m])

        moved = Moved(near.energy_n, states.energy_n @ np.square(abs(mix_nm[:, near_m])))
        velocity_cmm = mean_field.velocity(near, near) * moved.growth(moved, self.mixing)
        velocity_cmm *= np.outer(share_m[near_m], share_m[near_m])
        around = KDotP(near, velocity_cmm, filled - int(near_m[0]))
        delta_jc = self.rule.point_ki @ mean_field.crystal.reciprocal
        sum_mm = np.diag(self.rule.weight_k.sum() * (np.arange(len(states)) < filled) + 0j)
        sum_mm[np.ix_(near_m, near_m)] = around.projectors(delta_jc, self.rule.weight_k)
        return -mix_nm @ sum_mm @ mix_nm.conj().T
