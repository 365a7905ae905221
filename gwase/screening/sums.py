"""The screening stage: the sums for χ, shared out over ranks and threads, and then ε⁻¹."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.parallel.helpers import Helpers
from gwase.parallel.team import Team, assign
from gwase.screening.chi0.polarizability import (
    RowBlocks,
    polarizability,
    spectral_nodes,
    spectral_polarizability,
    symmetrize,
)
from gwase.screening.chi0.sources import Sources, TransitionSets
from gwase.screening.chi0.transitions import Transitions
from gwase.screening.dielectric import Response, leading_basis
from gwase.screening.dyson import DysonEquation
from gwase.screening.matrices import Screening
from gwase.screening.settings import STATIC, Frequencies, ScreeningSettings, SignedFrequencies
from gwase.screening.transfer import QPoint
from gwase.storage.checkpoint import NOWHERE, Checkpoint

# Tasks for each thread and batch. A spectral sum has fewer, since each of its tasks ends in a
# costly transform to frequencies.
_DIRECT_TASKS = 16
_SPECTRAL_TASKS = 3
SPECTRAL_NODES = 200  # about so many matrices make up a spectral function


def screen(
    screening: Screening,
    missing: list[int],
    sources: Sources,
    dyson: DysonEquation,
    team: Team,
    checkpoint: Checkpoint = NOWHERE,
) -> None:
    """Add the `missing` q-points to a screening."""
    transitions = TransitionSets(sources, screening.settings.cutoff, team)
    with team.log.progress("screening", len(missing)) as advance:

        def one_batch(batch: list[int]) -> None:
            transfers = transfers_of(screening, batch)
            responses = ResponseSums(transitions, screening, transfers, team, advance).responses()

            def finish(q: int, helpers: Helpers) -> None:
                screening.add(q, dyson(transfers[q], responses.pop(q), helpers), checkpoint)

            screening.on_owners(finish, batch)

        for batch in screening.batches(missing):
            one_batch(batch)


def takes_one_pass(settings: ScreeningSettings, crystal: Crystal, dtype: Any, team: Team) -> bool:
    """Whether χ at all frequencies is summed at once, between all G-vectors.

    If a task has no room for that spectral function, a static pass first finds a subspace for it.
    """
    size = crystal.sphere_size(settings.cutoff)
    matrices = SPECTRAL_NODES + 4 * settings.frequencies.reals
    held = 3 * matrices * size**2 * np.dtype(dtype).itemsize  # with two copies at its end
    return not settings.frequencies.reals or held < team.scratch


def transfers_of(screening: Screening, points: list[int]) -> dict[int, QPoint]:
    """The `QPoint` of each of these irreducible q-points, by its number."""
    crystal = screening.sampling.crystal
    stars = screening.stars
    cutoff = screening.settings.cutoff
    return {q: QPoint(stars.irreducible_pi[q], cutoff, stars.symmetry, crystal) for q in points}


def polarizability_tasks(
    cost_qp: dict[int, Array], count: int
) -> tuple[list[tuple[int, Array]], list[float]]:
    """Split the sums into about `count` tasks (q, stars of k) of like cost, with those costs."""
    total = sum(cost_p.sum() for cost_p in cost_qp.values())
    tasks = []
    for q, cost_p in cost_qp.items():
        star_j = np.flatnonzero(cost_p)
        if len(star_j):
            owner_j = np.array(assign(list(cost_p[star_j]), int(count * cost_p.sum() / total) + 1))
            tasks += [(q, star_j[owner_j == owner]) for owner in np.unique(owner_j)]
    return tasks, [float(cost_qp[q][star_j].sum()) for q, star_j in tasks]


@dataclass(frozen=True, eq=False)
class ResponseSums:
    """The sums for -√v χ √v at a batch of q-points. Each result goes to the owner of its q."""

    transitions: TransitionSets
    screening: Screening
    transfers: dict[int, QPoint]
    team: Team
    advance: Callable[[float], None]

    def responses(self) -> dict[int, Response]:
        """The response at all frequencies, for each q of the batch that this rank owns."""
        frequencies = self.screening.settings.frequencies
        if self._takes_one_pass:
            return self._completed(self.over_the_wedges(frequencies), frequencies)
        static = self._completed(self.over_the_wedges(STATIC), STATIC)
        return self._in_subspace({q: x.static_GG for q, x in static.items()})

    @property
    def dtype(self) -> Any:
        return self.transitions.all[0].bands.dtype

    @property
    def _takes_one_pass(self) -> bool:
        screening = self.screening
        return takes_one_pass(screening.settings, screening.sampling.crystal, self.dtype, self.team)

    def over_the_wedges(self, frequencies: Frequencies) -> dict[int, Array]:
        """-χ [w, G, G'] at zero and at these frequencies, summed over the wedge of each q."""

        def add_up(q: int, order: QPoint, blocks: RowBlocks) -> Array:
            if frequencies.reals:
                return self._spectral_sum(blocks, order, None)
            return polarizability(
                blocks, self.transfers[q], frequencies.imaginary, self.dtype, self.team
            )

        shapes = {
            q: (1 + len(frequencies.points), x.size, x.size) for q, x in self.transfers.items()
        }
        return self._sum(add_up, shapes, _SPECTRAL_TASKS if frequencies.reals else _DIRECT_TASKS)

    def _completed(self, sums: dict[int, Array], frequencies: Frequencies) -> dict[int, Response]:
        def complete(q: int, helpers: Helpers) -> tuple[int, Response]:
            transfer = self.transfers[q]
            return q, Response.of_wedge(sums.pop(q), transfer, frequencies, self.dtype, helpers)

        return dict(self.screening.on_owners(complete, list(self.transfers)))

    @cached_property
    def _node_j(self) -> Array:
        energy_x = np.concatenate([x_n for x in self.transitions.all for x_n in x.bands.energy_pn])
        return spectral_nodes(self.screening.settings.frequencies, np.ptp(energy_x) + 1e-3)

    def _spectral_sum(self, blocks: RowBlocks, order: QPoint, basis_Gb: Array | None) -> Array:
        frequencies = self.screening.settings.frequencies
        return spectral_polarizability(
            blocks, order, basis_Gb, frequencies, self._node_j, self.dtype, self.team
        )

    def _in_subspace(self, static: dict[int, Array]) -> dict[int, Response]:
        """Sum the transitions again for all frequencies, in the leading static eigenvectors."""
        team = self.team
        frequencies = self.screening.settings.frequencies

        def basis(q: int, helpers: Helpers) -> tuple[int, Array]:
            return q, leading_basis(static[q], self.transfers[q], frequencies, helpers)

        found = self.screening.on_owners(basis, list(self.transfers))
        bases = dict(chain(*team.comm.allgather(found)))
        scaled = {
            q: (self.transfers[q].root_G[:, None] * basis_Gb).astype(self.dtype)
            for q, basis_Gb in bases.items()
        }

        def add_up(q: int, order: QPoint, blocks: RowBlocks) -> Array:
            return self._spectral_sum(blocks, order, scaled[q])[1:]

        shapes = {q: (len(frequencies.points), x.shape[1], x.shape[1]) for q, x in bases.items()}
        sums = self._sum(add_up, shapes, _SPECTRAL_TASKS)

        def complete(q: int) -> tuple[int, Response]:
            wedge_wbb = sums.pop(q).astype(self.dtype)
            signed = isinstance(frequencies, SignedFrequencies)
            dynamic_wbb = symmetrize(wedge_wbb, self.transfers[q], signed, bases[q])
            return q, Response(static[q], dynamic_wbb, bases[q])

        return dict(team.run(complete, list(sums)))

    def _sum(
        self,
        add_up: Callable[[int, QPoint, RowBlocks], Array],
        shapes: dict[int, tuple[int, int, int]],
        per_thread: int,
    ) -> dict[int, Array]:
        """Sum over the wedge of each q, in double precision between tasks."""
        team = self.team
        tasks = [
            (transitions, *task)
            for transitions in self.transitions.all
            for task in self._tasks(transitions, per_thread)
        ]
        tasks.sort(key=lambda task: -task[3])
        passes = 1 if self._takes_one_pass else 2
        progress_per_cost = len(self.transfers) / passes / (sum(task[3] for task in tasks) or 1)
        totals = {q: np.zeros(shapes[q], complex) for q in self.transfers}
        lock = threading.Lock()

        def work(task: tuple[Transitions, int, Array, float]) -> None:
            transitions, q, star_j, cost = task
            for order in self.transfers[q].orders:
                part = add_up(q, order, (x for p in star_j for x in transitions.rows(order, p)))
                with lock:
                    totals[q] += part
            self.advance(progress_per_cost * cost)

        team.run(work, tasks)
        summed = {q: team.comm.sum(totals.pop(q), self.screening.owner(q)) for q in self.transfers}
        return {q: summed[q] for q in self.screening.mine(list(self.transfers))}

    def _tasks(self, transitions: Transitions, per_thread: int) -> list[tuple[int, Array, float]]:
        """This rank's q-points and stars of one set of transitions, with their costs."""
        layout = transitions.bands.orbitals.layout
        cost_qp = {
            q: transitions.pairs(transfer)
            for q, transfer in self.transfers.items()
            if transitions in self.transitions.at(transfer)
        }
        tasks, costs = polarizability_tasks(cost_qp, per_thread * layout.pools * self.team.threads)
        with_costs = [(*task, cost) for task, cost in zip(tasks, costs)]
        return layout.tasks(self.team.comm.rank, with_costs, costs)
