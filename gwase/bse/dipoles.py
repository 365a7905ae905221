"""How the transitions couple to light."""

from enum import StrEnum

import numpy as np

from gwase.arrays import Array
from gwase.bse.window import Window
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.parallel.team import Team


class Velocity(StrEnum):
    COMMUTATOR = "commutator"  # ∂H/∂k
    MOMENTUM = "momentum"  # k + G, without the non-local and spin-orbit terms


def dipoles(window: Window, velocity: Velocity, team: Team) -> Array:
    """⟨c|r|v⟩ = -i ⟨c|∂H/∂k|v⟩ / (ε_c - ε_v) as [t, Cartesian axis], with mean-field energies.

    Where GW reverses the order of a pair, that denominator means nothing, and its own is used.
    """
    mean_field = window.mean_field

    def one(p: int) -> Array:
        v, c = window.irreducible(p)
        gap_cv = c.energy_n[:, None] - v.energy_n
        gap_cv = np.where(gap_cv > SAME_LEVEL, gap_cv, window.energy_pcv[p])
        if velocity is Velocity.COMMUTATOR:
            velocity_acv = mean_field.velocity(c, v)
        else:
            velocity_acv = c.momentum(v, mean_field.crystal.reciprocal)
        return np.moveaxis(velocity_acv / np.where(gap_cv > SAME_LEVEL, gap_cv, np.inf), 0, 2)

    found_pcva = team.map(one, range(len(window.stars)), "dipoles")
    unfolded_kcva = []
    for k, p in enumerate(window.stars.star_k):
        op = window.stars.operation(k)
        unfolded_kcva.append(
            (found_pcva[p].conj() if op.antiunitary else found_pcva[p]) @ op.cartesian.T
        )
    return -1j * window.collect(np.array(unfolded_kcva))
