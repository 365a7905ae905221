"""The static screened interaction at any q, from the dielectric matrices of the GW grid.

Only smooth quantities are interpolated. The Coulomb factors that make the head go as 1/q² and the
wings as 1/q are those of the fine q itself.
"""

import numpy as np
from scipy.optimize import nnls

from gwase.arrays import Array
from gwase.coulomb.average import Coulomb
from gwase.crystal.cell import MillerIndex
from gwase.crystal.neighbours import Neighbours
from gwase.parallel.array_store import ArrayStore
from gwase.parallel.team import Team
from gwase.screening.dielectric import Dielectric
from gwase.screening.stage import Screening


class Interaction:
    """`coulomb` belongs to the fine grid. `resampled` replaces the dielectric matrices of some q."""

    def __init__(
        self, screening: Screening, coarse: Coulomb, coulomb: Coulomb, resampled: dict[int, Dielectric], team: Team
    ) -> None:
        self.coulomb, self.crystal, self.stars = coulomb, coulomb.crystal, screening.stars
        self.cutoff, self._neighbours = screening.settings.cutoff, Neighbours(coarse, 1, transfers=True)
        self._same_grid = coarse.grid.size == coulomb.grid.size
        self._loss = ArrayStore(team.kept)
        self._miller_qGi = [screening.fetch(q, "miller_Gi") for q in range(len(self.stars))]
        for q in range(len(self.stars)):
            self._loss[q] = resampled[q].static_GG if q in resampled else screening.fetch(q, "static_GG")
        self._metal = bool(screening.fetch(0, "metal"))
        values, axes = np.linalg.eigh(
            (resampled[0].tensor_wcc if resampled else screening.fetch(0, "tensor_wcc"))[0].real
        )
        self._tensor_cc = (axes * np.maximum(values, 1 + 1e-6)) @ axes.T
        self._fit = self._fit_model()

    def __call__(self, q: Array) -> tuple[Array, Array]:
        """The sphere of G-vectors about q, and W/V on it."""
        miller_Gi = self.crystal.sphere(q, self.cutoff)
        vector_Gi = miller_Gi + q
        if self._neighbours.grid.index(q) >= 0:
            inverse_GG = np.eye(len(miller_Gi)) - self._known(q, miller_Gi)[0]
            if not q.any() and not self._same_grid:
                inverse_GG[0, 0] = self._mean_head()
        else:
            inverse_GG = self._interpolated(q, miller_Gi)
        root_G = np.sqrt(self.coulomb(vector_Gi) / self.crystal.volume)
        return miller_Gi, inverse_GG * np.outer(root_G, root_G)

    def _known(self, q: Array, miller_Gi: Array) -> tuple[Array, Array]:
        """1 - ε⁻¹ at a point of the coarse grid on any G-vectors, and which of them its sphere holds."""
        (index,) = self.stars.find(q[None])
        op, p = self.stars.operation(index), self.stars.star_k[index]
        image_Gi, phase_G = op.move(self.stars.irreducible_pi[p], self._miller_qGi[p], q)
        position_G = MillerIndex(image_Gi)(miller_Gi)
        held_G = position_G >= 0
        return op.turn(self._loss[p][np.ix_(position_G, position_G)], phase_G[position_G] * held_G), held_G

    def _interpolated(self, q: Array, miller_Gi: Array) -> Array:
        """Off the diagonal |K| ε⁻¹ |K'| is smooth through K = 0; on it, the ratio of ε⁻¹ to the model is."""
        scaled_GG, ratio_G = np.zeros((len(miller_Gi),) * 2, complex), np.zeros(len(miller_Gi))
        for point, weight in zip(*self._neighbours(q)):
            loss_GG, held_G = self._known(point, miller_Gi)
            vector_Gc = (miller_Gi + point) @ self.crystal.reciprocal
            length_G = np.linalg.norm(vector_Gc, axis=1)
            scaled_GG -= np.outer(weight * length_G, length_G) * loss_GG
            used_G = held_G & (length_G > 1e-6)
            ratio_G[used_G] += weight * ((1 - loss_GG.diagonal().real[used_G]) / self._model(vector_Gc[used_G]) - 1)
        vector_Gc = (miller_Gi + q) @ self.crystal.reciprocal
        length_G = np.linalg.norm(vector_Gc, axis=1)
        inverse_GG = scaled_GG / np.outer(length_G, length_G)
        np.fill_diagonal(inverse_GG, (1 + ratio_G) * self._model(vector_Gc))
        return inverse_GG

    def _limit(self, vector_Gc: Array) -> Array:
        """1/(ε - 1) as K → 0 along these vectors."""
        along_G = ((vector_Gc @ self._tensor_cc) * vector_Gc).sum(axis=1) / np.square(vector_Gc).sum(axis=1)
        return (not self._metal) / (along_G - 1)

    def _model(self, vector_Gc: Array) -> Array:
        """ε⁻¹ for 1/(ε - 1) = 1/(ε_0 - 1) + aK² + bK⁴, after Cappellini et al., Phys. Rev. B 47, 9892 (1993)."""
        square_G = np.square(vector_Gc).sum(axis=1)
        x_G = self._limit(vector_Gc) + square_G * (self._fit[0] + self._fit[1] * square_G)
        return x_G / (1 + x_G)

    def _fit_model(self) -> Array:
        """a and b from the known diagonals, where short vectors weigh most."""
        points = enumerate(zip(self._miller_qGi, self.stars.irreducible_pi))
        parts = [(miller_Gi + point, self._loss[q].diagonal().real) for q, (miller_Gi, point) in points]
        vector_Gi, loss_G = (np.concatenate(arrays)[1:] for arrays in zip(*parts))
        vector_Gc = vector_Gi @ self.crystal.reciprocal
        square_G = np.square(vector_Gc).sum(axis=1)
        if not len(square_G):
            return np.zeros(2)
        weight_G = loss_G**2 / square_G
        target_G = (1 - loss_G) / np.maximum(loss_G, 1e-9) - self._limit(vector_Gc)
        return nnls(np.column_stack([square_G, square_G**2]) * weight_G[:, None], target_G * weight_G)[0] + 1e-12

    def _mean_head(self) -> float:
        """ε⁻¹ over the fine cell at q = 0, weighted by v."""
        steps = (np.arange(8) + 0.5) / 8 if self._metal else [1e-6]
        return float(np.mean([self.coulomb.head_weights @ self._model(t * self.coulomb.surface_jc) for t in steps]))
