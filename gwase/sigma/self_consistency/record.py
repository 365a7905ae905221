"""What is kept of one step of a self-consistent scheme."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.zone.kpoints import KPointSet
from gwase.electrons.occupations import Occupations
from gwase.sigma.levels import Levels
from gwase.sigma.self_consistency.basis import FixedBasis

# Levels this near to the gap must meet the tolerance. Further ones can decay, and Σ is rough there.
NEAR = 2 / Hartree


def from_the_gap(energy_x: Array, occupations: Occupations) -> Array:
    """The distance of levels from the band edges, or from a metal's Fermi level."""
    if occupations.metal:
        return abs(energy_x - occupations.filling.fermi)
    edges = occupations.edges
    return np.maximum(np.maximum(edges.top - energy_x, energy_x - edges.bottom), 0)


@dataclass(frozen=True, eq=False)
class StepRecord:
    """The output of one step, and the input of the next.

    Axis x runs over the matrices of Σ - V_xc at all points.
    """

    output_x: Array
    fixed_x: Array  # a part of it that all steps share, if there is one; kept by the first alone
    next_x: Array  # the input of the next step
    change_G: Array  # of the density, for that input
    rule_j4: Array  # the points and weights of the long-range exchange; none in a metal
    terms: Levels  # of all points in a row
    energy_pn: Array  # the levels for that input
    miss_pn: Array  # those of the output, less those that went in
    near_pn: Array  # whether each level is near enough to the gap to count in the residual

    @classmethod
    def of(
        cls,
        output_x: Array,
        fixed_x: Array,
        next_x: Array,
        change_G: Array,
        rule: KPointSet | None,
        levels_p: list[Levels],
        before_pn: Array,
        output_pn: Array,
        after_pn: Array,
        occupations: Occupations,
    ) -> "StepRecord":
        """Record a step.

        `before_pn` are the levels that went into it, `output_pn` those of its output, and
        `after_pn` those of the mixed input of the next step.
        """
        distance_pn = from_the_gap(after_pn, occupations)
        return cls(
            output_x=output_x,
            fixed_x=fixed_x,
            next_x=next_x,
            change_G=change_G,
            rule_j4=np.column_stack([rule.point_ki, rule.weight_k])
            if rule is not None
            else np.zeros((0, 4)),
            terms=Levels.combined(np.concatenate, levels_p),
            energy_pn=after_pn,
            miss_pn=output_pn - before_pn,
            near_pn=distance_pn < distance_pn.min() + NEAR,
        )

    @property
    def rule(self) -> KPointSet | None:
        """The quadrature of the long-range exchange, or None in a metal."""
        return KPointSet(self.rule_j4[:, :3], self.rule_j4[:, 3]) if len(self.rule_j4) else None

    @property
    def residual(self) -> float:
        """The most by which Σ would move a level near the gap."""
        return float(abs(self.miss_pn[self.near_pn]).max())

    def levels(self, basis: FixedBasis) -> list[Levels]:
        """Split `terms` into the levels of each irreducible point."""
        ends = np.cumsum([0, *(len(states) for states in basis.states_p)])
        return [self.terms[start:stop] for start, stop in pairwise(ends)]
