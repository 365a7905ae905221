"""The output of the screening stage: ε⁻¹ at every irreducible q, each kept by one rank."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from gwase.arrays import Array
from gwase.crystal.zone.sampling import Sampling
from gwase.parallel.budget import ArrayStore
from gwase.parallel.helpers import Helpers
from gwase.parallel.team import Team
from gwase.screening.dielectric import Dielectric, LongWave
from gwase.screening.settings import ScreeningSettings
from gwase.storage.checkpoint import Checkpoint, Piece

R = TypeVar("R")
FEWEST_SHARED_VECTORS = 300  # a smaller matrix is inverted sooner than it is dealt out
_BATCH = 8  # q-points between checkpoints, if there are no more workers than that
_BATCH_MEMORY = 0.1  # the share of a rank's budget for the matrices of one batch


class Screening:
    """The `Dielectric` of every irreducible q, by its number in `stars`."""

    def __init__(self, sampling: Sampling, settings: ScreeningSettings, team: Team) -> None:
        self.sampling = sampling
        self.stars = sampling.transfers
        self.settings = settings
        self._team = team
        self._store = ArrayStore(team.kept)
        self._datasets: dict[int, tuple[str, ...]] = {}

    def owner(self, q: int) -> int:
        """The rank that keeps the matrices of q."""
        return q % self._team.comm.size

    def mine(self, points: Sequence[int] | None = None) -> list[int]:
        """The q-points that this rank owns, among those given or among all."""
        points = range(len(self.stars)) if points is None else points
        return [q for q in points if self.owner(q) == self._team.comm.rank]

    def on_owners(self, function: Callable[[int, Helpers], R], points: Sequence[int]) -> list[R]:
        """Work on the matrices of those q-points that this rank owns, or help another rank."""
        size = self.sampling.crystal.sphere_size(self.settings.cutoff)
        return self._team.with_helpers(function, self.mine(points), size >= FEWEST_SHARED_VECTORS)

    def batches(self, points: list[int], copies: int = 1) -> Iterator[list[int]]:
        """Split q-points into batches that keep all workers busy and fit in the memory.

        Each point is counted with `copies` of its matrices in double precision.
        """
        size = self.sampling.crystal.sphere_size(self.settings.cutoff)
        each = 16 * copies * (1 + len(self.settings.frequencies.points)) * size**2
        fitting = int(_BATCH_MEMORY * self._team.memory / each)
        most = max(1, min(max(_BATCH, self._team.workers), fitting))
        for start in range(0, len(points), most):
            yield points[start : start + most]

    def add(self, q: int, dielectric: Dielectric, checkpoint: Checkpoint) -> None:
        """Keep the matrices of q, and save them to the checkpoint. Only the owner of q calls it."""
        piece = dielectric.encode()
        checkpoint.save(f"q{q}", piece)
        self._keep(q, piece)

    def restore(self, checkpoint: Checkpoint) -> list[int]:
        """Take what the checkpoint holds, and return the q-points that it lacks."""

        def load(q: int) -> bool:
            piece = checkpoint.load(f"q{q}")
            if piece is not None:
                self._keep(q, piece)
            return piece is not None

        found_q = self._team.map(load, range(len(self.stars)))
        return [q for q, found in enumerate(found_q) if not found]

    def local(self, q: int) -> Dielectric:
        """The matrices of a q that this rank owns."""
        return Dielectric.decode({name: self._store[q, name] for name in self._datasets[q]})

    def map(self, select: Callable[[Dielectric], R]) -> list[R]:
        """Apply `select` to the matrices of every irreducible q, and give all ranks the results."""
        return self._team.map(lambda q: select(self.local(q)), range(len(self.stars)))

    def diagonals(self) -> tuple[Array, Array, Array]:
        """Every Cartesian q + G ≠ 0, the static diagonal of 1 - ε⁻¹ there, and the weight of q."""

        def one(dielectric: Dielectric) -> tuple[Array, Array]:
            return dielectric.miller_Gi + dielectric.q, dielectric.static_GG.diagonal().real.copy()

        vectors, induced = zip(*self.map(one))
        vector_Gc = np.concatenate(vectors) @ self.sampling.crystal.reciprocal
        weight_G = np.repeat(self.stars.weight_p, list(map(len, induced)))
        return vector_Gc[1:], np.concatenate(induced)[1:], weight_G[1:]

    def long_wave(self) -> LongWave:
        """The results of the limit q → 0. All ranks call it, and all get them."""
        found = self.fetch(0, lambda dielectric: dielectric.long_wave)
        assert found is not None
        return found

    def _keep(self, q: int, piece: Piece) -> None:
        self._datasets[q] = tuple(piece)
        for name, array in piece.items():
            self._store[q, name] = array

    def fetch(self, q: int, select: Callable[[Dielectric], R]) -> R:
        """Apply `select` to the matrices of q on their owner, and give all ranks the result."""
        comm = self._team.comm
        part = select(self.local(q)) if comm.rank == self.owner(q) else None
        return comm.broadcast(part, self.owner(q))

    def as_seen(self, tensor_cc: Array) -> Array:
        """A macroscopic tensor, as the limit q → 0 of the settings sees it.

        If a direction is set, that is the tensor's value along it times the unit matrix.
        """
        if self.settings.direction is None:
            return tensor_cc
        unit_c = np.array(self.settings.direction) @ self.sampling.crystal.reciprocal
        return unit_c @ tensor_cc @ unit_c / (unit_c @ unit_c) * np.eye(3)
