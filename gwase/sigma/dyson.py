"""The quasiparticle equation E = ε + Σ_x + Re Σ_c(E) - V_xc, for many states x at once."""

from collections.abc import Callable
from enum import Enum

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.errors import ConvergenceError

STEP = 1 / Hartree  # of the finite difference for Z, as in BerkeleyGW
TOLERANCE = 1e-4 / Hartree
ITERATIONS = 40
# A smaller Z is not that of a quasiparticle, but of a state among the poles of Σ.
SMALLEST_Z = 0.3
NO_SOLUTION = (
    "Dyson's equation did not converge: a state lies among the poles of Σ, where it has no single "
    "solution. Ask for bands nearer the gap, or look at the spectral function."
)


class Solution(Enum):
    """How the equation is solved. The values are those of the keyword `dyson`."""

    LINEARIZED = False
    ITERATED = True

    @property
    def reach(self) -> float:
        """How far from the mean-field energies Σ may be needed."""
        return 6 / Hartree if self is Solution.ITERATED else STEP


def is_strange(z_x: Array) -> Array:
    """Whether each Z lies outside the range of a quasiparticle's, from `SMALLEST_Z` to 1."""
    return (z_x < SMALLEST_Z) | (z_x > 1 + 1e-6)


def renormalization(sum_xwb: Array) -> Array:
    """Z = 1 / (1 - ∂Σ/∂E), from Σ_c at an energy and one step above."""
    return 1 / (1 - (sum_xwb[:, 1, -1] - sum_xwb[:, 0, -1]).real / STEP)


def iterate(
    correlation: Callable[[Array], Array], static_x: Array, energy_x: Array
) -> tuple[Array, Array]:
    """Solve E = static + Re Σ_c(E) by secant steps, with bisection where those leave the bracket.

    `energy_x` is the first guess, and `correlation` gives Σ_c as [x, w, b] at some energies and one
    step above. Returns the energies, and Σ_c at the last trial.
    """
    low_x = np.full(len(energy_x), -np.inf)
    high_x = np.full(len(energy_x), np.inf)
    last: tuple[Array, Array] | None = None
    for _ in range(ITERATIONS):
        sum_xwb = correlation(energy_x)
        miss_x = static_x + sum_xwb[:, 0, -1].real - energy_x
        open_x = abs(miss_x) > TOLERANCE
        if not open_x.any():
            return energy_x + miss_x * np.clip(renormalization(sum_xwb), 0, 1), sum_xwb
        low_x = np.where(miss_x > 0, energy_x, low_x)
        high_x = np.where(miss_x < 0, energy_x, high_x)
        if last is None:
            slope_x = renormalization(sum_xwb)
        else:
            slope_x = (energy_x - last[0]) / (last[1] - miss_x + 1e-300)
        trial_x = energy_x + np.clip(np.clip(slope_x, 0.05, 2) * miss_x, -STEP, STEP)
        outside_x = open_x & ((trial_x <= low_x) | (trial_x >= high_x))
        trial_x[outside_x] = (low_x[outside_x] + high_x[outside_x]) / 2
        last = (energy_x, miss_x)
        energy_x = np.where(open_x, trial_x, energy_x)
    raise ConvergenceError(NO_SOLUTION)
