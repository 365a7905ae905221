"""A model of the static ε⁻¹ on the diagonal, which is right as K = q + G goes to zero."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from gwase.arrays import Array
from gwase.crystal.grid_cell import GridCell
from gwase.screening.dielectric import LongWave

_RADIAL_STEPS = 8


@dataclass(frozen=True, eq=False)
class ModelScreening:
    """1/(ε - 1) = 1/(K̂·ε∞·K̂ - 1) + aK² + bK⁴, and without the first term in a metal.

    After Cappellini et al., Phys. Rev. B 47, 9892 (1993).
    """

    tensor_cc: Array | None  # ε∞ of an insulator
    a: float = 0.0
    b: float = 0.0

    @classmethod
    def fitted(cls, long_wave: LongWave, vector_Gc: Array, loss_G: Array) -> "ModelScreening":
        """To known values of 1 - ε⁻¹, of which those at short vectors weigh most."""
        values, axes = np.linalg.eigh(long_wave.tensor_wcc[0].real)
        tensor_cc = (axes * np.maximum(values, 1 + 1e-6)) @ axes.T
        model = cls(None if long_wave.metal else tensor_cc)
        square_G = np.square(vector_Gc).sum(axis=1)
        if not len(square_G):
            return model
        weight_G = loss_G**2 / square_G
        target_G = (1 - loss_G) / np.maximum(loss_G, 1e-9) - model.at_zero(vector_Gc)
        design_G2 = np.column_stack([square_G, square_G**2])
        a, b = nnls(design_G2 * weight_G[:, None], target_G * weight_G)[0] + 1e-12
        return replace(model, a=a, b=b)

    def __call__(self, vector_Gc: Array) -> Array:
        """ε⁻¹."""
        square_G = np.square(vector_Gc).sum(axis=1)
        x_G = self.at_zero(vector_Gc) + square_G * (self.a + self.b * square_G)
        return x_G / (1 + x_G)

    def at_zero(self, vector_Gc: Array) -> Array:
        """1/(ε - 1) as K → 0 along these vectors."""
        if self.tensor_cc is None:
            return np.zeros(len(vector_Gc))
        along_G = ((vector_Gc @ self.tensor_cc) * vector_Gc).sum(axis=1)
        return 1 / (along_G / np.square(vector_Gc).sum(axis=1) - 1)

    def cell_mean(self, cell: GridCell) -> float:
        """ε⁻¹ over the cell at q = 0, weighted by v. An insulator's is that of its centre."""
        metal = self.tensor_cc is None
        steps = (np.arange(_RADIAL_STEPS) + 0.5) / _RADIAL_STEPS if metal else [1e-6]
        return float(np.mean([cell.head_weights @ self(t * cell.surface_jc) for t in steps]))
