"""The direct kernel of a fine grid as a convolution over k, never stored as a matrix.

With pair densities sampled at a few points r_μ (`sampling.py`), K_d multiplies the electron-hole wave
function Ψ(r_μ + R, r_ν) by a real W_μν(R), and a Fourier transform over k leads there and back. See
Henneke et al., Commun. Appl. Math. Comput. Sci. 15, 89 (2020).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.fft

from gwase.arrays import Array
from gwase.bse.convolution import PADDING, convolve
from gwase.bse.density_fitting import Sampler, Source, regions
from gwase.bse.window import CONDUCTION, VALENCE, Window
from gwase.crystal.cell import MillerIndex
from gwase.crystal.kpoints import Stars
from gwase.crystal.states import States
from gwase.crystal.transform import aligned
from gwase.pairs.densities import PairBox
from gwase.parallel.array_store import ArrayStore
from gwase.parallel.team import Team, assign
from gwase.screening.fine_interaction import Interaction
from gwase.storage.checkpoint import NOWHERE, Checkpoint, Piece

_ROWS, _COLUMNS = 16, 32  # (point, spinor) pairs on each side of one block of Ψ


@dataclass(frozen=True, eq=False)
class _Side:
    """The points of the electron or the hole, and their ζ for each region of q."""

    point_m: Array
    position_mi: Array
    zeta: dict[int, Array]
    error: float


class FactorizedKernel:
    """Blocks of points (μ, ν) are shared out over the ranks. `error` is the measured error of the fit."""

    def __init__(
        self,
        window: Window,
        interaction: Interaction,
        full: bool,
        tolerance: float,
        team: Team,
        checkpoint: Checkpoint = NOWHERE,
    ) -> None:
        mean_field, grid = window.mean_field, window.grid
        self._window, self._team, self._store = window, team, ArrayStore(team.kept)
        self._box = PairBox(mean_field.crystal, mean_field.cutoff, interaction.cutoff, window.library.dtype, team)
        # W(-q) is the conjugate of W(q), so half the grid is enough.
        self._half_q = np.flatnonzero(np.arange(len(grid)) % grid.size[2] <= grid.size[2] // 2)
        self._region_q = regions(grid)
        self._spheres = {
            int(region): _union(window, interaction.cutoff, grid.transfers.points[self._region_q == region])
            for region in np.unique(self._region_q[self._half_q])
        }
        # The coupling block pairs valence with conduction states, so there one set of points serves all.
        sources: list[Source] = (
            [partial(_joined, window)] if full else [partial(window.side, x) for x in (CONDUCTION, VALENCE)]
        )
        sides = self._fit(sources, tolerance, checkpoint)
        self._sides, self.error = (sides[0], sides[-1]), max(side.error for side in sides)
        self.points = tuple(len(side.point_m) for side in self._sides)
        self._waves(full)
        rows, columns = _ROWS // mean_field.spinors, _COLUMNS // mean_field.spinors
        blocks = [
            (slice(m, m + rows), slice(n, n + columns))
            for m in range(0, self.points[0], rows)
            for n in range(0, self.points[1], columns)
        ]
        self._blocks = blocks[team.comm.rank :: team.comm.size]
        self._tabulate(interaction, blocks)
        owner_b = assign([self._store[number].size for number in range(len(self._blocks))], team.threads)
        self._shares = [np.flatnonzero(np.equal(owner_b, thread)).tolist() for thread in range(team.threads)]
        self._buffers = [
            aligned((2, len(grid) * (_ROWS * _COLUMNS + PADDING)), self._box.dtype) for _ in range(team.threads)
        ]

    def _fit(self, sources: list[Source], tolerance: float, checkpoint: Checkpoint) -> list[_Side]:
        window, team, box = self._window, self._team, self._box

        def weight(vector_Gi: Array) -> Array:
            """A screened interaction."""
            return 1 / (np.square(vector_Gi @ window.mean_field.crystal.reciprocal).sum(axis=1) + 1)

        samplers = [Sampler(source, window.grid, box, weight) for source in sources]

        def points(side: int) -> Array:
            return checkpoint.cached(
                f"points-{box.name}-{side}",
                lambda: {"points": samplers[side].choose_points(self._spheres, tolerance)},
            )["points"]

        chosen = team.map(points, range(len(sources)))

        def fit(task: tuple[int, int]) -> Piece:
            def compute() -> Piece:
                zeta_mG, error = samplers[task[0]].fit(task[1], self._spheres[task[1]], chosen[task[0]])
                return {"zeta": zeta_mG, "error": np.array(error)}

            return checkpoint.cached(f"fit-{box.name}-{task[0]}-{task[1]}", compute)

        tasks = [(side, region) for side in range(len(sources)) for region in self._spheres]
        fits = dict(zip(tasks, team.map(fit, tasks, "kernel fit")))
        return [
            _Side(
                point_m,
                box.positions(point_m),
                {region: fits[side, region]["zeta"] for region in self._spheres},
                float(np.mean([fits[side, region]["error"] for region in self._spheres])),
            )
            for side, point_m in enumerate(chosen)
        ]

    def _waves(self, full: bool) -> None:
        """ψ[k, (μ, s), n] at the points: conduction then valence states, or both on either side if `full`."""
        window, box = self._window, self._box

        def one(k: int) -> list[Array]:
            found = []
            for states, side in zip([_joined(window, k)] if full else window.states(k)[::-1], self._sides):
                periodic = box.values(states.coeff_Gsn, states.miller_Gi).reshape(box.points, -1, len(states))
                phase_m = np.exp(2j * np.pi * side.position_mi @ states.k).astype(box.dtype)
                found.append((periodic[side.point_m] * phase_m[:, None, None]).reshape(-1, len(states)))
            return found

        sides = [np.array(side) for side in zip(*self._team.map(one, range(len(window.grid))))]
        self._left_kmn, self._full, self._right = sides[0], full, {}
        spinors, count = window.mean_field.spinors, sides[-1].shape[2]
        for n in range(0, self.points[1], _COLUMNS // spinors):  # in blocks, each with the spinor axis outside
            block: Array = sides[-1][:, n * spinors : n * spinors + _COLUMNS].reshape(
                len(sides[-1]), -1, spinors, count
            )
            block = block.swapaxes(1, 2).reshape(len(block), -1, count)
            self._right[n] = (
                np.ascontiguousarray(block[..., -window.valence :]),
                np.ascontiguousarray(block.conj().swapaxes(1, 2)),
            )

    def _tabulate(self, interaction: Interaction, blocks: list[tuple[slice, slice]]) -> None:
        """W_μν(R) of this rank's blocks. W is interpolated once for each star of q."""
        window, team, dtype = self._window, self._team, self._box.dtype
        transfers, (left, right) = window.grid.transfers, self._sides
        stars = Stars(transfers.points, transfers.subgroup(interaction.stars.symmetry))
        indices = {region: MillerIndex(miller_Gi) for region, miller_Gi in self._spheres.items()}
        mine = team.mine(np.unique(stars.star_k[self._half_q]).tolist())
        q_j = self._half_q[np.isin(stars.star_k[self._half_q], mine)]
        parts = [np.empty((len(q_j), len(left.point_m[m]), len(right.point_m[n])), dtype) for m, n in blocks]

        def star(p: int) -> None:
            miller_Gi, screened_GG = interaction(stars.irreducible_pi[p])
            screened_GG = screened_GG.astype(dtype)
            for j in np.flatnonzero(stars.star_k[q_j] == p):
                q, op, region = transfers.points[q_j[j]], stars.operation(q_j[j]), self._region_q[q_j[j]]
                image_Gi, phase_G = op.move(stars.irreducible_pi[p], miller_Gi, q)
                electron_mG, hole_mG = (
                    side.zeta[region][:, indices[region](image_Gi)]
                    * np.exp(2j * np.pi * side.position_mi @ q).astype(dtype)[:, None]
                    for side in self._sides
                )
                screened_mm = electron_mG @ (op.turn(screened_GG, phase_G) @ hole_mG.conj().T)
                for part, block in zip(parts, blocks):
                    part[j] = screened_mm[block]

        team.track(star, mine, "kernel")
        size, ranks = transfers.size, team.comm.size
        position_j = np.searchsorted(self._half_q, np.concatenate(team.comm.allgather(q_j)))
        for number, start in enumerate(range(0, len(blocks), ranks)):
            outgoing = [parts.pop(0) if start + rank < len(blocks) else None for rank in range(ranks)]
            incoming = team.comm.alltoall(outgoing)
            if number < len(self._blocks):
                half = np.empty((len(position_j), *incoming[0].shape[1:]), dtype)
                half[position_j] = np.concatenate(incoming)
                half_xyzmn = half.reshape(*size[:2], -1, *half.shape[1:])
                self._store[number] = scipy.fft.irfftn(half_xyzmn, size, axes=(0, 1, 2)) / -len(transfers)

    def add(self, matrix_kcvx: Array, resonant: float, coupling: float, out_kcvx: Array) -> None:
        """Add this rank's part of K_d (resonant·u + coupling·u†)."""
        nc, threads = self._window.conduction, self._team.threads
        for x in range(matrix_kcvx.shape[3]):
            matrix_knn = resonant * matrix_kcvx[..., x]
            if self._full:
                matrix_knn = np.zeros((len(matrix_kcvx), *self._left_kmn.shape[2:] * 2), matrix_kcvx.dtype)
                matrix_knn[:, :nc, nc:] = resonant * matrix_kcvx[..., x]
                matrix_knn[:, nc:, :nc] = coupling * matrix_kcvx[..., x].conj().swapaxes(1, 2)
            out_kcvx[..., x] += sum(self._team.run(partial(self._apply, matrix_knn), range(threads)))

    def _apply(self, matrix_knn: Array, thread: int) -> Array:
        """The blocks of one thread."""
        nc, spinors, points = self._window.conduction, self._window.mean_field.spinors, len(matrix_knn)
        total_kcv, buffers = np.zeros((points, nc, self._window.valence), complex), self._buffers[thread]
        for number in self._shares[thread]:
            m, n = self._blocks[number]
            left_kmn, (right_kmn, adjoint_knm) = (
                self._left_kmn[:, m.start * spinors : m.stop * spinors],
                self._right[n.start],
            )
            shape = (points, left_kmn.shape[1], right_kmn.shape[1])
            padded_kx, spare_kx = buffers[:, : points * (shape[1] * shape[2] + PADDING)].reshape(2, points, -1)
            pair, padded_kx[:, -PADDING:] = padded_kx[:, :-PADDING].reshape(shape), 0
            np.matmul(left_kmn @ matrix_knn, adjoint_knm, out=pair)
            convolve(padded_kx, spare_kx, self._store[number], spinors)
            total_kcv += left_kmn[..., :nc].conj().swapaxes(1, 2) @ (pair @ right_kmn)
            self._team.log.count(pair.size * (16.0 * right_kmn.shape[2] + 8 * sum(self._window.grid.size)))
        return total_kcv


def _joined(window: Window, k: int) -> States:
    """Conduction and valence states as one set."""
    v, c = window.states(k)
    coeff_Gsn = np.concatenate([c.coeff_Gsn, v.coeff_Gsn], axis=2)
    return replace(
        c, coeff_Gsn=coeff_Gsn, energy_n=np.append(c.energy_n, v.energy_n), band_n=np.append(c.band_n, v.band_n)
    )


def _union(window: Window, cutoff: float, point_qi: Array) -> Array:
    """The G-vectors that lie in the sphere of any of the points."""
    crystal, centre = window.mean_field.crystal, point_qi.mean(axis=0)
    radius = np.sqrt(2 * cutoff) * (1 + 1e-6)
    offset_qc = (point_qi - centre) @ crystal.reciprocal
    miller_Gi = crystal.sphere(centre, 0.5 * (radius + np.linalg.norm(offset_qc, axis=1).max()) ** 2)
    vector_Gc = (miller_Gi + centre) @ crystal.reciprocal
    nearest_G = (2 * vector_Gc @ offset_qc.T + np.square(offset_qc).sum(axis=1)).min(axis=1)
    return miller_Gi[np.square(vector_Gc).sum(axis=1) + nearest_G < radius**2]
