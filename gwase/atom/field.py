"""The potential that the electrons of a spherical atom make, and its self-consistency."""

from collections.abc import Callable

import numpy as np

from gwase.arrays import Array
from gwase.atom.mesh import Mesh
from gwase.errors import ConvergenceError
from gwase.mixer import Mixer
from gwase.xc.functionals import STEP, has_gradients, polarized_energy_density

_EMPTY = 1e-14  # electrons per volume
_EMPTY_FOR_GRADIENTS = 1e-10
_TOLERANCE = 1e-8  # Hartree, for the mean change of the potential that an electron feels
_ITERATIONS = 200
_STEP = 0.3
_HISTORY = 6
_PLAIN_STEPS = 5  # at the start, when an f shell may still fall in and out of its well


def spin_potentials(functional: str, mesh: Mesh, density_sr: Array) -> Array:
    """V_s = ∂e/∂n_s - (1/r²) d/dr (r² ∂e/∂n_s') of exchange and correlation, for the two spins."""
    density_sr = np.maximum(density_sr, 0) + _EMPTY / 2
    arguments = list(density_sr)
    if has_gradients(functional):
        total_r = density_sr.sum(axis=0)
        arguments += list(mesh.derivative(density_sr) * total_r / (total_r + _EMPTY_FOR_GRADIENTS))

    def derivative(number: int) -> Array:
        up, down, *slopes = (x + 1j * STEP * (i == number) for i, x in enumerate(arguments))
        squares = [x**2 for x in (*slopes, np.sum(slopes, axis=0))] if slopes else []
        return polarized_energy_density(functional, up, down, *squares).imag / STEP

    def potential(s: int) -> Array:
        if not has_gradients(functional):
            return derivative(s)
        square_r = mesh.radius_r**2
        return derivative(s) - mesh.derivative(square_r * derivative(2 + s)) / square_r

    up_r = potential(0)
    return np.array([up_r, up_r if np.array_equal(*density_sr) else potential(1)])


def screening(functional: str, mesh: Mesh, charge_r: Array, core_r: Array | float = 0.0) -> Array:
    """V_H + V_xc of a charge per radius. A model core, per volume, counts in V_xc alone."""
    half_r = (mesh.density(charge_r) + core_r) / 2
    return mesh.coulomb(charge_r) + spin_potentials(functional, mesh, np.array([half_r] * 2))[0]


def self_consistent(
    mesh: Mesh,
    charge_in: Callable[[Array], Array],
    screening_of: Callable[[Array], Array],
    screening_r: Array,
) -> Array:
    """The V_H + V_xc in which `charge_in` finds the charge that makes it, from a first guess."""
    mixer = Mixer(np.array(_STEP), np.sqrt(mesh.weight_r) * np.exp(-mesh.radius_r / 3), _HISTORY)
    for iteration in range(_ITERATIONS):
        charge_r = charge_in(screening_r)
        output_r = screening_of(charge_r)
        if np.average(abs(output_r - screening_r), weights=charge_r * mesh.weight_r) < _TOLERANCE:
            return screening_r
        if iteration < _PLAIN_STEPS:
            mixer.forget()
        screening_r = mixer(screening_r, output_r)
    raise ConvergenceError(f"The atom with the atomic number {mesh.number} did not converge.")
