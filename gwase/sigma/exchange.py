"""The exchange self-energy."""

import hashlib
import math
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.electrons.bands import Bands
from gwase.pairs.densities import PairBox, Probe
from gwase.pairs.reach import Tails
from gwase.parallel.team import Team
from gwase.screening.interaction import BareInteraction
from gwase.sigma.geometry import Target, inner_weights, sigma_tasks
from gwase.sigma.stored_sum import Advance, StoredSum
from gwase.storage.checkpoint import NOWHERE, Checkpoint

_TASKS_PER_WORKER = 32


def exchange(
    targets: list[Target],
    bands: Bands,
    bare: BareInteraction,
    tails: Tails,
    team: Team,
    checkpoint: Checkpoint = NOWHERE,
) -> list[Array]:
    """Σ_x of each target as [n] or [n, n'], with the inner states m of `bands`.

        Σ_x[n, n'] = -1/(N_k V) Σ_q Σ_m f_m Σ_G M_nm(k - q, q, G) v(q + G) conj(M_n'm(k - q, q, G))

    up to the cutoff of the states (Hybertsen and Louie, Phys. Rev. B 34, 5390 (1986)). Spinors
    change nothing but M (Barker et al., Phys. Rev. B 106, 115127, Sec. II).

    The tails of products reach that sphere itself. Aliased, they move a semicore level by 0.1 eV.
    """
    cutoff = bands.mean_field.cutoff
    transfers = bare.sampling.transfers
    return exchange_sums(targets, tails.of(bands), transfers, bare, cutoff, team, checkpoint)


def exchange_sums(
    targets: list[Target],
    bands: Bands,
    transfers: Stars,
    interaction: Callable[[Array], Array],
    cutoff: float,
    team: Team,
    checkpoint: Checkpoint = NOWHERE,
) -> list[Array]:
    """The same sum over any q-points, with any function of q + G in place of v/V.

    Stored sums are known by their targets alone, so a checkpoint serves one choice of the rest.
    """
    crystal = bands.mean_field.crystal
    box = PairBox.for_bands(bands, cutoff, team)
    tasks = sigma_tasks([target.states.k for target in targets], transfers, bands.stars)
    real = np.finfo(bands.dtype).dtype

    @cache
    def sphere(q: int) -> tuple[Array, Array]:
        point = transfers.irreducible_pi[q]
        vector_Gi = crystal.sphere(point, cutoff) + point
        return vector_Gi, interaction(vector_Gi).astype(real)

    def work(task: tuple[int, int]) -> list[tuple[int, Array, Array]]:
        q, p = task
        vector_Gi, coulomb_G = sphere(q)
        f_n = bands.occupation_pn[p] * inner_weights(targets, bands.energy_pn[p])
        f_n = f_n * (bands.share_pn[p] > 0)
        if not f_n.any():
            return []
        filled = bands.orbitals.low(p)[np.flatnonzero(f_n)]

        def probes() -> Iterator[Probe]:
            return (x.probe(targets[x.target].outer, bands.stars, vector_Gi) for x in tasks[task])

        parts = []
        for probe, kets, block, pair_Gnm in box.with_blocks(probes, [filled]):
            term = probe.tag
            f_m = f_n[kets.band_n[block]].astype(real)
            left_Gnm = pair_Gnm * -np.outer(coulomb_G, f_m)[:, None]
            value = term.contract(left_Gnm, pair_Gnm, targets[term.target])
            parts.append((term.target, probe.row_n, value))
        return parts

    shapes = [(len(target.outer),) * (1 + target.matrix) for target in targets]
    ends = np.cumsum([math.prod(shape) for shape in shapes])

    def unpack(sum_x: Array) -> list[Array]:
        """Views of the sums of each target."""
        return [x.reshape(shape) for x, shape in zip(np.split(sum_x, ends[:-1]), shapes)]

    def compute(batch: list[int], advance: Advance) -> Array:
        keys = [key for key in tasks if key[0] in batch]
        mine = team.mine(keys, [len(tasks[key]) for key in keys])
        terms = sum(len(tasks[key]) for key in mine)

        def step(key: tuple[int, int]) -> list[tuple[int, Array, Array]]:
            parts = work(key)
            advance(len(tasks[key]) / terms)
            return parts

        sum_qx = np.zeros((len(batch), ends[-1]), complex)
        views = dict(zip(batch, map(unpack, sum_qx)))
        for (q, _), parts in zip(mine, team.run(step, mine)):
            for number, row_n, part in parts:
                views[q][number][np.ix_(*[row_n] * part.ndim)] += part
        return team.comm.sum(sum_qx)

    q_t = [q for q, _ in tasks]
    terms_q = np.bincount(q_t, [len(terms) for terms in tasks.values()], len(transfers))
    batches = partial(_batches, np.bincount(q_t, minlength=len(transfers)), team.workers)
    stored = StoredSum(_name(targets), "exchange", terms_q.tolist(), checkpoint, team)
    return [
        (target.complete if target.matrix else target.diagonal)(total)
        for target, total in zip(targets, unpack(stored.total(batches, compute)))
    ]


def _batches(tasks_q: Array, workers: int, missing: list[int]) -> Iterator[list[int]]:
    """Each but the last has so many tasks that the workers lose little by waiting for its end."""
    batch: list[int] = []
    for q in missing:
        batch.append(q)
        if tasks_q[batch].sum() >= _TASKS_PER_WORKER * workers or q == missing[-1]:
            yield batch
            batch = []


def _name(targets: list[Target]) -> str:
    """Partial sums belong to these very states, phases included."""
    digest = hashlib.sha256()
    for target in targets:
        outer = target.outer
        digest.update(outer.k.tobytes() + outer.coeff_Gsn.tobytes() + bytes([target.matrix]))
    return f"exchange-{digest.hexdigest()[:16]}"
