"""Σ_x and Σ_c for sets of states at any k-points, summed over the wedge of each little group."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.average import Coulomb
from gwase.crystal.fields import FieldSpace
from gwase.crystal.states import multiplet_mean
from gwase.dft.hamiltonian import LocalPotential
from gwase.electrons.orbitals import Library
from gwase.electrons.protocol import MeanField
from gwase.pairs.densities import PairBox
from gwase.parallel.team import Team
from gwase.screening.dielectric import Dielectric
from gwase.screening.stage import Screening, batches
from gwase.sigma.band_sum import BandSum, contribution
from gwase.sigma.contour import ContourKernel
from gwase.sigma.geometry import Target, Term, inner_weights, sigma_tasks
from gwase.sigma.poles import Kernel, PoleKernel, StaticKernel, godby_needs, hybertsen_louie
from gwase.storage.checkpoint import NOWHERE, Checkpoint


@dataclass
class SelfEnergy:
    """`remainder` is the share of the missing static Coulomb hole that is added: 0, 1/2, or 1 for COHSEX."""

    mean_field: MeanField
    screening: Screening
    coulomb: Coulomb
    scheme: str
    remainder: float
    team: Team

    def exchange(self, targets: list[Target], library: Library) -> list[Array]:
        """Σ_x as [n] or [n, n'], from the inner states of `library`."""
        mean_field, team, stars = self.mean_field, self.team, self.screening.stars
        box = PairBox(mean_field.crystal, mean_field.cutoff, mean_field.cutoff, library.dtype, team)
        tasks = sigma_tasks([target.states.k for target in targets], stars, library.stars)
        real = np.finfo(library.dtype).dtype

        @cache
        def sphere(q: int) -> tuple[Array, Array]:
            vector_Gi = mean_field.crystal.sphere(stars.irreducible_pi[q], mean_field.cutoff) + stars.irreducible_pi[q]
            return vector_Gi, (self.coulomb(vector_Gi) / mean_field.crystal.volume).astype(real)

        def work(task: tuple[int, int]) -> list[tuple[int, Array]]:
            (vector_Gi, coulomb_G), p, parts = sphere(task[0]), task[1], []
            occupation_n = library.occupation_pn[p] * inner_weights(targets, library.energy_pn[p])
            kets = library.low(p)[np.flatnonzero(occupation_n)]
            occupation_m = occupation_n[kets.band_n].astype(real)
            probes = (term.probe(targets[term.target].outer, library.stars, vector_Gi) for term in tasks[task])
            for probe, block, pair_Gnm in box.densities(probes, kets):
                weighted_Gnm = pair_Gnm * -np.outer(coulomb_G, occupation_m[block])[:, None]
                parts.append(contribution(probe.tag, weighted_Gnm, pair_Gnm, targets[probe.tag.target].matrix))
            return parts

        totals = [np.zeros((len(t.outer),) * (1 + t.matrix), complex) for t in targets]
        for parts in team.track(work, team.mine(list(tasks), [len(terms) for terms in tasks.values()]), "exchange"):
            for index, part in parts:
                totals[index] += part
        return [(t.complete if t.matrix else t.diagonal)(team.comm.sum(total)) for t, total in zip(targets, totals)]

    def correlation(
        self, targets: list[Target], energies: list[Array], library: Library, checkpoint: Checkpoint = NOWHERE
    ) -> list[tuple[Array, Array]]:
        """Σ_c as [n, w, band share] at energies [n, w], and if wanted Σ_c(E_n)[n, n'] at the first of them.

        Energies must be equal within a multiplet. Matrices come from the Hermitian part of Σ(E).
        """
        team, screening = self.team, self.screening
        energies = [energy[:: target.copies] for target, energy in zip(targets, energies)]
        tasks = sigma_tasks([target.states.k for target in targets], screening.stars, library.stars)
        box = PairBox(self.mean_field.crystal, self.mean_field.cutoff, screening.settings.cutoff, library.dtype, team)
        band_sum = BandSum(targets, energies, library, box, self.remainder, team)
        # Partial sums belong to these very states, phases included.
        digest = hashlib.sha256(
            b"".join(t.outer.coeff_Gsn.tobytes() + e.tobytes() + bytes([t.matrix]) for t, e in zip(targets, energies))
        )
        names = [f"{digest.hexdigest()[:16]}-q{q}" for q in range(len(screening.stars))]
        pieces = team.map(checkpoint.load, names)
        missing = [q for q, piece in enumerate(pieces) if piece is None]
        each = 16 * (1 + len(screening.settings.frequencies.points)) * len(screening.fetch(0, "miller_Gi")) ** 2
        with team.log.progress("self-energy", len(missing)) as advance:
            for batch in batches(missing, each, team):
                for q, sums in zip(batch, self._batch(batch, tasks, band_sum, advance)):
                    pieces[q] = {"sums": sums}
                team.run(lambda q: checkpoint.save(names[q], pieces[q] or {}), screening.mine(batch))
        total = np.sum([piece["sums"] for piece in pieces if piece is not None], axis=0)
        if self.remainder:
            self._coulomb_hole  # noqa: B018  (a collective, so it cannot wait for the tasks below)
        return team.map(lambda task: self._finish(task[0], *task[1]), list(zip(targets, band_sum.unpack(total))))

    def _batch(
        self,
        batch: list[int],
        tasks: dict[tuple[int, int], list[Term]],
        band_sum: BandSum,
        advance: Callable[[float], None],
    ) -> Array:
        team, screening = self.team, self.screening
        keys = [key for key in tasks if key[0] in batch]
        mine = band_sum.library.layout.tasks(team.comm.rank, keys, [len(tasks[key]) + 0.3 for key in keys])
        owned = screening.mine(batch)
        built = dict(zip(owned, team.run(lambda q: self._kernel(screening.local(q)), owned)))
        # A kernel goes only to the ranks that have a task for it.
        wishes = team.comm.allgather({q for q, _ in mine})
        mail = team.comm.alltoall([{q: built[q] for q in wish if q in built} for wish in wishes])
        kernels = {q: kernel for message in mail for q, kernel in message.items()}

        def work(key: tuple[int, int]) -> Array:
            kernel, vector_Gi = kernels[key[0]]
            sums = band_sum(kernel, vector_Gi, key[1], tasks[key])
            advance(len(batch) / len(mine))
            return sums

        sum_qx = np.zeros((len(batch), band_sum.size), complex)
        for (q, _), sums in zip(mine, team.run(work, mine)):
            sum_qx[batch.index(q)] += sums
        return team.comm.sum(sum_qx)

    def _finish(self, target: Target, diagonal_nwb: Array, matrix_nn: Array) -> tuple[Array, Array]:
        states, hole_nn = target.states, np.zeros((len(target.states),) * 2)
        if self.remainder:
            hole_nn = self.remainder * self._coulomb_hole.expectation(states.miller_Gi, states.coeff_Gsn)
        hole_n = multiplet_mean(states.energy_n, hole_nn.diagonal().real)
        diagonal_nwb = target.diagonal(np.cumsum(diagonal_nwb, axis=2)) + hole_n[:, None, None]
        return diagonal_nwb, target.complete(matrix_nn) + hole_nn if target.matrix else matrix_nn

    def _roots(self, dielectric: Dielectric) -> Array:
        return np.sqrt(self.coulomb(dielectric.miller_Gi + dielectric.q) / self.mean_field.crystal.volume)

    def _kernel(self, dielectric: Dielectric) -> tuple[Kernel, Array]:
        """With the vectors q + G that it acts on."""
        frequencies, loss_GG, root_G = (
            self.screening.settings.frequencies,
            dielectric.static_GG,
            self._roots(dielectric),
        )
        vector_Gi = dielectric.miller_Gi + dielectric.q
        if self.scheme == "contour-deformation":
            return ContourKernel(dielectric, root_G, frequencies), vector_Gi
        static_GG = (loss_GG * np.outer(root_G, root_G)).astype(loss_GG.dtype)
        if self.scheme == "cohsex":
            return StaticKernel(static_GG), vector_Gi
        if self.scheme == "godby-needs":
            pole_GG = godby_needs(loss_GG, dielectric.dynamic_wbb[0], frequencies.imaginary[0])
        else:
            density_GG = self.mean_field.density.matrix(dielectric.miller_Gi)
            pole_GG = hybertsen_louie(loss_GG, vector_Gi @ self.mean_field.crystal.reciprocal, density_GG)
        return PoleKernel(static_GG, pole_GG.astype(loss_GG.real.dtype)), vector_Gi

    @cached_property
    def _coulomb_hole(self) -> LocalPotential:
        """The static Coulomb hole of all bands, (W - v)(r, r)/2, a local potential."""
        screening, crystal = self.screening, self.mean_field.crystal
        space = FieldSpace(crystal, 4 * screening.settings.cutoff, screening.stars.symmetry)
        part = partial(_hole_part, space, self._roots, screening)
        total_G = sum(self.team.run(part, screening.mine()), np.zeros(len(space.miller_Gi), complex))
        return LocalPotential(
            space.field(space.symmetrize(self.team.comm.sum(total_G))), crystal, self.mean_field.cutoff
        )


def _hole_part(space: FieldSpace, roots: Callable[[Dielectric], Array], screening: Screening, q: int) -> Array:
    dielectric = screening.local(q)
    root_G = roots(dielectric)
    static_GG = -0.5 * screening.stars.weight_p[q] * dielectric.static_GG * np.outer(root_G, root_G)
    return space.sum_differences(dielectric.miller_Gi, static_GG)
