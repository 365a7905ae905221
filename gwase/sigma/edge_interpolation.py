"""Quasiparticle corrections near a band edge, for steps in k far below those of the GW grid.

Across a small gap the filled states turn within a fraction of a cell. The long-range screened
exchange does not turn with them, since it is a mean over the k - q nearby:

    Σ(k) = -Z ∫ dq/V_BZ g(q) W(q) P(k - q) + a rest that is smooth on the grid.

That integral takes the place of the term with q = 0 in `interpolation.py`, with k·p theory for P.
Diagonalising ε + Σ - V_xc then gives the masses that belong to the quasiparticle gap.
"""

from gwase.arrays import Array
from gwase.crystal.kpoints import KPointSet
from gwase.crystal.multiplets import whole_multiplets
from gwase.crystal.sampling import Sampling
from gwase.crystal.states import States
from gwase.electrons.k_dot_p import KDotP
from gwase.electrons.occupations import Occupations
from gwase.electrons.protocol import MeanField
from gwase.sigma.interpolation import Corrected, Interpolation
from gwase.sigma.transport import nearest_isometry


class EdgeInterpolation(Interpolation):
    """For these `bands`. The weights of the `rule` are those of the integral, with Z g W."""

    def __init__(
        self,
        known_p: list[Corrected],
        sampling: Sampling,
        occupations: Occupations,
        mean_field: MeanField,
        bands: range,
        rule: KPointSet,
    ) -> None:
        self._mean_field = mean_field
        self._bands = bands
        self._rule = rule
        super().__init__(known_p, sampling, occupations, float(rule.weight_k.sum()))

    def mixed(self, states: States) -> tuple[States, Array]:
        """The eigenstates of ε plus the correction, and the weight that the known bands miss."""
        corrected, lost_n = self(states)
        # Rounding errors without the symmetry of k would mix levels that lie close together.
        group = self._sampling.group.little_group(states.k)
        shift_nn = states.symmetrized(corrected.shift_nn, group)
        return Corrected(states, shift_nn).mixed_states(), lost_n

    def _normalized(self, overlap_mn: Array, norm_n: Array) -> Array:
        return nearest_isometry(overlap_mn)

    def _singular_part(self, states: States) -> Array:
        part_nn = super()._singular_part(states).astype(complex)
        first = int(states.band_n[0])
        near = slice(
            *whole_multiplets(states.energy_n, self._bands.start - first, self._bands.stop - first)
        )
        inner = states[near]
        filled = self._occupations.filling.bands - int(inner.band_n[0])
        around = KDotP(inner, self._mean_field.velocity(inner, inner), filled)
        delta_jc = self._rule.point_ki @ self._sampling.crystal.reciprocal
        part_nn[near, near] = around.projectors(delta_jc, self._rule.weight_k)
        return part_nn
