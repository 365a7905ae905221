"""The orbitals of a set of k-points: irreducible ones only, shared out over the ranks."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import Stars
from gwase.electrons.held_states import HeldStates
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.electrons.one_point import PointSolver, end_of_low_bands, low_empty_bands
from gwase.errors import GwaseError
from gwase.parallel.layout import Layout
from gwase.parallel.team import Team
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
        solver = PointSolver(mean_field, count, precise, dtype, team, checkpoint, polish)
        ceiling_p = np.full(len(stars), np.inf) if ceiling_p is None else ceiling_p
        count_p = np.array([solver.expected(ceiling) for ceiling in ceiling_p])
        waves = mean_field.crystal.sphere_size(mean_field.cutoff) * mean_field.spinors
        total = waves * count_p.sum() * np.dtype(dtype).itemsize
        bands = int(count_p.min())
        self.layout = Layout.choose(
            team.comm.size, bands, len(stars) ** 2, total, team.kept.size / 2
        )

        cost_p = count_p**1.5
        points = team.mine(range(len(stars)), list(cost_p))
        points.sort(key=lambda p: -cost_p[p])
        with team.log.progress("states", cost_p[points].sum()) as advance:

            def solve(p: int) -> tuple[int, list[HeldStates]]:
                blocks = solver(f"k{p}", stars.irreducible_pi[p], ceiling_p[p])
                advance(cost_p[p])
                return p, blocks

            solved = team.run(solve, points)
        self._deal_out(solved, precise)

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

    def _low_bands(self, blocks: list[HeldStates], energy_n: Array, precise: int) -> States:
        stop = len(energy_n)
        if self._holding is Holding.NEAR_THE_GAP:
            occupied = int(np.count_nonzero(self.mean_field.filling.occupation(energy_n)))
            count = min(precise, occupied + self._low_empty)
            stop = end_of_low_bands(energy_n, count, self.mean_field)
        needed = [block for block in blocks if block.band_n[0] < stop]
        low = States.joined([block.get()[: stop - block.band_n[0]] for block in needed])
        self._check(low)
        return low

    def _deal_out(self, solved: list[tuple[int, list[HeldStates]]], precise: int) -> None:
        """Send every rank the low bands of each point and its parts, one block at a time."""
        team = self._team
        comm = team.comm
        energies = {p: np.concatenate([x.energy_n for x in blocks]) for p, blocks in solved}
        lows = team.run(
            lambda x: HeldStates(self._low_bands(x[1], energies[x[0]], precise), team.kept), solved
        )
        for root, theirs in enumerate(comm.allgather(energies)):
            for number, (p, energy_n) in enumerate(theirs.items()):
                self.energy_pn[p] = energy_n
                if root == comm.rank:
                    self._low[p] = lows[number]
                low = comm.broadcast(lows[number].get() if root == comm.rank else None, root)
                if root != comm.rank:
                    self._low[p] = HeldStates(low, team.kept)
        if self._holding is Holding.ALL:
            return
        if comm.size == 1:
            self._parts = [blocks for _, blocks in sorted(solved, key=lambda x: x[0])]
            return
        pending = [(p, block) for p, blocks in solved for block in blocks]
        solved.clear()
        for root, count in enumerate(comm.allgather(len(pending))):
            for _ in range(count):
                p, held = pending.pop(0) if root == comm.rank else (None, None)
                p, block = comm.broadcast((p, held and held.get()), root)
                mine_n = np.flatnonzero(self.layout.holds(comm.rank, block.band_n))
                self._parts[p].append(HeldStates(block[mine_n], team.kept))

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
