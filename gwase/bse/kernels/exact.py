"""The direct kernel element by element, for grids small enough to hold it."""

import numpy as np

from gwase.arrays import Array
from gwase.bse.blocks import Blocks
from gwase.bse.kernels.protocol import DirectKernel
from gwase.bse.transitions.window import CONDUCTION, VALENCE, TransitionWindow
from gwase.crystal.cell import integers
from gwase.crystal.zone.kpoints import fold
from gwase.errors import GwaseError
from gwase.kernels.lines import lanes
from gwase.kernels.transform import InBox
from gwase.pairs.densities import PairBox
from gwase.parallel.budget import ArrayStore
from gwase.parallel.team import Team
from gwase.screening.w.fine import FineInteraction
from gwase.storage.checkpoint import NOWHERE, Checkpoint


class DirectElements:
    """Computes rows of the direct kernel, at the k-points listed in `rows`.

    It holds the window's states in real space, and W at the q that those rows need.
    """

    def __init__(
        self, window: TransitionWindow, interaction: FineInteraction, rows: list[int], team: Team
    ) -> None:
        mean_field = window.mean_field
        grid = window.grid
        self._grid = grid
        self._team = team
        self._counts = (window.valence, window.conduction)
        self._store = ArrayStore(team.kept)
        box = PairBox(mean_field.crystal, mean_field.cutoff, interaction.cutoff, window.dtype, team)
        self._box = box
        # Kets of several k-points side by side fill the vector registers.
        self._group = lanes(window.dtype)

        def transform(start: int) -> None:
            states = [window.states(k) for k in range(start, min(start + self._group, len(grid)))]
            for side in (VALENCE, CONDUCTION):
                own = (sides[side].astype(box.dtype) for sides in states)
                waves = [box.values(x.coeff_Gsn, x.miller_Gi) for x in own]
                self._store[side, start] = InBox.of(np.concatenate(waves, axis=4)).value_bxyzsl

        def tabulate(q: int) -> Array:
            miller_Gi, screened_GG = interaction(grid.transfers.points[q])
            # The two pair densities come as sums over the box, not as means.
            scale = -len(grid) * float(box.points) ** 2
            self._store[q] = (screened_GG / scale).astype(box.dtype)
            return miller_Gi

        team.run(transform, range(0, len(grid), self._group))
        apart = [grid.points[k] - grid.points[: k + 1] for k in rows]
        needed = np.unique(grid.transfers.index(np.vstack([np.zeros((1, 3)), *apart]))).tolist()
        interaction.prepare(grid.transfers.points[needed])
        self._miller_qGi = dict(zip(needed, team.run(tabulate, needed)))

    def row(self, k: int, stop: int, coupling: bool) -> Array:
        """The direct kernel between k and the k' below `stop`, with q = k - k' and the static W:

            K_d[cvk, c'v'k'] = -1/(N_k V) Σ_GG' M_cc'(k', q, G) W_GG'(q) conj(M_vv'(k', q, G')).

        In the `coupling` block c' and v' change places (Rohlfing and Louie, Phys. Rev. B 62, 4927
        (2000); for spinors, Barker et al., Phys. Rev. B 106, 115127, Sec. II).
        """
        nv, nc = self._counts
        apart_ki = self._grid.points[k] - self._grid.points[:stop]
        q_k = self._grid.transfers.index(apart_ki)
        umklapp_ki = integers(apart_ki - fold(apart_ki))
        bras = [self._waves_at(side, k) for side in (VALENCE, CONDUCTION)]
        partners = (VALENCE, CONDUCTION) if coupling else (CONDUCTION, VALENCE)
        row_cvkcv = np.empty((nc, nv, stop, nc, nv), self._box.dtype)
        for first in range(0, stop, self._group):
            others = range(first, min(first + self._group, stop))
            spheres = [self._miller_qGi[q_k[other]] - umklapp_ki[other] for other in others]
            electrons = self._pairs(bras[CONDUCTION], partners[0], first, spheres)
            holes = self._pairs(bras[VALENCE], partners[1], first, spheres)
            for other, electron_Gx, hole_Gx in zip(others, electrons, holes):
                block = electron_Gx.T @ (self._store[q_k[other]] @ hole_Gx.conj())
                if coupling:
                    row_cvkcv[:, :, other] = block.reshape(nc, nv, nv, nc).transpose(0, 2, 3, 1)
                else:
                    row_cvkcv[:, :, other] = block.reshape(nc, nc, nv, nv).swapaxes(1, 2)
        size = len(self._miller_qGi[0])
        self._team.log.count(8.0 * stop * size * nv**2 * (size + nc**2))
        return row_cvkcv.reshape(nc * nv, -1)

    def _waves_at(self, side: int, k: int, points: int = 1) -> InBox:
        """The states of one side at so many k-points of one group, from k on."""
        place = k % self._group
        count = self._counts[side]
        return InBox(self._store[side, k - place], range(place * count, (place + points) * count))

    def _pairs(self, bras: InBox, side: int, first: int, spheres: list[Array]) -> list[Array]:
        """M[G, (n, m)] between the bras and one side at each k-point from `first` on."""
        miller_jGi = np.zeros((len(spheres), max(map(len, spheres)), 3), int)
        for padded_Gi, miller_Gi in zip(miller_jGi, spheres):
            padded_Gi[: len(miller_Gi)] = miller_Gi
        pair_Gnx = self._box.contract(bras, self._waves_at(side, first, len(spheres)), miller_jGi)
        pair_Gnjm = pair_Gnx.reshape(*pair_Gnx.shape[:2], len(spheres), -1)
        return [pair_Gnjm[: len(x), :, j].reshape(len(x), -1) for j, x in enumerate(spheres)]


class ExactKernel(DirectKernel):
    """The direct kernel as a stored matrix: its lower triangle in k, with rows shared by ranks."""

    def __init__(
        self,
        window: TransitionWindow,
        interaction: FineInteraction,
        blocks: Blocks,
        team: Team,
        checkpoint: Checkpoint = NOWHERE,
    ) -> None:
        self._team = team
        self._store = ArrayStore(team.kept)
        points = range(len(window.grid))[::-1]
        self._mine = team.mine(points, [k + 1.0 for k in points])
        wanted = [
            (k, coupling) for k in self._mine for coupling in (False, True)[: 1 + blocks.coupled]
        ]

        def name(key: tuple[int, bool]) -> str:
            return f"{'coupling' if key[1] else 'resonant'}-k{key[0]}"

        def restore(key: tuple[int, bool]) -> bool:
            piece = checkpoint.load(name(key))
            if piece is not None:
                self._store[key] = piece["row"]
            return piece is not None

        missing = [key for key, found in zip(wanted, team.run(restore, wanted)) if not found]
        if not any(team.comm.allgather(len(missing))):
            return
        elements = DirectElements(window, interaction, [k for k, _ in missing], team)

        def compute(key: tuple[int, bool]) -> None:
            row = elements.row(key[0], key[0] + 1, key[1])
            own = row[:, -len(row) :]
            if (
                not abs(own - (own.T if key[1] else own.conj().T)).max()
                <= 1e-3 * abs(own).max() + 1e-9
            ):
                raise GwaseError(
                    'The electron-hole kernel is not Hermitian. Try precision="double".'
                )
            own /= 2  # the mirror image supplies the other half of the diagonal block
            checkpoint.save(name(key), {"row": row})
            self._store[key] = row

        team.track(compute, missing, "kernel")

    def add(self, matrix_kcvx: Array, resonant: float, coupling: float, out_kcvx: Array) -> None:
        """Add this rank's part of K_d (resonant·u + coupling·u†)."""
        flat_Tx = matrix_kcvx.reshape(-1, matrix_kcvx.shape[3])

        def part(points: list[int]) -> Array:
            direct_Tx = np.zeros_like(flat_Tx)
            mirror_xT = np.zeros(flat_Tx.shape[::-1], flat_Tx.dtype)
            for swapped, factor in ((False, resonant), (True, coupling)):
                if not factor:
                    continue
                source_Tx = factor * (flat_Tx.conj() if swapped else flat_Tx)
                for k in points:
                    row = self._store[k, swapped]
                    own = slice(row.shape[1] - len(row), row.shape[1])
                    direct_Tx[own] += row @ source_Tx[: own.stop]
                    if swapped:  # the coupling block is symmetric, the resonant one Hermitian
                        direct_Tx[: own.stop] += row.T @ source_Tx[own]
                    else:
                        mirror_xT[:, : own.stop] += source_Tx[own].conj().T @ row
                    self._team.log.count(16.0 * row.size * flat_Tx.shape[1])
            return direct_Tx + mirror_xT.conj().T

        threads = self._team.threads
        for image_Tx in self._team.run(part, [self._mine[i::threads] for i in range(threads)]):
            out_kcvx += image_Tx.reshape(out_kcvx.shape)

    def matrix(self, size: int, coupling: bool, dtype: type) -> Array:
        lower_TT: Array = np.zeros((size, size), dtype)
        for k in self._mine:
            row = self._store[k, coupling]
            lower_TT[k * len(row) : (k + 1) * len(row), : row.shape[1]] = row
        return lower_TT + (lower_TT.T if coupling else lower_TT.conj().T)
