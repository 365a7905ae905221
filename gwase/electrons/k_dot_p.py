"""The bands around one k-point, from those at the point itself."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import lowest_weights
from gwase.crystal.states import States
from gwase.electrons.bands import Bands
from gwase.electrons.protocol import MeanField
from gwase.parallel.team import Team


@dataclass(frozen=True, eq=False)
class KDotP:
    """H(k + δ) = ε + δ·∂H/∂k between the low bands of k (Luttinger and Kohn, Phys. Rev. 97, 869).

    The term δ²/2 moves all bands alike, and is left out. The gap is treated to all orders in δ,
    however small it is. The bands beyond the low ones would only add a little curvature.
    """

    states: States
    velocity_cnm: Array
    filled: int

    @classmethod
    def of(cls, bands: Bands, p: int) -> "KDotP":
        """At an irreducible point, with the low bands that are wholly within the sums."""
        low = bands.orbitals.low(p)
        states = low[np.flatnonzero(bands.share_pn[p][low.band_n] == 1)]
        return cls._between(states, bands.mean_field)

    @classmethod
    def solved(cls, mean_field: MeanField, k: Array, count: int, team: Team) -> "KDotP":
        """At any point."""
        return cls._between(mean_field.states(k, count, team), mean_field)

    @classmethod
    def _between(cls, states: States, mean_field: MeanField) -> "KDotP":
        return cls(states, mean_field.velocity(states, states), mean_field.filling.bands)

    @property
    def occupation_n(self) -> Array:
        return lowest_weights(self.states.energy_n, self.filled)

    @property
    def gap(self) -> float:
        """At the point itself."""
        return float(self.states.energy_n[self.filled] - self.states.energy_n[self.filled - 1])

    def __call__(self, delta_c: Array) -> tuple[Array, Array]:
        """The levels at k + δ, and their states as columns."""
        slope_nm = np.tensordot(delta_c, self.velocity_cnm, 1)
        return np.linalg.eigh(np.diag(self.states.energy_n) + slope_nm)

    def projector(self, delta_c: Array) -> Array:
        """⟨u_n|P(k + δ)|u_m⟩ for the projector P on the filled bands."""
        filled_nv = self(delta_c)[1][:, : self.filled]
        return filled_nv @ filled_nv.conj().T
