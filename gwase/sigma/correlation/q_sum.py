"""Σ_c for sets of states at any k-points: its sum over q, shared out over ranks and threads."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.dft.local_potential import LocalPotential
from gwase.electrons.bands import Bands
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.pairs.densities import PairBox
from gwase.pairs.reach import Tails
from gwase.parallel.team import Team
from gwase.screening.settings import SignedFrequencies
from gwase.screening.w.interaction import ScreenedInteraction
from gwase.sigma.correlation.band_sum import BAND_SHARES, BandSum
from gwase.sigma.correlation.contour import ContourKernel, SignedContourKernel
from gwase.sigma.correlation.coulomb_hole import coulomb_hole
from gwase.sigma.correlation.kernel import Kernel, StaticKernel
from gwase.sigma.correlation.pair_values import PairValues
from gwase.sigma.correlation.pole_kernel import PoleKernel
from gwase.sigma.correlation.pole_models import godby_needs, hybertsen_louie
from gwase.sigma.correlation.scheme import Scheme
from gwase.sigma.stored_sum import Advance, StoredSum, fingerprint
from gwase.sigma.wedge import OuterStates, Tasks, sigma_tasks
from gwase.storage.checkpoint import NOWHERE, Checkpoint

_TRANSFORM_COST = 0.3  # of the inner states of a task, in units of one of its terms


@dataclass(frozen=True, eq=False)
class Correlation:
    """The correlation self-energy Σ_c of one W and one treatment of its frequency.

    `remainder` is the share of the missing static Coulomb hole that is added. That is 0, or 1/2
    (Deslippe et al., Phys. Rev. B 87, 165124 (2013)), or 1 for COHSEX. The band sum takes that
    share of its own static hole out, and the closed form of all bands is added.
    """

    mean_field: MeanField
    interaction: ScreenedInteraction
    scheme: Scheme
    remainder: float
    team: Team
    as_published: bool  # whether a plasmon pole is that of other codes, with its jumps
    tails: Tails = Tails.RESOLVED

    def __call__(
        self,
        targets: list[OuterStates],
        energies: list[Array],
        bands: Bands,
        checkpoint: Checkpoint = NOWHERE,
        pairs: PairValues | None = None,
    ) -> list[tuple[Array, Array]]:
        """For each target, Σ_c as [n, w, b] at energies [n, w], and if wanted Σ_c(E_n)[n, n'].

        The matrix is taken at the first energies, from the Hermitian part of Σ(E). Energies must be
        equal within a multiplet.

        Along b comes first the sum with `Windows.probe` added, and then the sums up to each of the
        `BAND_SHARES`. So the last is Σ_c itself.

        `pairs` gets the terms that are computed now, and so none of those that the checkpoint has.
        """
        cutoff = self.interaction.screening.settings.cutoff
        energies = [energy_nw[:: target.copies] for target, energy_nw in zip(targets, energies)]
        box = PairBox.for_bands(self.tails.of(bands), cutoff, self.team)
        band_sum = BandSum(targets, energies, bands, box, self.remainder, self.team, pairs)
        sums = band_sum.unpack(self._sum_over_q(band_sum, checkpoint))
        hole = self._coulomb_hole if self.remainder else None
        return self.team.map(
            lambda k: self._finish(targets[k], *sums[k], hole), range(len(targets))
        )

    @cached_property
    def _coulomb_hole(self) -> LocalPotential:
        return coulomb_hole(self.interaction, self.mean_field.cutoff, self.team)

    def _kernel(self, q: int) -> tuple[Kernel, Array]:
        """The kernel of q, and the vectors q + G that it acts on. Only the owner of q calls it."""
        screening = self.interaction.screening
        frequencies = screening.settings.frequencies
        dielectric = self.interaction.dielectric(q)
        induced_GG = dielectric.static_GG
        if self.scheme is Scheme.CONTOUR_DEFORMATION:
            vector_Gi = dielectric.miller_Gi + dielectric.q
            root_G = self.interaction.bare.roots(vector_Gi)
            kind = (
                SignedContourKernel if isinstance(frequencies, SignedFrequencies) else ContourKernel
            )
            return kind(dielectric, root_G, frequencies), vector_Gi
        vector_Gi, static_GG = self.interaction.screened_part(q)
        static_GG = static_GG.astype(induced_GG.dtype)
        if self.scheme is Scheme.COHSEX:
            return StaticKernel(static_GG), vector_Gi
        if self.scheme is Scheme.GODBY_NEEDS:
            pole_GG = godby_needs(
                induced_GG, dielectric.dynamic_wbb[0], frequencies.imaginary[0], self.as_published
            )
        else:
            density_GG = self.mean_field.density.matrix(dielectric.miller_Gi)
            root_G = np.sqrt(self.interaction.sum_rule(vector_Gi))
            density_GG = density_GG * np.outer(root_G, root_G)
            vector_Gc = vector_Gi @ self.mean_field.crystal.reciprocal
            pole_GG = hybertsen_louie(induced_GG, vector_Gc, density_GG, self.as_published)
        return PoleKernel(static_GG, pole_GG.astype(induced_GG.real.dtype)), vector_Gi

    def _sum_over_q(self, band_sum: BandSum, checkpoint: Checkpoint) -> Array:
        screening = self.interaction.screening
        point_ki = [target.states.k for target in band_sum.targets]
        tasks = sigma_tasks(point_ki, screening.stars, band_sum.bands.stars)
        cost_q = [1.0] * len(screening.stars)
        stored = StoredSum(_name(band_sum), "self-energy", cost_q, checkpoint, self.team)
        return stored.total(screening.batches, partial(self._batch, tasks, band_sum))

    def _batch(self, tasks: Tasks, band_sum: BandSum, batch: list[int], advance: Advance) -> Array:
        """The packed sums of each q of the batch as [q, x], on all ranks."""
        team = self.team
        keys = [key for key in tasks if key[0] in batch]
        costs = [len(tasks[key]) + _TRANSFORM_COST for key in keys]
        mine = band_sum.bands.orbitals.layout.tasks(team.comm.rank, keys, costs)
        kernels = self._kernels_for(batch, {q for q, _ in mine})

        def work(key: tuple[int, int]) -> Array:
            q, p = key
            sums = band_sum(*kernels[q], p, tasks[key])
            advance(1 / len(mine))
            return sums

        sum_qx = np.zeros((len(batch), band_sum.size), complex)
        for (q, _), sums in zip(mine, team.run(work, mine)):
            sum_qx[batch.index(q)] += sums
        return team.comm.sum(sum_qx)

    def _kernels_for(self, batch: list[int], needed: set[int]) -> dict[int, tuple[Kernel, Array]]:
        """Build each kernel on the owner of its q, and send it only to the ranks that need it."""
        comm = self.team.comm
        owned = self.interaction.screening.mine(batch)
        built = dict(zip(owned, self.team.run(self._kernel, owned)))
        outgoing = [{q: built[q] for q in wish if q in built} for wish in comm.allgather(needed)]
        return {q: kernel for message in comm.alltoall(outgoing) for q, kernel in message.items()}

    def _finish(
        self,
        target: OuterStates,
        diagonal_nwb: Array,
        matrix_nn: Array,
        hole: LocalPotential | None,
    ) -> tuple[Array, Array]:
        """Complete the sum over the wedge, and add the Coulomb hole in closed form."""
        states = target.states
        hole_nn = np.zeros((len(states), len(states)))
        if hole is not None:
            hole_nn = self.remainder * hole.expectation(states.miller_Gi, states.coeff_Gsn)
        hole_n = multiplet_mean(states.energy_n, hole_nn.diagonal().real)
        shares_nwb, probe_nwb = np.split(diagonal_nwb, [len(BAND_SHARES)], axis=2)
        partial_nwb = np.cumsum(shares_nwb, axis=2)
        probed_nwb = partial_nwb[..., -1:] + probe_nwb.sum(axis=2, keepdims=True)
        diagonal_nwb = np.concatenate([probed_nwb, partial_nwb], axis=2)
        diagonal_nwb = target.diagonal(diagonal_nwb) + hole_n[:, None, None]
        return diagonal_nwb, target.complete(matrix_nn) + hole_nn if target.matrix else matrix_nn


def _name(band_sum: BandSum) -> str:
    """The name of the stored partial sums, a hash of the states with their phases and energies."""
    values: list[Array | bool] = []
    for target, energy_nw in zip(band_sum.targets, band_sum.energies):
        values += [target.outer.coeff_Gsn, energy_nw, target.matrix]
    return fingerprint(values)
