"""The exchange kernel, whose rank is the number of G-vectors within the screening cutoff."""

from enum import Enum
from itertools import groupby

import numpy as np

from gwase.arrays import Array
from gwase.bse.transitions.window import TransitionWindow
from gwase.coulomb.bare import BareInteraction
from gwase.crystal.cell import MillerIndex
from gwase.pairs.densities import PairBox
from gwase.parallel.budget import ArrayStore
from gwase.parallel.team import Team

_POINTS_PER_BLOCK = 256


class ActingField(Enum):
    """Which part of the field of a pair acts back on it."""

    WHOLE = "whole"  # for the eigenstates. At Q + G = 0 there is none.
    LOCAL = "local"  # without G = 0, for the macroscopic ε


class Exchange:
    """The exchange kernel as K_x = R R†. Each rank keeps the rows of R for some k-points."""

    def __init__(
        self,
        window: TransitionWindow,
        bare: BareInteraction,
        cutoff: float,
        field: ActingField,
        team: Team,
    ) -> None:
        mean_field = window.mean_field
        self._window = window
        self._team = team
        self._store = ArrayStore(team.kept)
        self._miller_Gi = mean_field.crystal.sphere(window.momentum, cutoff)
        self._opposite_G = MillerIndex(self._miller_Gi)(-self._miller_Gi)
        self._box = PairBox(mean_field.crystal, mean_field.cutoff, cutoff, window.dtype, team)
        self._coulomb_G = _coulomb(bare, self._miller_Gi, window.momentum, field)
        # Sorted by star, so that a block needs few irreducible points.
        order = np.argsort(window.stars.star_k, kind="stable")
        count = min(len(order), max(team.workers, len(order) // _POINTS_PER_BLOCK))
        self._blocks = team.mine(np.array_split(order, count))

        def build(number: int) -> None:
            self._store[number] = self.rows(self._blocks[number])

        team.run(build, range(len(self._blocks)))

    def rows(self, points: Array) -> Array:
        """R[(k, c, v), G] = √(v(Q + G) / (N_k V)) M_cv(k, Q, G) at some k-points, so that

            K_x[cvk, c'v'k'] = 1/(N_k V) Σ_G M_cv(k, Q, G) v(Q + G) conj(M_c'v'(k', Q, G)).

        Scalar singlets have twice that (Rohlfing and Louie, Phys. Rev. B 62, 4927 (2000); for
        spinors, Barker et al., Phys. Rev. B 106, 115127, Sec. II).
        """
        window = self._window
        box = self._box
        scale = window.mean_field.filling.capacity / len(window.grid)
        root_G = np.sqrt(scale * self._coulomb_G) / box.points
        rows = []
        for p, members in groupby(points, lambda k: int(window.stars.star_k[k])):
            v, c = window.irreducible(p)
            bras = box.real_space(c)
            kets = box.real_space(v)
            known_Gcv = box.contract(bras, kets, self._miller_Gi)
            for k in members:
                op = window.stars.operation(k)
                image_G, phase_G = op.permutation(window.momentum, self._miller_Gi)
                source_Gcv = known_Gcv.conj() if op.antiunitary else known_Gcv
                pair_Gcv = np.empty_like(known_Gcv)
                pair_Gcv[image_G] = source_Gcv * (root_G[image_G] * phase_G.conj())[:, None, None]
                rows.append(pair_Gcv.reshape(len(root_G), -1).T)
        return np.concatenate(rows)

    def add(self, matrix_kcvx: Array, resonant: float, coupling: float, out_kcvx: Array) -> None:
        """Add this rank's part of K_x (resonant·u + coupling·u†).

        At Q ≠ 0 the de-excitations are the time-reversed transitions, which have the same
        densities (Sander, Maggio and Kresse, Phys. Rev. B 92, 045209 (2015)). So u† is u there.
        """
        columns = matrix_kcvx.shape[3]
        charge_Gx = np.zeros((len(self._opposite_G), columns), complex)
        for number, points in enumerate(self._blocks):
            charge_Gx += (
                (matrix_kcvx[points].reshape(-1, columns).conj().T @ self._store[number]).conj().T
            )
        charge_Gx = self._team.comm.sum(charge_Gx)
        moving = self._window.momentum.any()
        adjoint_Gx = charge_Gx if moving else charge_Gx[self._opposite_G].conj()
        charge_Gx = resonant * charge_Gx + coupling * adjoint_Gx
        charge_Gx = charge_Gx.astype(matrix_kcvx.dtype)
        for number, points in enumerate(self._blocks):
            image_tx = self._store[number] @ charge_Gx
            out_kcvx[points] += image_tx.reshape(len(points), *out_kcvx.shape[1:])


def _coulomb(bare: BareInteraction, miller_Gi: Array, momentum: Array, field: ActingField) -> Array:
    """Return v(Q + G)/V. The momentum is sharp, so the shortest Q + G gets no mean over a cell."""
    crystal = bare.sampling.crystal
    vector_Gi = miller_Gi + momentum
    length_G = np.linalg.norm(vector_Gi @ crystal.reciprocal, axis=1)
    shortest_G = length_G < length_G.min(initial=np.inf) + 1e-9
    value_G = bare(vector_Gi)
    value_G[shortest_G] = bare.geometry(vector_Gi[shortest_G]) / crystal.volume
    return value_G * miller_Gi.any(axis=1) if field is ActingField.LOCAL else value_G
