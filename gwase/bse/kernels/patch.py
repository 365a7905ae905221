"""The direct kernel of a patch, which is the part of a fine grid near the band edges.

It is the K_d of `exact.py`. Only the rows at the irreducible points are stored, and symmetry gives
the others. The pair densities come from the small bases of `tiles.py`, so that two k-points cost a
few small matrix products and no transform.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from gwase.arrays import Array
from gwase.bse.kernels.protocol import DirectKernel
from gwase.bse.kernels.tiles import Compressed, PairDensities, Tile, tiles_of
from gwase.bse.transitions.symmetry import PairSymmetry
from gwase.bse.transitions.window import CONDUCTION, VALENCE, TransitionWindow
from gwase.crystal.cell import MillerIndex, integers
from gwase.crystal.zone.kpoints import Stars, fold
from gwase.pairs.densities import PairBox
from gwase.parallel.budget import ArrayStore
from gwase.parallel.team import Team
from gwase.screening.w.fine import FineInteraction

_SHORTEST = 0.02  # a G that comes nearer to -q than this, in 1/bohr, gets no more weight for it
_ROWS_PER_BLOCK = 128
_COPIES_BYTES = 2e8  # for the images of the amplitudes under the group


@dataclass(frozen=True, eq=False)
class _Link:
    """The pair densities and transfers between one tile's irreducible points and another tile."""

    bra: int
    ket: int
    miller_Gi: Array
    holes: PairDensities
    electrons: PairDensities
    transfer_qi: Array  # the different k - k'
    transfer_pk: Array  # which of them each pair has


class PatchKernel(DirectKernel):
    """The resonant block of the direct kernel on a patch, with its rows shared out over ranks."""

    breaks_symmetry = True
    is_hermitian = False

    def __init__(
        self,
        window: TransitionWindow,
        interaction: FineInteraction,
        symmetry: PairSymmetry,
        tolerance: float,
        team: Team,
    ) -> None:
        self._window = window
        self._team = team
        self._store = ArrayStore(team.kept)
        stars = window.stars
        # The operation that takes each point to its irreducible one.
        used_g, self._image_k = np.unique(stars.number_k, return_inverse=True)
        self._operations = [symmetry.on_pairs(stars.symmetry.operations[g]) for g in used_g]

        elements = _Elements(window, interaction, tolerance, team)
        rows = len(stars) * window.valence * window.conduction
        count = min(len(stars), max(team.workers, rows // _ROWS_PER_BLOCK))
        self._blocks = team.mine(np.array_split(np.arange(len(stars)), count))

        def build(number: int) -> None:
            self._store[number] = np.vstack([elements.row(p) for p in self._blocks[number]])

        team.track(build, range(len(self._blocks)), "kernel")

    def add(self, matrix_kcvx: Array, resonant: float, coupling: float, out_kcvx: Array) -> None:
        """Add this rank's part of K_d u. At k = g⁻¹p that is g⁻¹ of the row of p times g u."""
        each = len(self._operations) * matrix_kcvx[..., 0].nbytes
        width = max(1, int(min(_COPIES_BYTES, self._team.scratch) / each))
        for start in range(0, matrix_kcvx.shape[3], width):
            part = np.s_[..., start : start + width]
            out_kcvx[part] += resonant * self._apply(matrix_kcvx[part])

    def _apply(self, matrix_kcvx: Array) -> Array:
        stars = self._window.stars
        pairs = matrix_kcvx.shape[1:3]
        images = self._team.run(lambda op: op.on_matrices(matrix_kcvx), self._operations)
        image_Ty = np.stack(images, axis=3).reshape(matrix_kcvx[..., 0].size, -1)
        found_pcvgx = np.zeros((len(stars), *pairs, len(images), matrix_kcvx.shape[3]), complex)

        def multiply(number: int) -> None:
            rows = self._store[number]
            self._team.log.count(8.0 * rows.size * image_Ty.shape[1])
            found_pcvgx[self._blocks[number]] = (rows @ image_Ty).reshape(
                -1, *found_pcvgx.shape[1:]
            )

        self._team.run(multiply, range(len(self._blocks)))
        found_kcvx = found_pcvgx[stars.star_k, :, :, self._image_k]
        reversed_k = np.array([op.antiunitary for op in self._operations])[self._image_k]
        found_kcvx[reversed_k] = found_kcvx[reversed_k].conj()
        return found_kcvx


class _Elements:
    """K_d[cvk, c'v'k'] = -1/N_k Σ_μν m_cc'(μ) W_μν(k - k') conj(m_vv'(ν)).

    The m are the coefficients of the pair densities, and W_μν = ζᵀ W conj(ζ).
    """

    def __init__(
        self, window: TransitionWindow, interaction: FineInteraction, tolerance: float, team: Team
    ) -> None:
        mean_field = window.mean_field
        self._window = window
        self._interaction = interaction
        self._tolerance = tolerance
        self._box = PairBox(
            mean_field.crystal, mean_field.cutoff, interaction.cutoff, window.dtype, team
        )
        self._tiles = tiles_of(window)
        parts = list(product((VALENCE, CONDUCTION), range(len(self._tiles))))
        bases = team.map(lambda x: Compressed.of(window, x[0], self._tiles[x[1]], tolerance), parts)
        self._bases = dict(zip(parts, bases))
        self._bra_tj = [self._irreducible_in(tile) for tile in self._tiles]
        with_rows = [t for t, bra_j in enumerate(self._bra_tj) if len(bra_j)]
        self._links = team.map(self._link, list(product(with_rows, range(len(self._tiles)))))
        self._screened_lqmm = self._tabulated(team)

    def row(self, p: int) -> Array:
        """Return the rows of K_d at the irreducible point p, as [(c, v), (k', c', v')]."""
        window = self._window
        nc = window.conduction
        nv = window.valence
        row_cvkcv = np.empty((nc, nv, len(window.point_ki), nc, nv), window.dtype)
        for link, screened_qmm in zip(self._links, self._screened_lqmm):
            bra_j = self._bra_tj[link.bra]
            for j in np.flatnonzero(
                self._tiles[link.bra].index_k[bra_j] == window.stars.chosen_p[p]
            ):
                hole_kmx, electron_kmx = (
                    densities(
                        self._bases[side, link.bra].amplitude_kbn[bra_j[j]],
                        self._bases[side, link.ket].amplitude_kbn,
                    )
                    for side, densities in ((VALENCE, link.holes), (CONDUCTION, link.electrons))
                )
                screened_kmm = screened_qmm[link.transfer_pk[j]]
                block_kxy = electron_kmx.swapaxes(1, 2) @ screened_kmm @ hole_kmx.conj()
                block_cvkcv = block_kxy.reshape(-1, nc, nc, nv, nv).transpose(1, 3, 0, 2, 4)
                row_cvkcv[:, :, self._tiles[link.ket].index_k] = block_cvkcv
        return row_cvkcv.reshape(nc * nv, -1)

    def _irreducible_in(self, tile: Tile) -> Array:
        return np.flatnonzero(np.isin(tile.index_k, self._window.stars.chosen_p))

    def _link(self, tiles: tuple[int, int]) -> _Link:
        crystal = self._window.sampling.crystal
        size_i = np.array(self._window.grid.size)
        bra, ket = tiles
        bra_ki = self._tiles[bra].point_ki[self._bra_tj[bra]]
        step_pki = integers((bra_ki[:, None] - self._tiles[ket].point_ki) * size_i)
        low_i = step_pki.min(axis=(0, 1))
        shape = step_pki.max(axis=(0, 1)) - low_i + 1
        flat_pk = np.ravel_multi_index(tuple(np.moveaxis(step_pki - low_i, 2, 0)), shape)
        flat_q, transfer_pk = np.unique(flat_pk, return_inverse=True)
        transfer_qi = (np.column_stack(np.unravel_index(flat_q, shape)) + low_i) / size_i

        middle = transfer_qi.mean(axis=0)
        spread = np.linalg.norm((transfer_qi - middle) @ crystal.reciprocal, axis=1).max()
        radius = np.sqrt(2 * self._interaction.cutoff) * (1 + 1e-6) + spread
        miller_Gi = crystal.sphere(middle, radius**2 / 2)
        # A pair density counts as the root of the interaction does, where that is largest.
        nearest_G = np.linalg.norm((miller_Gi + middle) @ crystal.reciprocal, axis=1) - spread
        holes, electrons = (
            PairDensities.between(
                self._bases[side, bra],
                self._bases[side, ket],
                miller_Gi,
                1 / np.maximum(nearest_G, _SHORTEST),
                self._box,
                self._tolerance,
            )
            for side in (VALENCE, CONDUCTION)
        )
        transfer_pk = transfer_pk.reshape(flat_pk.shape)
        return _Link(bra, ket, miller_Gi, holes, electrons, transfer_qi, transfer_pk)

    def _tabulated(self, team: Team) -> list[Array]:
        """-W_μν/N_k at the transfers of each link. W is interpolated once for each star."""
        interaction = self._interaction
        transfers = self._window.grid.transfers
        dtype = self._window.dtype
        transfer_ji = np.vstack([link.transfer_qi for link in self._links])
        link_j = np.repeat(range(len(self._links)), [len(x.transfer_qi) for x in self._links])
        _, first_q, place_j = np.unique(
            transfers.index(transfer_ji), return_index=True, return_inverse=True
        )
        stars = Stars(fold(transfer_ji[first_q]), transfers.subgroup(interaction.stars.symmetry))
        members_pj = np.split(
            np.argsort(stars.star_k[place_j], kind="stable"),
            np.cumsum(np.bincount(stars.star_k[place_j]))[:-1],
        )
        indices = [MillerIndex(link.miller_Gi) for link in self._links]
        interaction.prepare(stars.irreducible_pi[team.comm.rank :: team.comm.size])

        def star(p: int) -> list[Array]:
            miller_Gi, screened_GG = interaction(stars.irreducible_pi[p])
            screened_GG = (screened_GG / -len(transfers)).astype(dtype)
            found = []
            for j in members_pj[p]:
                link = self._links[link_j[j]]
                op = stars.operation(place_j[j])
                image_Gi, phase_G = op.move(stars.irreducible_pi[p], miller_Gi, transfer_ji[j])
                image_G = indices[link_j[j]](image_Gi)
                left_Gm, right_Gm = (
                    x.zeta_Gm[image_G] * phase_G.astype(dtype)[:, None]
                    for x in (link.electrons, link.holes)
                )
                turned_GG = screened_GG.T if op.antiunitary else screened_GG
                found.append(left_Gm.T @ turned_GG @ right_Gm.conj())
            return found

        by_star = team.map(star, range(len(stars)), "kernel")
        table = {
            j: x for members, found in zip(members_pj, by_star) for j, x in zip(members, found)
        }
        del by_star
        return [
            np.array([table.pop(j) for j in np.flatnonzero(link_j == number)])
            for number in range(len(self._links))
        ]
