"""The bands next to the gap at any k-points, solved when they are first asked for."""

from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.bse.sources import SortedLevels
from gwase.crystal.kpoints import fold, orbit_keys
from gwase.crystal.states import States
from gwase.crystal.symmetry import Symmetry
from gwase.electrons.atlas import Atlas
from gwase.electrons.held_states import HeldStates
from gwase.electrons.occupations import Occupations
from gwase.electrons.protocol import Correct, MeanField
from gwase.parallel.team import Team


class EdgeSource:
    """Implements Source for an insulator, at the points that `gaps` has seen."""

    def __init__(
        self,
        mean_field: MeanField,
        occupations: Occupations,
        dtype: Any,
        atlas: Atlas,
        group: Symmetry,
        correct: Correct,
        kept: range,
        team: Team,
    ) -> None:
        """`kept` are the bands that transitions may use."""
        self.mean_field = mean_field
        self.occupations = occupations
        self.dtype = dtype
        self.kept = kept
        self._atlas = atlas
        self._group = group
        self._correct = correct
        self._team = team
        self._known: dict[int, tuple[SortedLevels, HeldStates, Array]] = {}

    def gaps(self, point_ki: Array, momentum: Array) -> Array:
        """From the highest filled band at each k to the lowest empty one at k + Q. Collective."""
        both_ki = np.vstack([point_ki, point_ki + momentum])
        key_k, op_k = orbit_keys(both_ki, self._group)
        new = {key: k for k, key in enumerate(key_k.tolist()) if key not in self._known}
        chosen_k = list(new.values())
        image_ki = np.einsum("kij,kj->ki", self._group.matrices[op_k[chosen_k]], both_ki[chosen_k])
        with self._team.stage("fine states"):
            for key, (states, reference_n, lost_n) in zip(
                new, self._atlas.map(self._corrected, fold(image_ki))
            ):
                f_n = (states.band_n < self.occupations.filling.bands).astype(float)
                levels = SortedLevels(states.band_n, states.energy_n, f_n, reference_n)
                self._known[key] = levels, HeldStates(states, self._team.kept), lost_n
        edge = self.occupations.filling.bands - self.kept.start
        energy_kn = np.array([self._known[key][0].energy_n for key in key_k.tolist()])
        return energy_kn[len(point_ki) :, edge] - energy_kn[: len(point_ki), edge - 1]

    def levels(self, k: Array) -> SortedLevels:
        return self._known[orbit_keys(k[None], self._group)[0][0]][0]

    def lost(self, k: Array) -> Array:
        """The weight of each kept band that the interpolation of its correction misses."""
        return self._known[orbit_keys(k[None], self._group)[0][0]][2]

    def states(self, k: Array, band_n: Array) -> States:
        (key,), (op,) = orbit_keys(k[None], self._group)
        states = self._known[key][1].get()[band_n - self.kept.start]
        return states.moved(self._group.operations[op].inverse, k)

    def _corrected(self, states: States) -> tuple[States, Array, Array]:
        kept = slice(self.kept.start - states.band_n[0], self.kept.stop - states.band_n[0])
        corrected, lost_n = self._correct(states)
        return corrected[kept].astype(self.dtype), states.energy_n[kept], lost_n[kept]
