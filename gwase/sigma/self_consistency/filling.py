"""Which states are filled while a self-consistent scheme moves the levels."""

from dataclasses import dataclass

from gwase.arrays import Array
from gwase.dft.filling import Filling
from gwase.electrons.occupations import Edges, Occupations, Verdict, occupy
from gwase.sigma.self_consistency.basis import FixedBasis
from gwase.sigma.self_consistency.updates import Consistency


@dataclass(frozen=True, eq=False)
class Refilling:
    """The rule that gives the occupations of the levels [p, n] after they have moved.

    `start` is the verdict on the mean field, from points on the grid and off it. `ground` has the
    smearing that a metal keeps: the one that the grid gives its mean field.
    """

    basis: FixedBasis
    consistency: Consistency
    start: Occupations
    ground: Filling

    def __call__(self, energy_pn: Array) -> Occupations:
        edges = self._edges(energy_pn)
        weight_p = self.basis.stars.weight_p
        if self.start.metal and self.consistency is Consistency.EVGW0:  # as its W stays
            return Occupations(edges, Verdict.METAL, self.ground.fitted(energy_pn, weight_p))
        return occupy(energy_pn, weight_p, self.ground, edges)

    def filling(self, energy_pn: Array) -> Filling:
        return self(energy_pn).filling

    def _edges(self, energy_pn: Array) -> Edges:
        """The band edges for these levels. Edges off the grid are taken to move as those on it."""
        before = Edges.of(self.basis.energy_pn, self.ground.bands)
        after = Edges.of(energy_pn, self.ground.bands)
        return Edges(
            self.start.edges.top + after.top - before.top,
            self.start.edges.bottom + after.bottom - before.bottom,
        )
