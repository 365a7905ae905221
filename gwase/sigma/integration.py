"""What the sum over the q-grid misses of Σ, in a crystal with a gap.

The parts that vary fast with q come from bands that lie far below the plasmon. So they have the
static form, with the projector P on the filled bands:

    Σ = -∫ W P(k - q) + ∫ (W - v)/2.

That is summed better than the grid can, and the grid's own sum of it is taken away. Only that
difference counts, so a smooth model of the diagonal of W is enough.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.coulomb.bulk import Bulk
from gwase.coulomb.near_zero import near_zero
from gwase.crystal.zone.interleaving import Interleaving
from gwase.crystal.zone.kpoints import KPointSet, Stars
from gwase.dft.local_potential import LocalPotential
from gwase.electrons.bands import Bands
from gwase.electrons.interpolation.k_dot_p import KDotP
from gwase.parallel.team import Team
from gwase.screening.w.interaction import ScreenedInteraction
from gwase.sigma.exchange import exchange_sums
from gwase.sigma.wedge import OuterStates

# The interaction fades out toward this cutoff, so that no G-vector enters with a jump.
_CUTOFF = 150 / Hartree


class GridIntegration:
    """The integral over q of the static Σ, less its sum over the grid. It is a `StaticTerm`.

    `filled_between(k)` gives the filled bands at k - q for the q of the `copies`, and k = None
    stands for all points of the grid. Unless the mean field `has_hamiltonian`, it is not known how
    the states change within a cell, and they are taken as constant. Collective.
    """

    def __init__(
        self,
        interaction: ScreenedInteraction,
        copies: Interleaving | None,
        filled_between: Callable[[Array | None], Bands],
        has_hamiltonian: bool,
        team: Team,
    ) -> None:
        self.interaction = interaction
        self.copies = copies
        self.filled_between = filled_between
        self.has_hamiltonian = has_hamiltonian
        self.team = team
        self.head = interaction.head()
        self._sampling = interaction.sampling
        self._wings = None if interaction.mean_head is None else interaction.wings()

    def __call__(self, targets: list[OuterStates], bands: Bands) -> list[Array]:
        first = targets[0].states.k
        k = None if self._sampling.closed_stars.find(first[None])[0] >= 0 else first
        change_k = self.team.map(lambda target: self._exchange_near_zero(target, bands), targets)
        if self._wings is not None:
            wings = LocalPotential(self._wings, self._sampling.crystal, bands.mean_field.cutoff)
            wing_k = self.team.map(partial(self._of_wings, wings, bands), targets)
            change_k = [change + wing for change, wing in zip(change_k, wing_k)]
        hole = self._hole_near_zero()
        if self.copies is not None:
            share = 1 - self.copies.own_share
            # On one box, so that what it aliases cancels. On two, that moved O 2p by 0.3 eV.
            between = replace(self.filled_between(k), reach=bands.reach)
            finer = (share, between, self.copies.transfers)
            coarse = (-share, bands, self.interaction.screening.stars)
            for weight, inner, transfers in (finer, coarse):
                sums = exchange_sums(targets, inner, transfers, self._screened, _CUTOFF, self.team)
                change_k = [change + weight * part for change, part in zip(change_k, sums)]
                hole += weight * self._hole(transfers)
        return [x + hole * (np.eye(len(x)) if x.ndim == 2 else 1) for x in change_k]

    @cached_property
    def _rule(self) -> KPointSet:
        return near_zero(self._sampling, self.copies)

    def _inverse(self, vector_Gi: Array) -> Array:
        """The model's diagonal of ε⁻¹, at fractional q + G ≠ 0."""
        return self.interaction.model(vector_Gi @ self._sampling.crystal.reciprocal)

    def _bare(self, vector_Gi: Array) -> Array:
        """v/V, which fades out toward the cutoff, and is zero at q + G = 0."""
        crystal = self._sampling.crystal
        share_G = np.square(vector_Gi @ crystal.reciprocal).sum(axis=1) / (2 * _CUTOFF)
        return Bulk(crystal)(vector_Gi) / crystal.volume * (1 - share_G**2) ** 2

    def _screened(self, vector_Gi: Array) -> Array:
        """The model's diagonal of W/V, which fades out like `_bare` and is zero at q + G = 0."""
        value_G = self._bare(vector_Gi)
        value_G[value_G > 0] *= self._inverse(vector_Gi[value_G > 0])
        return value_G

    def _hole(self, transfers: Stars) -> float:
        """The Coulomb hole of the model on these q-points, Σ_q w_q Σ_G (W - v)/2."""
        crystal = self._sampling.crystal
        spheres = (crystal.sphere(q, _CUTOFF) + q for q in transfers.irreducible_pi)
        trace_q = [(self._screened(x_Gi) - self._bare(x_Gi)).sum() for x_Gi in spheres]
        return float(transfers.weight_p @ trace_q) / 2

    def _hole_near_zero(self) -> float:
        """The integral of the head of (W - v)/2, less its sum with the term at q = 0."""
        rule = self._rule
        at_zero = self.head - self.interaction.bare_head()
        integral = rule.weight_k @ (self._inverse(rule.point_ki) - 1)
        return float(integral - at_zero / len(self._sampling)) / 2

    def _exchange_near_zero(self, target: OuterStates, bands: Bands) -> Array:
        """The integral of the head of -W P(k - q), less its sum, with P from k·p theory.

        Near a small gap P changes within a fraction of a cell, and so does ε⁻¹.
        """
        states = target.states
        if not self.has_hamiltonian:
            integral = self._rule.weight_k @ self._inverse(self._rule.point_ki)
            f_n = states.band_n < bands.occupations.filling.bands
            return target.of_matrix(np.diag((self.head / len(self._sampling) - integral) * f_n))
        stars = bands.stars
        (index,) = stars.find(states.k[None])
        around = KDotP.of(bands, stars.star_k[index])
        rule = self._rule.reduced(self._sampling.transfers.symmetry.little_group(around.states.k))
        delta_jc = rule.point_ki @ self._sampling.crystal.reciprocal

        sum_mm = self.head / len(self._sampling) * np.diag(around.occupation_n + 0j)
        sum_mm -= around.projectors(-delta_jc, rule.weight_k * self._inverse(rule.point_ki))

        to_k = stars.operation(index)
        overlap_nm = states.overlap(around.states.moved(to_k, states.k))
        sum_nn = overlap_nm @ (sum_mm.conj() if to_k.antiunitary else sum_mm) @ overlap_nm.conj().T
        return target.of_matrix(sum_nn)

    def _of_wings(self, wings: LocalPotential, bands: Bands, target: OuterStates) -> Array:
        """The static δΣ = (uP + Pu - u)/N_k from the wings δW = -u(r) - u(r') at q = 0."""
        states = target.states
        f_n = states.band_n < bands.occupations.filling.bands
        potential_nn = wings.expectation(states.miller_Gi, states.coeff_Gsn)
        return target.of_matrix(potential_nn * (f_n[:, None] - 1.0 + f_n) / len(self._sampling))
