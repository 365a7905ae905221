"""The direct kernel element by element, for grids small enough to hold it."""

import numpy as np

from gwase.arrays import Array
from gwase.bse.window import CONDUCTION, VALENCE, Window
from gwase.crystal.cell import integers
from gwase.crystal.kpoints import fold
from gwase.crystal.transform import from_waves, transform_flops, wave_matrices
from gwase.errors import GwaseError
from gwase.pairs.densities import PairBox
from gwase.pairs.kernel import KETS, Contraction
from gwase.parallel.array_store import ArrayStore
from gwase.parallel.team import Team
from gwase.screening.fine_interaction import Interaction
from gwase.storage.checkpoint import NOWHERE, Checkpoint


class Elements:
    """K_d[(c, v), (k', c', v')] = -Σ M_cc' W conj(M_vv') / N_k for one k, and the same with v' and c' swapped."""

    def __init__(self, window: Window, interaction: Interaction, team: Team) -> None:
        mean_field, self.window, self._team = window.mean_field, window, team
        self.box = box = PairBox(mean_field.crystal, mean_field.cutoff, interaction.cutoff, window.library.dtype, team)
        self._counts, self._store = (window.valence, window.conduction), ArrayStore(team.kept)
        # Kets of several k-points side by side fill the vector registers.
        self._group = max(1, KETS // min(self._counts))
        apart_i = np.ptp(box.indices(window.grid.points), axis=0)
        self._reach_Gi = np.floor(box.extent(np.sqrt(2 * interaction.cutoff)) + apart_i + 1e-6).astype(int)[None]
        self._matrices = wave_matrices(box.shape, self._reach_Gi, box.dtype)
        transfer_qi = window.grid.transfers.points

        def transform(start: int) -> None:
            states = [window.states(k) for k in range(start, min(start + self._group, len(window.grid)))]
            for side, count in enumerate(self._counts):
                self._store[side, start] = np.concatenate([box.real_space(s[side], count)[0] for s in states], axis=4)

        def tabulate(q: int) -> Array:
            miller_Gi, screened_GG = interaction(transfer_qi[q])
            self._store[q] = (screened_GG / (-len(transfer_qi) * float(box.points) ** 2)).astype(box.dtype)
            return miller_Gi

        team.run(transform, range(0, len(window.grid), self._group))
        self._miller_qGi = team.run(tabulate, range(len(transfer_qi)))

    def row(self, k: int, stop: int, coupling: bool) -> Array:
        """Against the k' below `stop`."""
        (nv, nc), grid, contraction = self._counts, self.window.grid, Contraction()
        start, place = k - k % self._group, k % self._group
        bras = [
            np.ascontiguousarray(self._store[s, start][..., place * n : (place + 1) * n])
            for s, n in enumerate((nv, nc))
        ]
        apart_ki = grid.points[k] - grid.points[:stop]
        q_k, umklapp_ki = grid.transfers.index(apart_ki), integers(apart_ki - fold(apart_ki))
        row_cvkcv = np.empty((nc, nv, stop, nc, nv), self.box.dtype)
        sides = (
            ((CONDUCTION, VALENCE), (VALENCE, CONDUCTION))
            if coupling
            else ((CONDUCTION, CONDUCTION), (VALENCE, VALENCE))
        )
        for first in range(0, stop, self._group):
            others = range(first, min(first + self._group, stop))
            spheres = [self.box.indices(self._miller_qGi[q_k[other]] - umklapp_ki[other]) for other in others]
            pairs = []
            for bra, ket in sides:
                waves = contraction(bras[bra], self._store[ket, first], self._matrices)
                waves = waves.reshape(*waves.shape[:3], self._counts[bra], -1, self._counts[ket])
                pairs.append([
                    from_waves(np.ascontiguousarray(waves[..., j, :]).reshape(*waves.shape[:3], -1), miller_Gi)
                    for j, miller_Gi in enumerate(spheres)
                ])  # fmt: skip
            for other, electron_Gx, hole_Gx in zip(others, *pairs):
                block = electron_Gx.T @ (self._store[q_k[other]] @ hole_Gx.conj())
                block = (
                    block.reshape(nc, nv, nv, nc).transpose(0, 2, 3, 1)
                    if coupling
                    else block.reshape(nc, nc, nv, nv).swapaxes(1, 2)
                )
                row_cvkcv[:, :, other] = block
        size, each = (
            len(self._miller_qGi[0]),
            transform_flops(self.box.shape, self._reach_Gi) + 8 * bras[0].shape[3] * self.box.points,
        )
        self._team.log.count(stop * ((nc**2 + nv**2) * each + 8.0 * size * nv**2 * (size + nc**2)))
        return row_cvkcv.reshape(nc * nv, -1)


class ExactKernel:
    """The lower triangle in k, with its rows shared out over the ranks."""

    error = 0.0

    def __init__(
        self, window: Window, interaction: Interaction, full: bool, team: Team, checkpoint: Checkpoint = NOWHERE
    ) -> None:
        self._team, self._store = team, ArrayStore(team.kept)
        points = range(len(window.grid))[::-1]
        self._mine = team.mine(points, [k + 1.0 for k in points])
        wanted = [(k, coupling) for k in self._mine for coupling in (False, True)[: 1 + full]]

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
        elements = Elements(window, interaction, team)

        def compute(key: tuple[int, bool]) -> None:
            row = elements.row(key[0], key[0] + 1, key[1])
            own = row[:, -len(row) :]
            if not abs(own - (own.T if key[1] else own.conj().T)).max() <= 1e-3 * abs(own).max() + 1e-9:
                raise GwaseError('The electron-hole kernel is not Hermitian. Try precision="double".')
            own /= 2  # the mirror image supplies the other half of the diagonal block
            checkpoint.save(name(key), {"row": row})
            self._store[key] = row

        team.track(compute, missing, "kernel")

    def add(self, matrix_kcvx: Array, resonant: float, coupling: float, out_kcvx: Array) -> None:
        """Add this rank's part of K_d (resonant·u + coupling·u†)."""
        flat_Tx = matrix_kcvx.reshape(-1, matrix_kcvx.shape[3])

        def part(points: list[int]) -> Array:
            direct_Tx, mirror_xT = np.zeros_like(flat_Tx), np.zeros(flat_Tx.shape[::-1], flat_Tx.dtype)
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

    def matrix(self, size: int, swapped: bool, dtype: type) -> Array:
        """This rank's part of the resonant or the coupling block, over the padded transitions."""
        lower_TT: Array = np.zeros((size, size), dtype)
        for k in self._mine:
            row = self._store[k, swapped]
            lower_TT[k * len(row) : (k + 1) * len(row), : row.shape[1]] = row
        return lower_TT + (lower_TT.T if swapped else lower_TT.conj().T)
