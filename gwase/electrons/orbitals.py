"""The states of a set of k-points: irreducible ones only, shared out over the ranks."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.crystal.states import States, lowest_weights
from gwase.electrons.protocol import MeanField
from gwase.errors import GwaseError
from gwase.parallel.array_store import ArrayStore
from gwase.parallel.layout import Layout
from gwase.parallel.team import Team
from gwase.storage.checkpoint import NOWHERE, Checkpoint

_LOW_EMPTY = 8  # empty bands per spin that every rank holds, for the bands near the gap


class Library:
    """Every rank holds the few `low` bands of each irreducible point p, and its own `part` of all bands."""

    def __init__(
        self,
        mean_field: MeanField,
        stars: Stars,
        count: int,
        dtype: Any,
        team: Team,
        checkpoint: Checkpoint = NOWHERE,
        whole: bool = False,
    ) -> None:
        """With `whole`, all `count` bands are low ones."""
        self.mean_field, self.stars, self.count, self.dtype = mean_field, stars, count, dtype
        self._whole, self._team, self._checkpoint = whole, team, checkpoint
        waves = mean_field.crystal.sphere_size(mean_field.cutoff) * mean_field.spinors
        each = waves * count * np.dtype(dtype).itemsize
        self.layout = Layout.choose(team.comm.size, count, len(stars) ** 2, each * len(stars), team.kept.size / 2)
        self._store = ArrayStore(team.kept)
        self._frames: dict[tuple[str, int], States] = {}
        self.energy_pn: list[Array] = [np.zeros(0)] * len(stars)
        step = team.workers * max(1, int(team.scratch / (3 * each)))
        with team.log.progress("states", len(stars)) as self._advance:
            for start in range(0, len(stars), step):
                self._fill(range(start, min(start + step, len(stars))))
        self.occupation_pn = [mean_field.filling.occupation(energy_n) for energy_n in self.energy_pn]
        self.weight_pn = [lowest_weights(energy_n, count) for energy_n in self.energy_pn]

    def truncated(self, count: int, below: int = 0) -> "Library":
        """The same states with only the bands from `below` up to `count` in the sums."""
        view = copy.copy(self)
        view.count, view.weight_pn = (
            count,
            [lowest_weights(e_n, count) - lowest_weights(e_n, below) for e_n in self.energy_pn],
        )
        return view

    def low(self, p: int) -> States:
        return replace(self._frames["low", p], coeff_Gsn=self._store["low", p])

    def part(self, p: int) -> States:
        if self._whole:
            states = self.low(p)[self.layout.bands(self._team.comm.rank)]
        else:
            states = replace(self._frames["part", p], coeff_Gsn=self._store["part", p])
        summed_n = self.weight_pn[p][states.band_n] > 0
        return states if summed_n.all() else states[np.flatnonzero(summed_n)]

    def occupied(self, p: int) -> States:
        return self.low(p)[: np.count_nonzero(self.occupation_pn[p])]

    def unfolded(self, k: Array) -> States:
        """The low bands at a point of the set."""
        (index,) = self.stars.find(k[None])
        return self.low(self.stars.star_k[index]).moved(self.stars.operation(index), k)

    def covers(self, k: Array, count: int) -> bool:
        """Whether `unfolded` gives that many bands at k."""
        (index,) = self.stars.find(k[None])
        return index >= 0 and len(self._frames["low", self.stars.star_k[index]]) >= count

    def _fill(self, points: range) -> None:
        team = self._team
        found = team.run(self._states, team.mine(points))
        parts = [
            [None if self._whole else states[self.layout.bands(rank)] for _, states, _ in found]
            for rank in range(self.layout.width)
        ]
        outgoing = [
            [(p, states.energy_n, low, part) for (p, states, low), part in zip(found, parts[rank % len(parts)])]
            for rank in range(team.comm.size)
        ]
        for message in team.comm.alltoall(outgoing):
            for p, self.energy_pn[p], low, part in message:
                for name, states in (("low", low), ("part", part)):
                    if states is not None:
                        self._store[name, p] = states.coeff_Gsn
                        self._frames[name, p] = replace(states, coeff_Gsn=np.zeros(0))

    def _states(self, p: int) -> tuple[int, States, States]:
        mean_field, k = self.mean_field, self.stars.irreducible_pi[p]
        states = States(
            **self._checkpoint.cached(
                f"k{p}", lambda: mean_field.states(k, self.count, self._team.log).astype(self.dtype).as_piece()
            )
        )
        self._advance(self._team.comm.size)
        if self._whole:
            self._check(states)
            return p, states, states
        occupied = int(np.count_nonzero(mean_field.filling.occupation(states.energy_n)))
        if occupied == len(states):
            raise GwaseError(f"nbands = {self.count} leaves no empty band. Raise it: it counts all bands.")
        low = min(len(states), occupied + _LOW_EMPTY * mean_field.spinors)
        low_states = states.window(0, low)
        self._check(low_states)
        return p, states, low_states

    def _check(self, states: States) -> None:
        """The states must be orthonormal, and the little group must map them onto themselves."""
        operations = self.stars.symmetry.little_group(states.k).factors
        matrices = [states.overlap(states)] + [states.representation(factor[0]) for factor in operations]
        error = max(abs(matrix.conj().T @ matrix - np.eye(len(states))).max() for matrix in matrices)
        if not error < 1e-3:
            raise GwaseError(
                f"The states at k = {states.k.round(4).tolist()} are not orthonormal, or lack the symmetry of the "
                f"crystal (error {error:.0e}). Check the ground state, or set symmetry=False."
            )
