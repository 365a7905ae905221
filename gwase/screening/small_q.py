"""A model of the static ε⁻¹ on the diagonal, which is right as K = q + G goes to zero."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from gwase.arrays import Array
from gwase.screening.cell_mean import POLE_B
from gwase.screening.dielectric import LongWave

_AT_ONCE = 500  # wave vectors, each of which takes a row over all poles


@dataclass(frozen=True, eq=False)
class ModelScreening:
    """1/(ε - 1) = 1/(K̂·ε∞·K̂ - 1) + aK² + bK⁴, and without the first term in a metal.

    After Cappellini et al., Phys. Rev. B 47, 9892 (1993). That is the response of one pole at an
    imaginary frequency with ω² ∝ aK² + bK⁴. If the spectrum of ε∞ is known, all its poles are taken
    at that frequency, so that the part which a small gap adds fades first.
    """

    tensor_cc: Array | None  # ε∞ of an insulator
    spectrum_b: Array | None = None  # the share of each of `POLE_B` in it
    a: float = 0.0
    b: float = 0.0

    @classmethod
    def fitted(
        cls, long_wave: LongWave, vector_Gc: Array, loss_G: Array, share_G: Array
    ) -> "ModelScreening":
        """To known values of 1 - ε⁻¹, of which those at short vectors weigh most."""
        values, axes = np.linalg.eigh(long_wave.tensor_wcc[0].real)
        tensor_cc = (axes * np.maximum(values, 1 + 1e-6)) @ axes.T
        model = cls(None if long_wave.metal else tensor_cc, long_wave.spectrum_b)
        square_G = np.square(vector_Gc).sum(axis=1)
        if not len(square_G):
            return model
        weight_G = np.sqrt(share_G) * loss_G**2 / square_G
        x_G = (1 - loss_G) / np.maximum(loss_G, 1e-9)
        target_G = dispersion(model.spectrum_b, model.at_zero(vector_Gc), x_G)
        design_G2 = np.column_stack([square_G, square_G**2])
        a, b = nnls(design_G2 * weight_G[:, None], target_G * weight_G)[0] + 1e-12
        return replace(model, a=a, b=b)

    def __call__(self, vector_Gc: Array) -> Array:
        """ε⁻¹."""
        square_G = np.square(vector_Gc).sum(axis=1)
        x_G = dispersed(
            self.spectrum_b, self.at_zero(vector_Gc), square_G * (self.a + self.b * square_G)
        )
        return x_G / (1 + x_G)

    def at_zero(self, vector_Gc: Array) -> Array:
        """1/(ε - 1) as K → 0 along these vectors."""
        if self.tensor_cc is None:
            return np.zeros(len(vector_Gc))
        along_G = ((vector_Gc @ self.tensor_cc) * vector_Gc).sum(axis=1)
        return 1 / (along_G / np.square(vector_Gc).sum(axis=1) - 1)


def dispersed(spectrum_b: Array | None, at_zero_G: Array, dispersion_G: Array) -> Array:
    """An inverse response, given its value at K = 0 and what the dispersion adds to one pole's."""
    if spectrum_b is None:
        return at_zero_G + dispersion_G
    square_b = POLE_B**2 / (spectrum_b @ POLE_B**2)
    ratio_G = dispersion_G / at_zero_G
    left_G = [
        square_b / (square_b + part_G[:, None]) @ spectrum_b
        for part_G in np.array_split(ratio_G, len(ratio_G) // _AT_ONCE + 1)
    ]
    return at_zero_G / np.concatenate(left_G)


def dispersion(spectrum_b: Array | None, at_zero_G: Array, x_G: Array) -> Array:
    """The inverse of that."""
    if spectrum_b is None:
        return x_G - at_zero_G
    trial_j = np.append(0, np.geomspace(1e-6, 1e12, 400))
    ratio_j = dispersed(spectrum_b, np.ones(len(trial_j)), trial_j)
    return at_zero_G * np.interp(x_G / at_zero_G, ratio_j, trial_j)
