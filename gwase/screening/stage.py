"""The screening stage: the sums for χ, shared out over ranks and threads, and then ε⁻¹."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from gwase.arrays import Array
from gwase.electrons.bands import Bands
from gwase.parallel.team import Team
from gwase.screening.dielectric import Response, dielectric_matrix, leading_basis
from gwase.screening.matrices import Screening
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.polarizability import (
    Blocks,
    polarizability,
    scaled_response,
    spectral_nodes,
    spectral_polarizability,
    symmetrize,
)
from gwase.screening.transitions import Transfer, Transitions
from gwase.storage.checkpoint import NOWHERE, Checkpoint

_TASKS_PER_THREAD = 3  # of a spectral sum, each of which ends in a dear transform to frequencies


def screen(
    screening: Screening,
    missing: list[int],
    bands: Bands,
    limit: OpticalLimit,
    team: Team,
    checkpoint: Checkpoint = NOWHERE,
) -> None:
    """Add the `missing` q-points to a screening. The bands lie on its `sampling.closed_stars`."""
    frequencies = screening.settings.frequencies
    transitions = Transitions(bands, screening.settings.cutoff, team)
    with team.log.progress("screening", len(missing)) as advance:

        def one_batch(batch: list[int]) -> None:
            transfers = transfers_of(screening, batch, bands)
            responses = ResponseSums(transitions, screening, transfers, team, advance).responses()

            def finish(q: int) -> None:
                found = dielectric_matrix(
                    transfers[q], responses.pop(q), frequencies, limit, bands.dtype
                )
                screening.add(q, found, checkpoint)

            team.run(finish, screening.mine(batch))

        for batch in screening.batches(missing):
            one_batch(batch)


def transfers_of(screening: Screening, points: list[int], bands: Bands) -> dict[int, Transfer]:
    crystal = screening.sampling.crystal
    point_qi = screening.stars.irreducible_pi
    return {
        q: Transfer(point_qi[q], screening.settings.cutoff, bands.stars, crystal) for q in points
    }


def polarizability_tasks(
    transfers: dict[int, Transfer], stars: int, cuts: int
) -> tuple[list[tuple[int, range]], list[float]]:
    """Tasks (q, stars of k), with the stars of each q in `cuts` parts, and their relative costs.

    A star costs 1 for each of its images in the wedge, and 1/2 for the transform of its kets.
    """
    tasks = [(q, range(first, stars, cuts)) for q in transfers for first in range(min(cuts, stars))]
    counts = {q: np.bincount(transfer.star_j, minlength=stars) for q, transfer in transfers.items()}
    return tasks, [float((counts[q][points] + 0.5).sum()) for q, points in tasks]


@dataclass(frozen=True, eq=False)
class ResponseSums:
    """-√v χ √v of a batch of q-points. Each result goes to the rank that owns its q."""

    transitions: Transitions
    screening: Screening
    transfers: dict[int, Transfer]
    team: Team
    advance: Callable[[float], None]

    def responses(self) -> dict[int, Response]:
        direct = self.direct()
        if self.screening.settings.frequencies.reals:
            return self._in_subspace({q: sum_wGG[0] for q, sum_wGG in direct.items()})
        return {q: Response(sum_wGG[0], sum_wGG[1:]) for q, sum_wGG in direct.items()}

    def direct(self) -> dict[int, Array]:
        """Static, and at the imaginary frequencies if those are all there are."""
        bands = self.transitions.bands
        frequencies = self.screening.settings.frequencies
        imaginary = () if frequencies.reals else frequencies.imaginary

        def add_up(q: int, blocks: Blocks) -> Array:
            return polarizability(blocks, self.transfers[q].size, imaginary, bands.dtype, self.team)

        shapes = {q: (1 + len(imaginary), x.size, x.size) for q, x in self.transfers.items()}
        sums = self._sum(add_up, shapes, cuts=len(bands.stars))

        def complete(q: int) -> tuple[int, Array]:
            transfer = self.transfers[q]
            return q, scaled_response(sums.pop(q), transfer, transfer.group)

        return dict(self.team.run(complete, list(sums)))

    def _in_subspace(self, static: dict[int, Array]) -> dict[int, Response]:
        """A second pass over the transitions, in the leading static eigenvectors."""
        bands = self.transitions.bands
        team = self.team
        frequencies = self.screening.settings.frequencies
        found = team.run(
            lambda q: (q, leading_basis(static[q], self.transfers[q], frequencies)), list(static)
        )
        bases = dict(chain(*team.comm.allgather(found)))
        scaled = {
            q: (self.transfers[q].root_G[:, None] * basis_Gb).astype(bands.dtype)
            for q, basis_Gb in bases.items()
        }
        node_j = spectral_nodes(frequencies, np.ptp(np.concatenate(bands.energy_pn)) + 1e-3)

        def add_up(q: int, blocks: Blocks) -> Array:
            return spectral_polarizability(blocks, scaled[q], frequencies, node_j, team)

        shapes = {q: (len(frequencies.points), x.shape[1], x.shape[1]) for q, x in bases.items()}
        tasks = _TASKS_PER_THREAD * bands.orbitals.layout.pools * team.threads
        sums = self._sum(add_up, shapes, cuts=-(-tasks // len(self.transfers)))

        def complete(q: int) -> tuple[int, Response]:
            transfer = self.transfers[q]
            wedge_wbb = sums.pop(q).astype(bands.dtype)
            dynamic_wbb = symmetrize(wedge_wbb, transfer, transfer.group, bases[q])
            return q, Response(static[q], dynamic_wbb, bases[q])

        return dict(team.run(complete, list(sums)))

    def _sum(
        self,
        add_up: Callable[[int, Blocks], Array],
        shapes: dict[int, tuple[int, int, int]],
        cuts: int,
    ) -> dict[int, Array]:
        """Sum over the wedge of each q, in double precision between tasks."""
        bands = self.transitions.bands
        comm = self.team.comm
        every_task = polarizability_tasks(self.transfers, len(bands.stars), cuts)
        tasks = bands.orbitals.layout.tasks(comm.rank, *every_task)
        totals = {q: np.zeros(shapes[q], complex) for q in self.transfers}
        passes = 2 if self.screening.settings.frequencies.reals else 1
        lock = threading.Lock()

        def work(task: tuple[int, range]) -> None:
            q, points = task
            part = add_up(
                q, (x for p in points for x in self.transitions.rows(self.transfers[q], p))
            )
            with lock:
                totals[q] += part
            self.advance(len(self.transfers) / len(tasks) / passes)

        self.team.run(work, tasks)
        summed = {q: comm.sum(totals.pop(q), self.screening.owner(q)) for q in self.transfers}
        return {q: summed[q] for q in self.screening.mine(list(self.transfers))}
