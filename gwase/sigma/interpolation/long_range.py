"""The long-range screened exchange, which is the part of Σ that is not smooth in k:

    X(k) = -Z ∫ dq/V_BZ g(q) W(q) P(k - q),

with the projector P on the filled states and the cutoff g of `coulomb/near_zero.py`. Across a small
gap the filled states turn within a fraction of a cell of the grid. X does not turn with them, since
it is a mean over the k - q nearby, and that gives the masses that belong to the quasiparticle gap.
"""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import whole_multiplets
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import KPointSet
from gwase.electrons.interpolation.k_dot_p import KDotP
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.electrons.occupations import Occupations
from gwase.sigma.interpolation.overlaps import LongRange
from gwase.sigma.on_site import OnSite


def in_place(occupations: Occupations, jump: float) -> LongRange:
    """X with P(k) for P(k - q), which serves wherever the steps in k are those of a grid.

    The `jump` Z W̄ is then the step that the term with q = 0 makes between empty and filled bands.
    """
    return lambda x, _: np.diag(-jump * occupations.in_order(x.energy_n, x.band_n[0]))


def around_an_edge(
    occupations: Occupations, mean_field: MeanField, bands: range, rule: KPointSet
) -> LongRange:
    """X with P(k - q) from k·p theory for these `bands`, and as in `in_place` for the others.

    The weights of the `rule` include Z g W.
    """
    of_the_others = in_place(occupations, float(rule.weight_k.sum()))

    def exchange(states: States, shift_nn: Array) -> Array:
        exchange_nn = of_the_others(states, shift_nn).astype(complex)
        first = int(states.band_n[0])
        near = slice(*whole_multiplets(states.energy_n, bands.start - first, bands.stop - first))
        inner = states[near]
        filled = occupations.filling.bands - int(inner.band_n[0])
        around = KDotP(inner, mean_field.velocity(inner, inner), filled)
        delta_kc = rule.point_ki @ mean_field.crystal.reciprocal
        exchange_nn[near, near] = -around.projectors(delta_kc, rule.weight_k)
        return exchange_nn

    return exchange


def with_on_site(long_range: LongRange, on_site: OnSite, z: float) -> LongRange:
    """X plus Z times the on-site term, which is known at any k as well."""
    return lambda states, shift_nn: long_range(states, shift_nn) + z * on_site(states)
