"""The screening of a bulk crystal at small wave vectors, and between the points of its grid."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from gwase.arrays import Array
from gwase.coulomb.bare import BareInteraction
from gwase.coulomb.geometry import Geometry
from gwase.crystal.zone.kpoints import KPointSet
from gwase.screening.matrices import Screening
from gwase.screening.w.small_q import KnownInduced, SmallQ, dispersion, long_wave_response


@dataclass(frozen=True, eq=False)
class BulkScreening(SmallQ):
    """The model of `SmallQ` for a bulk crystal.

    Its dispersion is D = 4π (aK² + bK⁴), after Cappellini et al., Phys. Rev. B 47, 9892 (1993).
    """

    a: float = 0.0
    b: float = 0.0

    @classmethod
    def fitted(cls, screening: Screening, geometry: Geometry) -> "BulkScreening":
        """Fit the diagonal of 1 - ε⁻¹, in which the shortest vectors weigh most. Collective."""
        long_wave = screening.long_wave()
        response_cc = None if long_wave.metal else long_wave_response(long_wave.tensor_wcc[0].real)
        model = cls(geometry, response_cc, long_wave.spectrum_b)
        vector_Gc, induced_G, share_G = screening.diagonals()
        square_G = np.square(vector_Gc).sum(axis=1)
        if not len(square_G):
            return model
        weight_G = np.sqrt(share_G) * induced_G**2 / square_G
        x_G = (1 - induced_G) / np.maximum(induced_G, 1e-9)
        target_G = dispersion(model.spectrum_b, model.at_zero(vector_Gc) / (4 * np.pi), x_G)
        design_G2 = np.column_stack([square_G, square_G**2])
        a, b = nnls(design_G2 * weight_G[:, None], target_G * weight_G)[0] + 1e-12
        return replace(model, a=a, b=b)

    def interpolated(
        self,
        bare: BareInteraction,
        q: Array,
        miller_Gi: Array,
        around: KPointSet,
        known: KnownInduced,
    ) -> Array:
        """W/V at a q between the points of the grid, by interpolating what is smooth at K = 0.

        Off the diagonal that is |K| ε⁻¹ |K'|, and on it the ratio of ε⁻¹ to the model.
        """
        reciprocal = self.geometry.crystal.reciprocal
        scaled_GG = np.zeros((len(miller_Gi),) * 2, complex)
        ratio_G = np.zeros(len(miller_Gi))
        for point, weight in zip(around.point_ki, around.weight_k):
            vector_Gc = (miller_Gi + point) @ reciprocal
            length_G = np.linalg.norm(vector_Gc, axis=1)
            known_GG, held_G = known(point, length_G)
            used_G = held_G & (length_G > 1e-6)
            diagonal_G = 1 - known_GG.diagonal().real[used_G] / np.square(length_G[used_G])
            known_GG *= float(weight)
            scaled_GG -= known_GG
            ratio_G[used_G] += weight * (diagonal_G / self(vector_Gc[used_G]) - 1)
        vector_Gc = (miller_Gi + q) @ reciprocal
        length_G = np.linalg.norm(vector_Gc, axis=1)
        inverse_GG = scaled_GG / np.outer(length_G, length_G)
        np.fill_diagonal(inverse_GG, (1 + ratio_G) * self(vector_Gc))
        return bare.dress(inverse_GG, miller_Gi + q)

    def _dispersion(self, vector_Kc: Array) -> Array:
        square_K = np.square(vector_Kc).sum(axis=1)
        return 4 * np.pi * square_K * (self.a + self.b * square_K)
