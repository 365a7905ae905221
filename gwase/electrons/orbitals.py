"""The orbitals of a set of k-points: irreducible ones only, shared out over the ranks."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.crystal.states import STATES, States
from gwase.electrons.protocol import MeanField
from gwase.errors import GwaseError
from gwase.parallel.array_store import ArrayStore
from gwase.parallel.layout import Layout
from gwase.parallel.team import Team
from gwase.storage.checkpoint import NOWHERE, Checkpoint

_LOW_EMPTY = 8  # empty bands per spin that every rank holds, for the bands near the gap


class Holding(Enum):
    """Which bands every rank holds."""

    NEAR_THE_GAP = auto()
    ALL = auto()


class Orbitals:
    """Every rank holds the `low` bands of each irreducible point p, and its `part` of all bands.

    `energy_pn` has the eigenvalues of the mean field, for `count` bands in whole multiplets.
    """

    def __init__(
        self,
        mean_field: MeanField,
        stars: Stars,
        count: int,
        dtype: Any,
        team: Team,
        checkpoint: Checkpoint = NOWHERE,
        holding: Holding = Holding.NEAR_THE_GAP,
    ) -> None:
        self.mean_field = mean_field
        self.stars = stars
        self.count = count
        self.dtype = dtype
        self.energy_pn: list[Array] = [np.zeros(0)] * len(stars)
        self._holding = holding
        self._team = team
        self._checkpoint = checkpoint
        self._store = ArrayStore(team.kept)
        self._frames: dict[tuple[str, int], States] = {}  # the states without their coefficients
        waves = mean_field.crystal.sphere_size(mean_field.cutoff) * mean_field.spinors
        point_bytes = waves * count * np.dtype(dtype).itemsize
        self.layout = Layout.choose(
            team.comm.size, count, len(stars) ** 2, point_bytes * len(stars), team.kept.size / 2
        )
        # A point is held about three times over while it is dealt out.
        step = team.workers * max(1, int(team.scratch / (3 * point_bytes)))
        with team.log.progress("states", len(stars)) as advance:
            for start in range(0, len(stars), step):
                points = team.mine(range(start, min(start + step, len(stars))))
                self._deal_out(team.run(partial(self._solve, advance), points))

    def lowest_energies(self) -> Array:
        """[p, n] for exactly `count` bands."""
        return np.array([energy_n[: self.count] for energy_n in self.energy_pn])

    def low(self, p: int) -> States:
        return self._held("low", p)

    def part(self, p: int) -> States:
        if self._holding is Holding.ALL:
            return self.low(p)[self.layout.bands(self._team.comm.rank)]
        return self._held("part", p)

    def unfolded(self, k: Array) -> States:
        """The low bands at a point of the set."""
        (index,) = self.stars.find(k[None])
        return self.low(self.stars.star_k[index]).moved(self.stars.operation(index), k)

    def covers(self, k: Array, count: int) -> bool:
        """Whether `unfolded` gives that many bands at k."""
        (index,) = self.stars.find(k[None])
        return index >= 0 and len(self._frames["low", self.stars.star_k[index]]) >= count

    def _held(self, name: str, p: int) -> States:
        return replace(self._frames[name, p], coeff_Gsn=self._store[name, p])

    def _solve(self, advance: Callable[[float], None], p: int) -> tuple[int, States, States]:
        """All the states of a point, and the low ones."""
        mean_field = self.mean_field

        def compute() -> dict[str, Array]:
            states = mean_field.states(self.stars.irreducible_pi[p], self.count, self._team.log)
            return STATES.encode(states.astype(self.dtype))

        states = low = STATES.decode(self._checkpoint.cached(f"k{p}", compute))
        advance(self._team.comm.size)
        if self._holding is Holding.NEAR_THE_GAP:
            occupied = int(np.count_nonzero(mean_field.filling.occupation(states.energy_n)))
            low = states.window(0, min(len(states), occupied + _LOW_EMPTY * mean_field.spinors))
        self._check(low)
        return p, states, low

    def _deal_out(self, found: list[tuple[int, States, States]]) -> None:
        """Send every rank the low bands of these points, and its part."""
        comm = self._team.comm
        sliced = self._holding is Holding.NEAR_THE_GAP
        by_slice = [
            [
                (p, states.energy_n, low, states[self.layout.bands(rank)] if sliced else None)
                for p, states, low in found
            ]
            for rank in range(self.layout.width)
        ]
        outgoing = [by_slice[rank % self.layout.width] for rank in range(comm.size)]
        for message in comm.alltoall(outgoing):
            for p, energy_n, low, part in message:
                self.energy_pn[p] = energy_n
                for name, states in (("low", low), ("part", part)):
                    if states is not None:
                        self._store[name, p] = states.coeff_Gsn
                        self._frames[name, p] = replace(states, coeff_Gsn=np.zeros(0))

    def _check(self, states: States) -> None:
        """The states must be orthonormal, and the little group must map them onto themselves."""
        factors = self.stars.symmetry.little_group(states.k).factors
        matrices = [states.overlap(states)]
        matrices += [states.representation(factor[0]) for factor in factors]
        error = max(abs(x.conj().T @ x - np.eye(len(states))).max() for x in matrices)
        if not error < 1e-3:
            raise GwaseError(
                f"The states at k = {states.k.round(4).tolist()} are not orthonormal, or lack the "
                f"symmetry of the crystal (error {error:.0e}). Check the ground state, or set "
                "symmetry=False."
            )
