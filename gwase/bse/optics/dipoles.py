"""How the transitions couple to light."""

from enum import StrEnum

import numpy as np

from gwase.arrays import Array
from gwase.bse.transitions.window import VALENCE, TransitionWindow
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.crystal.zone.subdivision import nearest_steps
from gwase.parallel.team import Team


class Velocity(StrEnum):
    """The operator that stands for the velocity. The values are those of the keyword `dipoles`."""

    COMMUTATOR = "commutator"  # ∂H/∂k
    MOMENTUM = "momentum"  # k + G, without the non-local and spin-orbit terms


def dipoles(window: TransitionWindow, velocity: Velocity, team: Team) -> Array:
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

    return _unfolded(window, team.map(one, range(len(window.stars)), "dipoles"))


def turning_dipoles(window: TransitionWindow, team: Team) -> Array:
    """⟨c|r|v⟩ = i ⟨u_c|∂u_v/∂k⟩, from the filled states at the neighbours of each point.

    It holds for any states, and so for quasiparticles, whose valence and conduction states mix over
    a length in k that their own gap sets. The source of the window must know those neighbours.
    """
    source = window.sources[VALENCE]
    step_ji = nearest_steps(window.sampling)
    gradient_aj = np.linalg.pinv(step_ji @ window.sampling.crystal.reciprocal)

    def one(p: int) -> Array:
        v, c = window.irreducible(p)
        turned_jcv = []
        for k in v.k + step_ji:
            levels = source.levels(k)
            filled = source.states(k, levels.band_n[levels.occupation_n > 0])
            turned_jcv.append(c.overlap(filled) @ filled.overlap(v))
        return -np.einsum("aj,jcv->cva", gradient_aj, np.array(turned_jcv))

    return _unfolded(window, team.map(one, range(len(window.stars)), "dipoles"))


def longitudinal_dipoles(window: TransitionWindow, team: Team) -> Array:
    """⟨c, k + Q|exp(iQ·r)|v, k⟩/(i|Q|) along Q, which goes to that part of ⟨c|r|v⟩ as Q → 0."""

    def one(k: int) -> Array:
        v, c = window.states(k)
        return c.overlap(v)

    vector_c = window.momentum @ window.sampling.crystal.reciprocal
    pair_kcv = np.array(team.map(one, range(len(window.point_ki)), "dipoles"), complex)
    return -1j * window.collect(pair_kcv[..., None]) * vector_c / (vector_c @ vector_c)


def _unfolded(window: TransitionWindow, found_pcva: list[Array]) -> Array:
    """Return ⟨c|r|v⟩ of all transitions, from i⟨c|r|v⟩ at the irreducible points."""
    unfolded_kcva = []
    for k, p in enumerate(window.stars.star_k):
        op = window.stars.operation(k)
        unfolded_kcva.append(
            (found_pcva[p].conj() if op.antiunitary else found_pcva[p]) @ op.cartesian.T
        )
    return -1j * window.collect(np.array(unfolded_kcva))
