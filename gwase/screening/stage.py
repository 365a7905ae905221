"""The screening stage: ε⁻¹ at every irreducible q, each kept by one rank."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from itertools import chain

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.average import Coulomb
from gwase.crystal.kpoints import Stars
from gwase.crystal.symmetry import Symmetry
from gwase.electrons.orbitals import Library
from gwase.parallel.array_store import ArrayStore
from gwase.parallel.team import Team
from gwase.screening.dielectric import Dielectric, invert, leading_basis
from gwase.screening.optical_limit import OpticalLimit, free_carriers, optical_limit
from gwase.screening.polarizability import Blocks, direct_sum, spectral_nodes, spectral_sum, symmetrize
from gwase.screening.settings import ScreeningSettings
from gwase.screening.transitions import Transfer, Transitions
from gwase.storage.checkpoint import NOWHERE, Checkpoint, Piece

_BATCH = 8  # q-points between checkpoints, if there are no more workers than that


class Screening:
    """The dielectric matrices of the irreducible q-points."""

    def __init__(self, stars: Stars, settings: ScreeningSettings, team: Team) -> None:
        self.stars, self.settings, self._team = stars, settings, team
        self._store = ArrayStore(team.kept)

    def owner(self, q: int) -> int:
        return q % self._team.comm.size

    def mine(self, points: list[int] | None = None) -> list[int]:
        points = list(range(len(self.stars))) if points is None else points
        return [q for q in points if self.owner(q) == self._team.comm.rank]

    def keep(self, q: int, piece: Piece) -> None:
        for name, array in piece.items():
            self._store[q, name] = array

    def restore(self, checkpoint: Checkpoint) -> list[int]:
        """Take what the checkpoint holds, and return the q-points that it lacks."""

        def load(q: int) -> bool:
            piece = checkpoint.load(f"q{q}")
            self.keep(q, piece or {})
            return piece is not None

        return [q for q, found in enumerate(self._team.map(load, range(len(self.stars)))) if not found]

    def local(self, q: int) -> Dielectric:
        """On the owner."""
        return Dielectric(**{field.name: self._store[q, field.name] for field in fields(Dielectric)})

    def fetch(self, q: int, name: str) -> Array:
        """One field of a Dielectric, on all ranks."""
        comm = self._team.comm
        return comm.broadcast(self._store[q, name] if comm.rank == self.owner(q) else None, self.owner(q))


def batches(points: list[int], each: float, team: Team) -> Iterator[list[int]]:
    """As many q-points at a time as keep all workers busy, and as fit when each takes `each` bytes."""
    most = max(1, min(max(_BATCH, team.workers), int(0.1 * team.memory / each)))
    for start in range(0, len(points), most):
        yield points[start : start + most]


def screen(
    library: Callable[[], Library],
    coulomb: Coulomb,
    stars: Stars,
    point_group: Symmetry,
    settings: ScreeningSettings,
    team: Team,
    checkpoint: Checkpoint = NOWHERE,
) -> Screening:
    """`stars` are those of the q-grid. The states are asked for only if the checkpoint lacks some q."""
    screening = Screening(stars, settings, team)
    missing = screening.restore(checkpoint)
    if not missing:
        return screening
    states = library()
    limit = optical_limit(coulomb, point_group, settings.direction, free_carriers(states, coulomb.grid, team))
    each = 16 * (1 + len(settings.frequencies.points)) * coulomb.crystal.sphere_size(settings.cutoff) ** 2
    with team.log.progress("screening", len(missing)) as advance:
        stage = Stage(Transitions(states, settings.cutoff, team), screening, coulomb, limit, team, advance)
        for batch in batches(missing, each, team):
            stage.run(batch, checkpoint)
    return screening


def polarizability_tasks(
    transfers: dict[int, Transfer], stars: int, cuts: int
) -> tuple[list[tuple[int, range]], list[float]]:
    """Tasks (q, stars of k) with their relative costs: the images, and one transform of the kets per star."""
    tasks = [(q, range(first, stars, cuts)) for q in transfers for first in range(min(cuts, stars))]
    counts = {q: np.bincount(transfer.star_j, minlength=stars) for q, transfer in transfers.items()}
    return tasks, [float((counts[q][points] + 0.5).sum()) for q, points in tasks]


@dataclass
class Stage:
    transitions: Transitions
    screening: Screening
    coulomb: Coulomb
    limit: OpticalLimit
    team: Team
    advance: Callable[[float], None]

    def run(self, batch: list[int], checkpoint: Checkpoint) -> None:
        library, screening, team = self.transitions.library, self.screening, self.team
        settings, frequencies, mine = screening.settings, screening.settings.frequencies, screening.mine(batch)
        transfers = {
            q: Transfer(screening.stars.irreducible_pi[q], settings.cutoff, library.stars, self.coulomb.crystal)
            for q in batch
        }
        responses = self.responses(transfers)
        bases: dict[int, Array] = {}
        if frequencies.reals:
            found = team.run(lambda q: (q, leading_basis(responses[q][0], transfers[q], frequencies)), mine)
            bases = dict(chain(*team.comm.allgather(found)))
            scaled = {
                q: (transfers[q].roots(self.coulomb)[:, None] * basis).astype(library.dtype)
                for q, basis in bases.items()
            }
            node_j = spectral_nodes(frequencies, np.ptp(np.concatenate(library.energy_pn)) + 1e-3)
            sums = self._sum(
                transfers,
                -(-3 * library.layout.pools * team.threads // len(batch)),
                lambda q, blocks: spectral_sum(blocks, scaled[q], frequencies, node_j, team),
                lambda q: (len(frequencies.points), bases[q].shape[1], bases[q].shape[1]),
            )

        def finish(q: int) -> None:
            transfer, (static_GG, *others) = transfers[q], responses.pop(q)
            dynamic = symmetrize(sums.pop(q).astype(library.dtype), transfer, bases[q]) if bases else np.array(others)
            dielectric = invert(transfer, static_GG, dynamic, bases.get(q), frequencies, self.limit, library.dtype)
            checkpoint.save(f"q{q}", vars(dielectric))
            screening.keep(q, vars(dielectric))

        team.run(finish, mine)

    def responses(self, transfers: dict[int, Transfer]) -> dict[int, Array]:
        """-√v χ √v of this rank's q-points: static, and at the imaginary frequencies if those are all there are."""
        library, frequencies, team = self.transitions.library, self.screening.settings.frequencies, self.team
        imaginary = () if frequencies.reals else frequencies.imaginary
        sums = self._sum(
            transfers,
            len(library.stars),
            lambda q, blocks: direct_sum(blocks, transfers[q].size, imaginary, library.dtype, team),
            lambda q: (1 + len(imaginary), transfers[q].size, transfers[q].size),
        )

        def complete(q: int) -> tuple[int, Array]:
            root_G = transfers[q].roots(self.coulomb)
            return q, symmetrize(sums.pop(q), transfers[q]) * np.outer(root_G, root_G)

        return dict(team.run(complete, list(sums)))

    def _sum(
        self,
        transfers: dict[int, Transfer],
        cuts: int,
        add_up: Callable[[int, Blocks], Array],
        shape: Callable[[int], tuple[int, ...]],
    ) -> dict[int, Array]:
        """Sum over the wedge of each q, in double precision between tasks, and send it to its owner."""
        library, comm, lock = self.transitions.library, self.team.comm, threading.Lock()
        tasks = library.layout.tasks(comm.rank, *polarizability_tasks(transfers, len(library.stars), cuts))
        totals = {q: np.zeros(shape(q), complex) for q in transfers}
        passes = 2 if self.screening.settings.frequencies.reals else 1

        def work(task: tuple[int, range]) -> None:
            q, points = task
            part = add_up(q, (block for p in points for block in self.transitions.rows(transfers[q], p)))
            with lock:
                totals[q] += part
            self.advance(len(transfers) / len(tasks) / passes)

        self.team.run(work, tasks)
        summed = {q: comm.sum(totals.pop(q), self.screening.owner(q)) for q in transfers}
        return {q: summed[q] for q in self.screening.mine(list(transfers))}
