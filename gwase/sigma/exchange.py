"""The exchange self-energy."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.bare import BareInteraction
from gwase.crystal.zone.kpoints import Stars
from gwase.electrons.bands import Bands
from gwase.pairs.densities import Bras, PairBox
from gwase.pairs.reach import Tails
from gwase.parallel.team import Team
from gwase.sigma.stored_sum import Advance, Packing, StoredSum, fingerprint
from gwase.sigma.wedge import OuterStates, Tasks, inner_weights, sigma_tasks
from gwase.storage.checkpoint import NOWHERE, Checkpoint

_TASKS_PER_WORKER = 32


@dataclass(frozen=True, eq=False)
class BareExchange:
    """The exchange self-energy, a `StaticTerm`. With the inner bands m from `below` on, it is

        Σ_x[n, n'] = -1/(N_k V) Σ_q Σ_m f_m Σ_G M_nm(k - q, q, G) v(q + G) conj(M_n'm(k - q, q, G))

    up to the cutoff of the states (Hybertsen and Louie, Phys. Rev. B 34, 5390 (1986)). Spinors
    change nothing but M (Barker et al., Phys. Rev. B 106, 115127, Sec. II).

    The tails of the pair products reach that sphere of G-vectors itself. If `tails` lets them
    alias, they move a semicore level by 0.1 eV.
    """

    bare: BareInteraction
    team: Team
    checkpoint: Checkpoint = NOWHERE
    tails: Tails = Tails.RESOLVED
    below: int = 0

    def __call__(self, targets: list[OuterStates], bands: Bands) -> list[Array]:
        inner = self.tails.of(bands.truncated(bands.count, self.below) if self.below else bands)
        cutoff = bands.mean_field.cutoff
        transfers = self.bare.sampling.transfers
        return exchange_sums(
            targets, inner, transfers, self.bare, cutoff, self.team, self.checkpoint
        )


def exchange_sums(
    targets: list[OuterStates],
    bands: Bands,
    transfers: Stars,
    interaction: Callable[[Array], Array],
    cutoff: float,
    team: Team,
    checkpoint: Checkpoint = NOWHERE,
) -> list[Array]:
    """The sum of `BareExchange` over any q-points, with any function of q + G in place of v/V.

    Stored sums are named by their targets alone, so a checkpoint serves only one choice of the
    other arguments.
    """
    box = PairBox.for_bands(bands, cutoff, team)
    tasks = sigma_tasks([target.states.k for target in targets], transfers, bands.stars)
    terms = _ExchangeTerms(targets, bands, transfers, interaction, cutoff, box, tasks, team)
    stored = StoredSum(_name(targets), "exchange", terms.count_q.tolist(), checkpoint, team)
    sum_x = stored.total(terms.batches, terms)
    return [
        (target.complete if target.matrix else target.diagonal)(total)
        for target, total in zip(targets, terms.packing.views(sum_x))
    ]


@dataclass(frozen=True, eq=False)
class _ExchangeTerms:
    """The terms of the sum over q. A task is one q with the inner states of one star p."""

    targets: list[OuterStates]
    bands: Bands
    transfers: Stars
    interaction: Callable[[Array], Array]
    cutoff: float
    box: PairBox
    tasks: Tasks
    team: Team
    _spheres: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @cached_property
    def packing(self) -> Packing:
        return Packing([(len(target.outer),) * (1 + target.matrix) for target in self.targets])

    @property
    def count_q(self) -> Array:
        """The number of terms of each irreducible q."""
        count_t = [len(terms) for terms in self.tasks.values()]
        return np.bincount([q for q, _ in self.tasks], count_t, len(self.transfers))

    def batches(self, missing: list[int]) -> Iterator[list[int]]:
        """Split the q-points into batches with so many tasks that workers lose little by waiting.

        Only the last batch may be smaller.
        """
        tasks_q = np.bincount([q for q, _ in self.tasks], minlength=len(self.transfers))
        batch: list[int] = []
        for q in missing:
            batch.append(q)
            if tasks_q[batch].sum() >= _TASKS_PER_WORKER * self.team.workers or q == missing[-1]:
                yield batch
                batch = []

    def __call__(self, batch: list[int], advance: Advance) -> Array:
        """The packed sums of each q of the batch, as [q, x]."""
        tasks, team = self.tasks, self.team
        keys = [key for key in tasks if key[0] in batch]
        mine = team.mine(keys, [len(tasks[key]) for key in keys])
        count = sum(len(tasks[key]) for key in mine)

        def work(key: tuple[int, int]) -> list[tuple[int, Array, Array]]:
            parts = self._task(*key)
            advance(len(tasks[key]) / count)
            return parts

        sum_qx = np.zeros((len(batch), self.packing.size), complex)
        views = dict(zip(batch, map(self.packing.views, sum_qx)))
        for (q, _), parts in zip(mine, team.run(work, mine)):
            for number, row_n, part in parts:
                views[q][number][np.ix_(*[row_n] * part.ndim)] += part
        return team.comm.sum(sum_qx)

    def _task(self, q: int, p: int) -> list[tuple[int, Array, Array]]:
        """For each block: the number of its target, its rows there, and its part of their sums."""
        bands, targets = self.bands, self.targets
        vector_Gi, coulomb_G = self._sphere(q)
        f_n = bands.occupation_pn[p] * inner_weights(targets, bands.energy_pn[p])
        f_n = f_n * (bands.share_pn[p] > 0)
        if not f_n.any():
            return []
        filled = bands.orbitals.low(p)[np.flatnonzero(f_n)]

        def probes() -> Iterator[Bras]:
            terms = self.tasks[q, p]
            return (x.probe(targets[x.target].outer, bands.stars, vector_Gi) for x in terms)

        parts = []
        for probe, kets, block, pair_Gnm in self.box.with_blocks(probes, [filled]):
            term = probe.tag
            f_m = f_n[kets.band_n[block]].astype(coulomb_G.dtype)
            left_Gnm = pair_Gnm * -np.outer(coulomb_G, f_m)[:, None]
            value = term.contract(left_Gnm, pair_Gnm, targets[term.target])
            parts.append((term.target, probe.row_n, value))
        return parts

    def _sphere(self, q: int) -> tuple[Array, Array]:
        """The vectors q + G, and the interaction at them."""
        if q not in self._spheres:
            point = self.transfers.irreducible_pi[q]
            vector_Gi = self.bands.mean_field.crystal.sphere(point, self.cutoff) + point
            real = np.finfo(self.bands.dtype).dtype
            self._spheres[q] = vector_Gi, self.interaction(vector_Gi).astype(real)
        return self._spheres[q]


def _name(targets: list[OuterStates]) -> str:
    """The name of the stored partial sums, a hash of these very states with their phases."""
    values: list[Array | bool] = []
    for target in targets:
        values += [target.outer.k, target.outer.coeff_Gsn, target.matrix]
    return f"exchange-{fingerprint(values)}"
