"""The bands around one k-point, from those at the point itself."""

from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import lowest_weights
from gwase.crystal.states import States
from gwase.electrons.bands import Bands
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.parallel.team import Team

_AT_ONCE = 16  # points, whose matrices are held together


@dataclass(frozen=True, eq=False)
class KDotP:
    """The k·p model H(k + δ) = ε + δ·∂H/∂k between the low bands of k.

    Luttinger and Kohn, Phys. Rev. 97, 869.

    The term δ²/2 moves all bands alike, and is left out. The gap is treated to all orders in δ,
    however small it is. The bands beyond the low ones would only add a little curvature.
    """

    states: States
    velocity_cnm: Array
    filled: int
    shift_n: Array | float = 0.0  # of the levels alone, which leaves the states as they are

    @classmethod
    def of(cls, bands: Bands, p: int) -> "KDotP":
        """The model at the irreducible point p, of the low bands wholly within the sums."""
        low = bands.orbitals.low(p)
        states = low[np.flatnonzero(bands.share_pn[p][low.band_n] == 1)]
        return cls.between(states, bands.mean_field)

    @classmethod
    def solved(cls, mean_field: MeanField, k: Array, count: int, team: Team) -> "KDotP":
        """The model at any k, for which the lowest `count` states are computed."""
        return cls.between(mean_field.states(k, count, team), mean_field)

    @classmethod
    def between(cls, states: States, mean_field: MeanField) -> "KDotP":
        """The model in the basis of these states, which are the lowest of their k-point."""
        plain, field = mean_field.unshifted(states)
        shift_n = states.energy_n - plain.energy_n
        return cls(plain, field.velocity(plain, plain), field.filling.bands, shift_n)

    @property
    def opening_nm(self) -> Array:
        """What `shift_n` adds to the energy of each transition from n to m."""
        shift_n = np.broadcast_to(self.shift_n, len(self.states))
        return shift_n - shift_n[:, None]

    def without_waves(self) -> "KDotP":
        """The model without the coefficients of its states, small enough to keep for many k."""
        states = self.states
        bare = replace(
            states, miller_Gi=states.miller_Gi[:0].copy(), coeff_Gsn=states.coeff_Gsn[:0].copy()
        )
        return replace(self, states=bare)

    @property
    def occupation_n(self) -> Array:
        return lowest_weights(self.states.energy_n, self.filled)

    @property
    def gap(self) -> float:
        """The direct gap at k itself, without `shift_n`."""
        return float(self.states.energy_n[self.filled] - self.states.energy_n[self.filled - 1])

    def __call__(self, delta_jc: Array) -> tuple[Array, Array]:
        """The levels [j, n] at each k + δ, for Cartesian δ, and their eigenvectors as columns."""
        return np.linalg.eigh(self._hamiltonian(delta_jc))

    def levels(self, delta_jc: Array) -> Array:
        """The same levels without their eigenvectors, which is cheaper."""
        return np.linalg.eigvalsh(self._hamiltonian(delta_jc))

    def _hamiltonian(self, delta_jc: Array) -> Array:
        return np.diag(self.states.energy_n) + np.tensordot(delta_jc, self.velocity_cnm, 1)

    def projectors(self, delta_jc: Array, weight_j: Array) -> Array:
        """Σ_j w_j ⟨u_n|P(k + δ_j)|u_m⟩, for the projector P on the filled bands."""
        sum_nm = np.zeros(self.velocity_cnm.shape[1:], complex)
        for start in range(0, len(weight_j), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            filled_jnv = self(delta_jc[part])[1][:, :, : self.filled]
            sum_nm += np.tensordot(weight_j[part], filled_jnv @ filled_jnv.conj().swapaxes(1, 2), 1)
        return sum_nm
