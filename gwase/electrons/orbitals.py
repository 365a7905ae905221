"""The orbitals of a set of k-points: irreducible ones only, shared out over the ranks."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import Enum, auto
from itertools import chain
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import Stars
from gwase.electrons.held_states import HeldStates
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.electrons.one_point import Known, PointSolver, end_of_low_bands, low_empty_bands
from gwase.errors import GwaseError
from gwase.parallel.layout import Layout
from gwase.parallel.team import Team, assign
from gwase.storage.checkpoint import NOWHERE, Checkpoint

_METAL_SPARE = 4  # precise bands for each spin, since a metal fills more of them at some points


class Holding(Enum):
    """Which bands every rank holds."""

    NEAR_THE_GAP = auto()
    ALL = auto()


class Orbitals:
    """The states of the irreducible points p, which are solved for when the object is made.

    Every rank holds the `low` bands of each point, and its own `parts` of all bands.

    `energy_pn` has the eigenvalues of the mean field, for `count` bands in whole multiplets. A
    point with a finite `ceiling_p` has only its low bands and those below that energy.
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
        ceiling_p: Array | None = None,
        polish: bool = True,
        known: Known | None = None,
    ) -> None:
        self.mean_field = mean_field
        self.stars = stars
        self.count = count
        self.dtype = dtype
        self.energy_pn: list[Array] = [np.zeros(0)] * len(stars)
        self._holding = holding
        self._team = team
        self._low: dict[int, HeldStates] = {}
        self._parts: list[list[HeldStates]] = [[] for _ in range(len(stars))]

        precise = count
        if holding is Holding.NEAR_THE_GAP:
            spare = _METAL_SPARE * mean_field.spinors * bool(mean_field.filling.tail)
            precise = min(count, mean_field.filling.bands + self._low_empty + spare)
        solver = PointSolver(mean_field, count, precise, dtype, team, checkpoint, polish, known)
        ceiling_p = np.full(len(stars), np.inf) if ceiling_p is None else ceiling_p
        count_p = np.array([solver.expected(ceiling) for ceiling in ceiling_p])
        waves = mean_field.crystal.sphere_size(mean_field.cutoff) * mean_field.spinors
        total = waves * count_p.sum() * np.dtype(dtype).itemsize
        bands = int(count_p.min())
        self.layout = Layout.choose(
            team.comm.size, bands, len(stars) ** 2, total, team.kept.size / 2
        )

        cost_p = list(count_p**1.5)
        groups = team.groups_for(cost_p, mean_field.is_divisible)
        if groups < team.comm.size:
            team.log.info(f"  groups of {team.comm.size // groups} ranks solve each k-point")
        with team.log.progress("states", np.bincount(assign(cost_p, groups), cost_p)[0]) as advance:

            def solve(p: int, group: Team) -> list[tuple[int, HeldStates]]:
                blocks = replace(solver, team=group)(f"k{p}", stars.irreducible_pi[p], ceiling_p[p])
                advance(cost_p[p])
                return [(p, block) for block in blocks]

            solved = list(chain(*team.in_groups(groups, solve, range(len(stars)), cost_p)))
        self._share_the_low_bands(solved, precise)
        checked = slice(None if polish else mean_field.filling.bands)
        team.run(lambda p: self._check(self.low(p)[checked]), team.mine(range(len(stars))))
        if holding is Holding.NEAR_THE_GAP:
            self._deal_out(solved)

    def lowest_energies(self) -> Array:
        """The levels [p, n] of exactly `count` bands, or of as many as all points have."""
        count = min(self.count, *map(len, self.energy_pn))
        return np.array([energy_n[:count] for energy_n in self.energy_pn])

    def low(self, p: int) -> States:
        """The states of point p that every rank holds: the filled ones and the lowest empty ones.

        With `Holding.ALL` they are all the bands.
        """
        return self._low[p].get()

    def parts(self, p: int, wanted_n: Array) -> Iterator[States]:
        """This rank's share of the bands for which `wanted_n` is not zero, in blocks."""
        held = self._parts[p] if self._holding is Holding.NEAR_THE_GAP else [self._low[p]]
        for block in held:
            chosen_n = (wanted_n[block.band_n] != 0) & self.layout.holds(
                self._team.comm.rank, block.band_n
            )
            if chosen_n.any():
                yield block.get() if chosen_n.all() else block.get()[np.flatnonzero(chosen_n)]

    @property
    def has_first_part(self) -> bool:
        """Whether this rank holds band 0, as just one of the ranks that share the bands does."""
        return bool(self.layout.holds(self._team.comm.rank, np.array(0)))

    def unfolded(self, k: Array) -> States:
        """The low bands at any point k of the set, by symmetry from its irreducible point."""
        (index,) = self.stars.find(k[None])
        return self.low(self.stars.star_k[index]).moved(self.stars.operation(index), k)

    def covers(self, k: Array, count: int) -> bool:
        """Whether `unfolded` gives that many bands at k."""
        (index,) = self.stars.find(k[None])
        return index >= 0 and len(self._low[self.stars.star_k[index]].band_n) >= count

    @property
    def _low_empty(self) -> int:
        return low_empty_bands(self.mean_field.crystal, self.mean_field.spinors)

    def _end_of_low_bands(self, energy_n: Array, precise: int) -> int:
        if self._holding is Holding.ALL:
            return len(energy_n)
        occupied = int(np.count_nonzero(self.mean_field.filling.occupation(energy_n)))
        return end_of_low_bands(energy_n, min(precise, occupied + self._low_empty), self.mean_field)

    def _share_the_low_bands(self, solved: list[tuple[int, HeldStates]], precise: int) -> None:
        """Give every rank the levels and the low bands of each point."""
        team = self._team
        levels = team.comm.allgather([(p, int(x.band_n[0]), x.energy_n) for p, x in solved])
        for p, _, energy_n in sorted(chain(*levels), key=lambda x: x[:2]):
            self.energy_pn[p] = np.append(self.energy_pn[p], energy_n)
        own_p: dict[int, list[HeldStates]] = defaultdict(list)
        for p, block in solved:
            own_p[p].append(block)
        for p, energy_n in enumerate(self.energy_pn):
            stop = self._end_of_low_bands(energy_n, precise)
            mine = [x.get()[: stop - x.band_n[0]] for x in own_p[p] if x.band_n[0] < stop]
            self._low[p] = HeldStates(_in_order(chain(*team.comm.allgather(mine))), team.kept)

    def _deal_out(self, solved: list[tuple[int, HeldStates]]) -> None:
        """Send every rank its parts of all bands, with one block from each rank at a time."""
        comm = self._team.comm
        if comm.size == 1:
            for p, block in solved:
                self._parts[p].append(block)
            return
        for _ in range(max(comm.allgather(len(solved)))):
            outgoing: list[Any] = [None] * comm.size
            if solved:
                p, held = solved.pop(0)
                states = held.get()
                width = self.layout.width
                parts = [
                    states[np.flatnonzero(self.layout.holds(x, states.band_n))]
                    for x in range(width)
                ]
                outgoing = [(p, parts[rank % width]) for rank in range(comm.size)]
            incoming = [x for x in comm.alltoall(outgoing) if x is not None and len(x[1])]
            for p in sorted({p for p, _ in incoming}):
                joined = _in_order(part for own, part in incoming if own == p)
                self._parts[p].append(HeldStates(joined, self._team.kept))

    def _check(self, states: States) -> None:
        """Refuse states that are not orthonormal, or that the little group does not keep."""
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


def _in_order(blocks: Iterable[States]) -> States:
    return States.joined(sorted(blocks, key=lambda block: block.band_n[0]))
