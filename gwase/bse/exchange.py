"""The exchange kernel, which has the rank of the screening sphere."""

import numpy as np

from gwase.arrays import Array
from gwase.bse.window import Window
from gwase.coulomb.average import Coulomb
from gwase.crystal.cell import MillerIndex
from gwase.pairs.densities import PairBox
from gwase.pairs.kernel import BRAS, KETS, Contraction
from gwase.parallel.array_store import ArrayStore
from gwase.parallel.team import Team

_POINTS_PER_BLOCK = 256


class Exchange:
    """K_x = R R† with R = √(v/N_k V) M_cv(k, G) for G ≠ 0. Each rank keeps the rows of some k-points."""

    def __init__(self, window: Window, coulomb: Coulomb, cutoff: float, team: Team) -> None:
        mean_field, stars, dtype = window.mean_field, window.stars, window.library.dtype
        self._team, self._store = team, ArrayStore(team.kept)
        miller_Gi = mean_field.crystal.sphere(np.zeros(3), cutoff)
        self._opposite_G = MillerIndex(miller_Gi)(-miller_Gi)
        box = PairBox(mean_field.crystal, mean_field.cutoff, cutoff, dtype, team)
        scale = mean_field.filling.capacity / (len(window.grid) * mean_field.crystal.volume)
        root_G = np.sqrt(scale * coulomb(miller_Gi)) * miller_Gi.any(axis=1) / box.points
        # Sorted by star, so that a block needs few irreducible points.
        order = np.argsort(stars.star_k, kind="stable")
        self._blocks = team.mine(
            np.array_split(order, min(len(order), max(team.workers, len(order) // _POINTS_PER_BLOCK)))
        )

        def build(number: int) -> None:
            rows, known = [], {}
            for k in self._blocks[number]:
                p, op = stars.star_k[k], stars.operation(k)
                if p not in known:
                    v, c = window.irreducible(p)
                    known = {
                        p: box.contract(box.real_space(c, BRAS), box.real_space(v, KETS), miller_Gi, Contraction())
                    }
                image_G, phase_G = op.permutation(np.zeros(3), miller_Gi)
                pair_Gcv = np.empty_like(known[p])
                pair_Gcv[image_G] = (known[p].conj() if op.antiunitary else known[p]) * (root_G * phase_G.conj())[
                    :, None, None
                ]
                rows.append(pair_Gcv.reshape(len(miller_Gi), -1).T)
            self._store[number] = np.concatenate(rows)

        team.run(build, range(len(self._blocks)))

    def add(self, matrix_kcvx: Array, resonant: float, coupling: float, out_kcvx: Array) -> None:
        """Add this rank's part of K_x (resonant·u + coupling·u†)."""
        columns = matrix_kcvx.shape[3]
        charge_Gx = np.zeros((len(self._opposite_G), columns), complex)
        for number, points in enumerate(self._blocks):
            charge_Gx += (matrix_kcvx[points].reshape(-1, columns).conj().T @ self._store[number]).conj().T
        charge_Gx = self._team.comm.sum(charge_Gx)
        charge_Gx = (resonant * charge_Gx + coupling * charge_Gx[self._opposite_G].conj()).astype(matrix_kcvx.dtype)
        for number, points in enumerate(self._blocks):
            out_kcvx[points] += (self._store[number] @ charge_Gx).reshape(len(points), *out_kcvx.shape[1:])
