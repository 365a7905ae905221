"""The states of one k-point: how many it needs, and how they are solved for and stored."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import chain, takewhile
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.multiplets import Splitting, whole_multiplets
from gwase.crystal.states import States
from gwase.electrons.held_states import HeldStates
from gwase.electrons.mean_fields.protocol import MeanField, Solved
from gwase.parallel.team import Team
from gwase.storage.checkpoint import Checkpoint
from gwase.storage.codec import decode, encode
from gwase.storage.keys import point_name

Known = dict[Hashable, tuple[int, list[HeldStates]]]
# Calibrated: counting from this far below the Fermi level allows for empty d bands.
_FREE_BOTTOM = 0.2
_SLIGHT = 0.003  # bohr, a distortion that splits levels by up to 50 meV


def low_empty_bands(crystal: Crystal, spinors: int) -> int:
    """How many of the empty bands count as near the gap."""
    return spinors * max(8, 2 * len(crystal.symbols))


def end_of_low_bands(energy_n: Array, count: int, mean_field: MeanField) -> int:
    """Extend the lowest `count` bands past any multiplet that a slight strain may have split.

    The k·p model of the low bands would take on the direction of a strain if they cut such a
    multiplet.
    """
    return whole_multiplets(energy_n, 0, count, Splitting.by(_SLIGHT, mean_field.spinors))[1]


def empty_bands_within(crystal: Crystal, spinors: int, energy: float) -> int:
    """Estimate from free electrons the most empty bands within `energy` of the Fermi level."""
    return spinors * int(crystal.sphere_size(energy + _FREE_BOTTOM) + 3)


@dataclass(frozen=True, eq=False)
class PointSolver:
    """Solves for up to `count` bands of a k-point in whole multiplets, and stores them.

    The bands beyond the lowest `precise` are only good enough for sums. So are all of them
    without `polish`.
    """

    mean_field: MeanField
    count: int
    precise: int
    dtype: Any
    team: Team
    checkpoint: Checkpoint
    polish: bool = True
    known: Known | None = (
        None  # points that a ceiling has ended, which more bands leave as they are
    )

    def __call__(self, name: str, k: Array, ceiling: float) -> list[HeldStates]:
        """The states at k in blocks, read from the checkpoint under `name` or else computed.

        With a finite `ceiling` they are only the precise bands and those below that energy. Each
        rank of a group gets some of the blocks.
        """
        blocks = self._restored(name)
        if blocks is not None:
            return blocks
        expected = self.expected(ceiling)
        key = (point_name(k), ceiling, expected, self.precise, self.polish)
        known = {} if self.known is None or self.team.rows.are_shared else self.known
        if key in known and known[key][0] < self.count:
            return self._stored(name, known[key][1])
        count, found = self._solved(k, ceiling)
        blocks = [HeldStates(block, self.team.kept) for block in found]
        if count < self.count:
            known[key] = count, blocks
        return self._stored(name, blocks)

    def expected(self, ceiling: float) -> int:
        """The number of bands that should reach the energy `ceiling`, and is solved for first."""
        mean_field = self.mean_field
        if np.isinf(ceiling):
            return self.count
        above = ceiling - mean_field.filling.fermi
        empty = empty_bands_within(mean_field.crystal, mean_field.spinors, above)
        return min(self.count, max(self.precise, mean_field.filling.bands + empty))

    def _solved(self, k: Array, ceiling: float) -> tuple[int, Iterator[States]]:
        """The number of bands that had to be solved for, and those that are wanted of them."""
        count = self.expected(ceiling)
        found = self._at_least(k, count)
        while count < self.count and found.energy_n[count - 1] < ceiling:
            count = min(self.count, count + 1 + (count - self.mean_field.filling.bands) // 3)
            found = self._at_least(k, count)
        below = int(np.searchsorted(found.energy_n, ceiling))
        stop = whole_multiplets(found.energy_n, 0, min(count, max(self.precise, below)))[1]
        if self.precise < self.count:
            stop = max(stop, end_of_low_bands(found.energy_n, self.precise, self.mean_field))
        return count, self._joined(
            block.astype(self.dtype) for block in found.blocks(stop) if len(block)
        )

    def _joined(self, blocks: Iterator[States]) -> Iterator[States]:
        """Join small blocks that follow each other, since each block costs the sums their bras."""
        most = self.team.room().block_bytes
        last = next(blocks, None)
        if last is None:
            return
        for block in blocks:
            size = last.coeff_Gsn.nbytes + block.coeff_Gsn.nbytes
            if size <= most and block.band_n[0] == last.band_n[-1] + 1:
                last = States.joined([last, block])
            else:
                yield last
                last = block
        yield last

    def _at_least(self, k: Array, count: int) -> Solved:
        return self.mean_field.solve(k, count, self.polish * min(count, self.precise), self.team)

    def _stored(self, name: str, held: list[HeldStates]) -> list[HeldStates]:
        """Save the blocks to the checkpoint, and return them.

        A single block is one piece. Otherwise each block is a piece, and their number is saved
        last.
        """
        comm = self.team.rows.comm
        first_x = sorted(chain(*comm.allgather([int(block.band_n[0]) for block in held])))
        for block in held:
            number = first_x.index(block.band_n[0])
            self.checkpoint.save(
                name if len(first_x) == 1 else f"{name}-block{number}", encode(block.get())
            )
        if len(first_x) > 1:
            comm.allgather(None)  # so that all blocks are saved by now
            comm.on_first(
                lambda: self.checkpoint.save(f"{name}-blocks", {"count": np.array(len(first_x))})
            )
        return held

    def _restored(self, name: str) -> list[HeldStates] | None:
        comm = self.team.rows.comm
        index = comm.on_first(lambda: self.checkpoint.load(f"{name}-blocks"))
        names = [name] if index is None else [f"{name}-block{x}" for x in range(index["count"])]
        mine = names[comm.rank :: comm.size]
        pieces = takewhile(lambda piece: piece is not None, map(self.checkpoint.load, mine))
        held = [HeldStates(decode(States, piece), self.team.kept) for piece in pieces if piece]
        return held if all(comm.allgather(len(held) == len(mine))) else None
