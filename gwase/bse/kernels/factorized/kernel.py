"""The direct kernel of a fine grid as a convolution over k, never stored as a matrix.

With pair densities sampled at a few points r_μ (`density_fitting.py`), K_d multiplies the
electron-hole wave function Ψ(r_μ + R, r_ν) by a real W_μν(R), and a Fourier transform over k leads
there and back. See Henneke et al., Commun. Appl. Math. Comput. Sci. 15, 89 (2020).
"""

from copy import copy
from functools import partial

import numpy as np

from gwase.arrays import Array
from gwase.bse.blocks import Blocks
from gwase.bse.kernels.factorized.density_fitting import Fit, fit_densities
from gwase.bse.kernels.factorized.pair_samples import Source
from gwase.bse.kernels.factorized.point_interaction import Block, tabulate
from gwase.bse.kernels.factorized.regions import Regions
from gwase.bse.kernels.protocol import DirectKernel
from gwase.bse.transitions.window import CONDUCTION, VALENCE, TransitionWindow
from gwase.crystal.states import States
from gwase.kernels.convolution import PADDING, convolve
from gwase.kernels.lines import aligned
from gwase.pairs.densities import PairBox
from gwase.parallel.budget import ArrayStore
from gwase.parallel.team import Team, assign
from gwase.screening.w.fine import FineInteraction
from gwase.storage.checkpoint import NOWHERE, Checkpoint

# One block of Ψ has this many electron points, and this many (hole point, spinor) pairs, so that
# the rows that the convolution combines stay in the cache.
_ROWS = 16
_COLUMNS = 32


class FactorizedKernel(DirectKernel):
    """The direct kernel as a convolution, with blocks of points (μ, ν) shared out over ranks."""

    breaks_symmetry = True

    def __init__(
        self,
        window: TransitionWindow,
        interaction: FineInteraction,
        blocks: Blocks,
        tolerance: float,
        team: Team,
        checkpoint: Checkpoint = NOWHERE,
    ) -> None:
        mean_field = window.mean_field
        self._window = window
        self._team = team
        self._coupled = blocks.coupled
        self._spinors = mean_field.spinors
        self.spins = range(self._spinors)  # the electron's spinor components that are summed
        box = PairBox(mean_field.crystal, mean_field.cutoff, interaction.cutoff, window.dtype, team)
        regions = Regions(window.grid, mean_field.crystal, interaction.cutoff)
        sources: list[Source] = [partial(window.side, side) for side in (CONDUCTION, VALENCE)]
        if self._coupled:  # valence and conduction states pair up, so one set of points serves all
            sources = [partial(_joined, window)]
        fits = fit_densities(sources, window.band_edge(), regions, box, tolerance, team, checkpoint)
        self.electron = fits[0]
        self.hole = fits[-1]
        team.log.info(
            f"  {len(self.electron.point_m)} electron and {len(self.hole.point_m)} hole points "
            f"give the pair densities to {max(fit.error for fit in fits):.1%}"
        )
        self._sample_states(sources, fits, box)

        columns = _COLUMNS // self._spinors
        every_block = [
            (slice(m, m + _ROWS), slice(n, n + columns))
            for m in range(0, len(self.electron.point_m), _ROWS)
            for n in range(0, len(self.hole.point_m), columns)
        ]
        self._blocks: list[Block] = every_block[team.comm.rank :: team.comm.size]
        self._tables = ArrayStore(team.kept)
        sizes: list[float] = []
        for table in tabulate(interaction, regions, self.electron, self.hole, every_block, team):
            self._tables[len(sizes)] = table
            sizes.append(table.size)
        owner_b = assign(sizes, team.threads)
        self._shares = [np.flatnonzero(np.equal(owner_b, x)).tolist() for x in range(team.threads)]
        shape = (len(window.grid) * (_ROWS * _COLUMNS + PADDING),)
        self._buffers = [aligned(shape, window.dtype) for _ in range(team.threads)]

    def add(self, matrix_kcvx: Array, resonant: float, coupling: float, out_kcvx: Array) -> None:
        weight = self._spinors / len(self.spins)
        self._add(self.spins, matrix_kcvx, weight * resonant, weight * coupling, out_kcvx)

    def on_even_amplitudes(self) -> "FactorizedKernel | None":
        """Return twice the part with the electron's spin up. Time reversal gives the other."""
        if self._spinors == 1:
            return None
        half = copy(self)
        half.spins = range(1)
        return half

    def _add(
        self, spins: range, matrix_kcvx: Array, resonant: float, coupling: float, out_kcvx: Array
    ) -> None:
        nc = self._window.conduction
        for x in range(matrix_kcvx.shape[3]):
            matrix_knn = resonant * matrix_kcvx[..., x]
            if self._coupled:
                count = nc + self._window.valence
                matrix_knn = np.zeros((len(matrix_kcvx), count, count), matrix_kcvx.dtype)
                matrix_knn[:, :nc, nc:] = resonant * matrix_kcvx[..., x]
                matrix_knn[:, nc:, :nc] = coupling * matrix_kcvx[..., x].conj().swapaxes(1, 2)
            parts = self._team.run(
                partial(self._apply, matrix_knn, spins), range(self._team.threads)
            )
            out_kcvx[..., x] += sum(parts)

    def _apply(self, matrix_knn: Array, spins: range, thread: int) -> Array:
        """Return the part of K_d A that comes from the blocks of one thread.

        Ψ_k(μs, νs') = Σ_cv ψ_ck(r_μ, s) A_cvk conj(ψ_vk(r_ν, s')),
        (K_d A)_cvk = Σ_μs,νs' conj(ψ_ck(r_μ, s)) [Σ_k' W_μν(k - k') Ψ_k'](μs, νs') ψ_vk(r_ν, s').
        """
        nc = self._window.conduction
        points = len(matrix_knn)
        total_kcv = np.zeros((points, nc, self._window.valence), complex)
        for number in self._shares[thread]:
            m, n = self._blocks[number]
            valence_kmv, adjoint_knm = self._right[n.start]
            for s in spins:
                left_kmn = self._left_skmn[s][:, m]
                shape = (points, left_kmn.shape[1], valence_kmv.shape[1])
                used = shape[1] * shape[2]
                row = used + -used % PADDING + PADDING
                padded_kx = self._buffers[thread][: points * row].reshape(points, row)
                padded_kx[:, used:] = 0
                pair_kmm = padded_kx[:, :used].reshape(shape)
                np.matmul(left_kmn @ matrix_knn, adjoint_knm, out=pair_kmm)
                convolve(padded_kx, self._tables[number], self._spinors)
                total_kcv += left_kmn[..., :nc].conj().swapaxes(1, 2) @ (pair_kmm @ valence_kmv)
                each = 16.0 * valence_kmv.shape[2] + 4 * sum(self._window.grid.size)
                self._team.log.count(pair_kmm.size * each)
        return total_kcv

    def _sample_states(self, sources: list[Source], fits: list[Fit], box: PairBox) -> None:
        """ψ at the points: the electron's as [s, k, μ, n], the hole's in blocks [k, (s, ν), n]."""

        def one(k: int) -> list[Array]:
            found = []
            for source, fit in zip(sources, fits):
                states = source(k)
                periodic_xyzsn = box.values(states.coeff_Gsn, states.miller_Gi)
                periodic_msn = periodic_xyzsn.reshape(box.points, -1, len(states))[fit.point_m]
                phase_m = np.exp(2j * np.pi * fit.position_mi @ states.k).astype(box.dtype)
                found.append((periodic_msn * phase_m[:, None, None]).swapaxes(0, 1))
            return found

        sides = [
            np.array(side) for side in zip(*self._team.map(one, range(len(self._window.grid))))
        ]
        self._left_skmn = np.ascontiguousarray(sides[0].swapaxes(0, 1))
        self._right = {}
        hole_ksmn = sides[-1]
        columns = _COLUMNS // self._spinors
        for n in range(0, hole_ksmn.shape[2], columns):
            block_ksmn = hole_ksmn[:, :, n : n + columns]
            block_kmn = block_ksmn.reshape(len(hole_ksmn), -1, hole_ksmn.shape[3])
            self._right[n] = (
                np.ascontiguousarray(block_kmn[..., -self._window.valence :]),
                np.ascontiguousarray(block_kmn.conj().swapaxes(1, 2)),
            )


def _joined(window: TransitionWindow, k: int) -> States:
    """Conduction and valence states as one set."""
    v, c = window.states(k)
    return States.joined([c, v])
