"""The light that the transitions of one valley absorb."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.bse.transitions.window import TransitionWindow
from gwase.crystal.symmetry.operations import Magnetism
from gwase.crystal.zone.first_zone import valley_shares
from gwase.errors import GwaseError


@dataclass(frozen=True, eq=False)
class Valley:
    """A fractional point, with the half of the zone that is nearer to it than to its negative."""

    k: Array

    def shares(self, window: TransitionWindow) -> Array:
        """Return the valley's share of the oscillator strength of each transition."""
        crystal = window.sampling.crystal
        if np.allclose(2 * self.k, np.rint(2 * self.k), atol=1e-3):
            raise GwaseError(
                "This valley is its own negative, so it has no partner to be told from. Name one "
                "like (1/3, 1/3, 0)."
            )
        share_k = valley_shares(
            window.point_ki @ crystal.reciprocal,
            self.k @ crystal.reciprocal,
            crystal.reciprocal[crystal.periodic_i],
        )
        return share_k[window.point_t]

    def starts(self, window: TransitionWindow, dipole_ta: Array, unit_c: Array) -> list[Array]:
        """Return the start vectors of the recursions whose spectra add up to the valley's.

        They are a and b with u = a + ib for this valley's dipoles u, and time reversal leaves both
        alone. It turns u into the other valley's dipoles for the opposite helicity. Between such
        vectors the Hamiltonian is real, so the spectrum of u is the sum of those of a and b. A
        magnet has u alone.
        """
        magnetic = window.mean_field.symmetry.magnetism is not Magnetism.NONE
        if window.sampling.own_group.time_reversal is None and not magnetic:
            raise GwaseError("A valley needs a grid that holds -k with k. Leave out its shift.")
        share_t = self.shares(window)
        own_t = np.sqrt(share_t) * (dipole_ta @ unit_c)
        if magnetic:
            return [own_t]
        reversed_t = np.sqrt(1 - share_t) * (dipole_ta @ unit_c.conj())
        return [(own_t + reversed_t) / 2, (own_t - reversed_t) / 2j]
