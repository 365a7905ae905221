"""A sum over the irreducible q-points whose terms are stored, so that a killed run resumes."""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.parallel.team import Team
from gwase.storage.checkpoint import Checkpoint

Advance = Callable[[float], None]


@dataclass(frozen=True)
class Packing:
    """The layout of arrays of these shapes in one flat array, as which a term is stored."""

    shapes: Sequence[tuple[int, ...]]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def views(self, flat_x: Array) -> list[Array]:
        """The arrays, as views into the flat one."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = np.split(flat_x, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes)]


def fingerprint(values: Iterable[Array | bool]) -> str:
    """A short hash of the values that a sum depends on, by which its stored pieces are found."""
    digest = hashlib.sha256()
    for value in values:
        digest.update(np.asarray(value).tobytes())
    return digest.hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class StoredSum:
    """A sum over q that saves the term of each q as a piece of the checkpoint.

    `name` tells its pieces from those of other sums. `label` is shown with its progress, in which
    each q counts by its `cost_q`.
    """

    name: str
    label: str
    cost_q: Sequence[float]
    checkpoint: Checkpoint
    team: Team

    def total(
        self,
        batches: Callable[[list[int]], Iterable[list[int]]],
        compute: Callable[[list[int], Advance], Array],
    ) -> Array:
        """Return the sum. The missing terms are computed in `batches`, and stored after each.

        `compute` gives every rank the terms of a batch as [q, x], and reports each share of the
        batch that it has finished. The pieces do not depend on the batches, and so not on the
        number of ranks.
        """
        team = self.team
        names = [f"{self.name}-q{q}" for q in range(len(self.cost_q))]
        pieces = team.map(self.checkpoint.load, names)
        sums = {q: piece["sums"] for q, piece in enumerate(pieces) if piece is not None}
        missing = [q for q in range(len(names)) if q not in sums]

        def save(q: int) -> None:
            self.checkpoint.save(names[q], {"sums": sums[q]})

        with team.log.progress(self.label, self._cost(missing)) as advance:
            for batch in batches(missing):
                sums.update(zip(batch, compute(batch, self._in_shares(batch, advance))))
                team.run(save, team.mine(batch))
        return np.sum([sums[q] for q in range(len(names))], axis=0)

    def _cost(self, points: list[int]) -> float:
        return sum(self.cost_q[q] for q in points)

    def _in_shares(self, batch: list[int], advance: Advance) -> Advance:
        cost = self._cost(batch)
        return lambda share: advance(share * cost)
