"""The bands next to the gap at any k-points, solved when they are first asked for."""

from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.bse.transitions.sources import SortedLevels
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.kpoints import fold, orbit_keys
from gwase.electrons.held_states import HeldStates
from gwase.electrons.interpolation.shirley import ShirleyInterpolation
from gwase.electrons.mean_fields.protocol import Correct, MeanField
from gwase.electrons.occupations import Occupations
from gwase.parallel.team import Team


class EdgeSource:
    """The `Source` of an insulator's levels and states at arbitrary k-points.

    `edges` and `gaps` solve for new points. The other methods serve only points that those have
    seen, or their images.
    """

    def __init__(
        self,
        mean_field: MeanField,
        occupations: Occupations,
        dtype: Any,
        shirley: ShirleyInterpolation,
        group: Symmetry,
        correct: Correct,
        kept: range,
        team: Team,
    ) -> None:
        """`kept` are the bands that transitions may use, and `correct` makes quasiparticles."""
        self.mean_field = mean_field
        self.occupations = occupations
        self.dtype = dtype
        self.kept = kept
        self._shirley = shirley
        self._group = group
        self._correct = correct
        self._team = team
        self._known: dict[int, tuple[SortedLevels, HeldStates, Array]] = {}

    def edges(self, point_ki: Array) -> Array:
        """The highest filled and the lowest empty level, as [edge, k]. Collective."""
        return np.array([levels.edges for levels in self._solved(point_ki)]).reshape(-1, 2).T

    def gaps(self, point_ki: Array, momentum: Array, spin_change: int = 0) -> Array:
        """Return the gap from the filled bands at each k to the empty ones at k + Q. Collective.

        In a collinear magnet, only the pairs with this change of spin count.
        """
        levels_x = self._solved(np.vstack([point_ki, point_ki + momentum]))
        edge_xs2 = np.array([[x.in_channel(s).edges for s in (0, 1)] for x in levels_x])
        hole_ks2, electron_ks2 = np.split(edge_xs2, 2)
        bottom_ks = np.roll(electron_ks2[..., 1], spin_change, axis=1)
        return (bottom_ks - hole_ks2[..., 0]).min(axis=1)

    def levels(self, k: Array) -> SortedLevels:
        return self._levels(*(x[0] for x in orbit_keys(k[None], self._group)))

    def lost(self, k: Array) -> Array:
        """The weight of each kept band that the interpolation of its correction misses."""
        return self._known[orbit_keys(k[None], self._group)[0][0]][2]

    def states(self, k: Array, band_n: Array) -> States:
        (key,), (op,) = orbit_keys(k[None], self._group)
        states = self._known[key][1].get()[band_n - self.kept.start]
        return states.moved(self._group.operations[op].inverse, k)

    def _levels(self, key: int, op: int) -> SortedLevels:
        levels = self._known[key][0]
        return levels.flipped() if self._group.operations[op].flips_spins else levels

    def _solved(self, point_ki: Array) -> list[SortedLevels]:
        """The levels of these points, of which those that are new are solved first."""
        key_k, op_k = orbit_keys(point_ki, self._group)
        new = {key: k for k, key in enumerate(key_k.tolist()) if key not in self._known}
        chosen_k = list(new.values())
        image_ki = np.einsum("kij,kj->ki", self._group.matrices[op_k[chosen_k]], point_ki[chosen_k])
        with self._team.stage("fine states"):
            found = self._shirley.map(self._corrected, fold(image_ki))
        for key, (states, reference_n, lost_n) in zip(new, found):
            f_n = (states.band_n < self.occupations.filling.bands).astype(float)
            levels = SortedLevels(
                states.band_n, states.energy_n, f_n, reference_n, states.channel_n
            )
            self._known[key] = levels, HeldStates(states, self._team.kept), lost_n
        return list(map(self._levels, key_k.tolist(), op_k.tolist()))

    def _corrected(self, states: States) -> tuple[States, Array, Array]:
        kept = slice(self.kept.start - states.band_n[0], self.kept.stop - states.band_n[0])
        corrected, lost_n = self._correct(states)
        return corrected[kept].astype(self.dtype), states.energy_n[kept], lost_n[kept]
