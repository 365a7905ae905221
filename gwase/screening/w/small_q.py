"""A model of the static screening that is right as K = q + G goes to zero, in any geometry.

The interaction between two unit charges of the `Geometry` is screened to

    W_f(K) = v_f / (1 + v_f y),    K²/y = 1/(K̂·A·K̂) + D(K),    A = (ε∞ - 1)/4π,

without the first term in a metal. W_f may change by an order of magnitude within the first cell of
a grid, while the dispersion D is smooth, and is fitted to the grid. The form is that of one pole at
an imaginary frequency with ω² ∝ D. If the spectrum of ε∞ is known, all its poles are taken at that
frequency, so that the part which a small gap adds fades first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.bare import BareInteraction
from gwase.coulomb.geometry import Geometry
from gwase.crystal.zone.kpoints import KPointSet
from gwase.screening.chi0.cell_mean import POLE_B
from gwase.screening.matrices import Screening

_AT_ONCE = 500  # wave vectors, each of which takes a row over all poles
# A function of a point of the grid and a real factor for each G. It returns 1 - ε⁻¹ there with that
# factor on its rows and columns, and whether the sphere of that point holds each G.
KnownInduced = Callable[[Array, Array | float], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class SmallQ(ABC):
    """The model of W_f(K). Each geometry has a subclass that supplies the dispersion D."""

    geometry: Geometry
    response_cc: Array | None  # A, of an insulator
    spectrum_b: Array | None  # the share of each of `POLE_B` in it

    def __call__(self, vector_Kc: Array) -> Array:
        """W_f/v_f at K ≠ 0, which in a bulk crystal is the diagonal of ε⁻¹."""
        bare_K = self.geometry.between_charges(self.geometry.fractional(vector_Kc))
        return 1 / (1 + bare_K * self.response(vector_Kc))

    def response(self, vector_Kc: Array) -> Array:
        """The response y(K) that screens v_f."""
        inverse_K = dispersed(self.spectrum_b, self.at_zero(vector_Kc), self._dispersion(vector_Kc))
        return np.square(vector_Kc).sum(axis=1) / inverse_K

    def at_zero(self, vector_Kc: Array) -> Array:
        """The limit of K²/y as K → 0 along these vectors, which is zero in a metal."""
        if self.response_cc is None:
            return np.zeros(len(vector_Kc))
        along_K = (vector_Kc @ self.response_cc * vector_Kc).sum(axis=1)
        return np.square(vector_Kc).sum(axis=1) / along_K

    @abstractmethod
    def interpolated(
        self,
        bare: BareInteraction,
        q: Array,
        miller_Gi: Array,
        around: KPointSet,
        known: KnownInduced,
    ) -> Array:
        """W/V at a q between the points of the grid, from those `around` it with their weights."""

    def mean_head(self, screening: Screening) -> "MeanHead | None":
        """What replaces the head at q = 0, if the dispersion matters within one cell."""
        return None

    @abstractmethod
    def _dispersion(self, vector_Kc: Array) -> Array:
        """The dispersion D(K), which vanishes at K = 0."""


class MeanHead(NamedTuple):
    """The head of 1 - ε⁻¹ at q = 0 for all frequencies, and its factor in the f-sum rule."""

    induced_w: Array
    sum_rule: float


def long_wave_response(tensor_cc: Array) -> Array:
    """The tensor A = (ε∞ - 1)/4π, kept positive where the states gave no velocity along an axis."""
    values, axes = np.linalg.eigh(tensor_cc - np.eye(3))
    return (axes * np.maximum(values, 1e-6)) @ axes.T / (4 * np.pi)


def dispersed(spectrum_b: Array | None, at_zero_G: Array, dispersion_G: Array) -> Array:
    """The inverse response, as K²/y, from its value at K = 0 and the dispersion D.

    Without a spectrum it is their sum, as for one pole. With one, each pole of `POLE_B` fades at
    its own rate.
    """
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
    """The dispersion D for which `dispersed` gives the inverse response `x_G`."""
    if spectrum_b is None:
        return x_G - at_zero_G
    trial_j = np.append(0, np.geomspace(1e-6, 1e12, 400))
    ratio_j = dispersed(spectrum_b, np.ones(len(trial_j)), trial_j)
    return at_zero_G * np.interp(x_G / at_zero_G, ratio_j, trial_j)
