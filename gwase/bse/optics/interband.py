"""All interband transitions on a coarse grid, without their interaction.

They say which bands a spectrum needs up to some photon energy, and what the others add to ε₁:

    Δε_ab(ω) = 4π/V Σ_k w_k Σ_(v,c outside) (f_v - f_c) Re[r_a conj(r_b)] 2E / (E² - ω²),

with r = ⟨c|r|v⟩, and twice that for scalar states. Those transitions lie far above the axis and are
smooth in k, so one pole stands for them all.
"""

from dataclasses import dataclass, replace

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse.transitions.sources import WEAKEST_TRANSITION
from gwase.crystal.multiplets import SAME_LEVEL, whole_multiplets
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Magnetism
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.electrons.occupations import Occupations
from gwase.parallel.team import Team

_TOP_OF_THE_AXIS = 2 / Hartree  # the stretch of energies in which a window loses the most
_MOST_LOST = 0.05  # of the absorption there
_LOWEST_POLE = 1.3  # times the highest photon energy, so that the pole makes no peak


@dataclass(frozen=True, eq=False)
class Background:
    """What the bands outside a window add to ε, as one pole: Δε(ω) = static / (1 - ω²/pole²)."""

    static_cc: Array
    pole: float


@dataclass(frozen=True, eq=False)
class Interband:
    """Transitions t from the `depth_t`-th band below the Fermi level to the `height_t`-th above it.

    Both count from 1, within a spin channel. `strength_tcc` is all of Δε but its last factor.
    """

    energy_t: Array
    depth_t: Array
    height_t: Array
    strength_tcc: Array

    @classmethod
    def at(
        cls,
        mean_field: MeanField,
        occupations: Occupations,
        point_2i: Array,
        count: int,
        team: Team,
    ) -> "Interband":
        """Return the transitions from the filled bands of one point to `count` bands of a second.

        If the points differ, ⟨c|exp(iQ·r)|v⟩/|Q| along their difference Q takes the place of r.
        """
        filling = occupations.filling
        split = mean_field.symmetry.magnetism is Magnetism.COLLINEAR
        momentum_c = (point_2i[1] - point_2i[0]) @ mean_field.crystal.reciprocal
        lower = states = _lowest(mean_field, point_2i[1], count, team)
        if momentum_c.any():
            lower = _lowest(mean_field, point_2i[0], min(count, 2 * filling.bands + 4), team)
        f_v, f_n = (occupations.in_order(x.energy_n, 0) for x in (lower, states))
        holes = lower[np.flatnonzero(f_v > WEAKEST_TRANSITION)]
        gap_nv = states.energy_n[:, None] - holes.energy_n
        weight_nv = f_v[holes.band_n] - f_n[:, None]
        n_t, v_t = np.nonzero((weight_nv > WEAKEST_TRANSITION) & (gap_nv > SAME_LEVEL))
        if momentum_c.any():
            dipole_ta = np.outer(
                states.overlap(holes)[n_t, v_t], momentum_c / (momentum_c @ momentum_c)
            )
        else:
            dipole_ta = (mean_field.velocity(states, holes)[:, n_t, v_t] / gap_nv[n_t, v_t]).T
        scale_t = 4 * np.pi * filling.capacity / mean_field.crystal.volume * weight_nv[n_t, v_t]
        square_tcc = (dipole_ta[:, :, None] * dipole_ta[:, None].conj()).real
        return cls(
            energy_t=gap_nv[n_t, v_t],
            depth_t=_ranks(lower, f_v, split)[0, v_t],
            height_t=_ranks(states, f_n, split)[1, n_t],
            strength_tcc=scale_t[:, None, None] * square_tcc,
        )

    @classmethod
    def summed(cls, found_p: list["Interband"], weight_p: Array) -> "Interband":
        """Join the transitions of several k-points, each with the weight of its point."""
        weighted = [replace(x, strength_tcc=w * x.strength_tcc) for x, w in zip(found_p, weight_p)]
        return cls(*map(np.concatenate, zip(*(vars(x).values() for x in weighted))))

    def window(self, reach: float, step: int) -> tuple[int, int]:
        """The fewest valence and conduction bands that hold the transitions below `reach`.

        The outermost are given up, `step` at a time, while they take little of the absorption.
        """
        strength_t = np.trace(self.strength_tcc, axis1=1, axis2=2) * (self.energy_t < reach)
        at_the_top = strength_t[self.energy_t > reach - _TOP_OF_THE_AXIS].sum()
        rank_2t = np.array([self.depth_t, self.height_t])

        def lost(count_2: Array) -> float:
            return float(strength_t[(rank_2t > count_2[:, None]).any(axis=0)].sum())

        count_2 = step * -(-rank_2t[:, strength_t > 0].max(axis=1, initial=1) // step)
        while True:
            narrower = [x_2 for x_2 in count_2 - step * np.eye(2, dtype=int) if x_2.min() > 0]
            best_2 = min(narrower, key=lost, default=None)
            if best_2 is None or lost(best_2) > _MOST_LOST * at_the_top:
                return int(count_2[0]), int(count_2[1])
            count_2 = best_2

    def outside(self, valence: int, conduction: int, opening: float, top: float) -> Background:
        """Return what the transitions outside a window add to ε, for photon energies up to `top`.

        GW raises all transitions by `opening`.
        """
        outside_t = (self.depth_t > valence) | (self.height_t > conduction)
        energy_t = np.maximum(self.energy_t + opening, self.energy_t / 2)[outside_t]
        static_tcc = 2 * self.strength_tcc[outside_t] / energy_t[:, None, None]
        static_t = np.trace(static_tcc, axis1=1, axis2=2)
        curvature = static_t @ np.maximum(energy_t, _LOWEST_POLE * top) ** -2
        pole = np.sqrt(static_t.sum() / curvature) if curvature else _LOWEST_POLE * top + 1
        return Background(static_tcc.sum(axis=0), float(pole))


def _lowest(mean_field: MeanField, k: Array, count: int, team: Team) -> States:
    """Return the lowest `count` bands, precise only up to the first empty one."""
    solved = mean_field.solve(k, count, min(count, mean_field.filling.bands + 1), team)
    return States.joined(list(solved.blocks(whole_multiplets(solved.energy_n, 0, count)[1])))


def _ranks(states: States, f_n: Array, split: bool) -> Array:
    """Return how many bands below (row 0) and above (row 1) the Fermi level each band lies.

    The members of a multiplet count one by one, as they do in most of the cell of their point.
    """
    channel_n = states.channel_n if split else np.zeros(len(states), int)
    rank_2n = np.zeros((2, len(states)), int)
    for channel in (0, 1):
        own_n = np.flatnonzero(channel_n == channel)
        height_n = np.arange(len(own_n)) + 1 - np.count_nonzero(f_n[own_n] > 0.5)
        rank_2n[:, own_n] = 1 - height_n, height_n
    return rank_2n
