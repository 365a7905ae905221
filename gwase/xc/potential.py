"""The energy and the potential V + B·σ of exchange and correlation, on a grid of the cell."""

from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.crystal.fields import FieldSpace
from gwase.xc.functionals import STEP, energy_density, has_gradients, polarized_energy_density

_EMPTY = 1e-10
_EMPTY_FOR_GRADIENTS = 1e-6
_MOST_POLARIZED = 1 - 1e-6  # PBE's potential of the absent spin diverges at ζ = 1
_NODE_WIDTH = 0.05  # bohr from a zero of m, within which its gradient gives the local axis


class ExchangeCorrelationFields(NamedTuple):
    energy: float  # per cell
    potential_G: Array
    field_cG: Array  # with as many components as the magnetisation


def exchange_correlation(
    functional: str, space: FieldSpace, density_G: Array, spin_cG: Array
) -> ExchangeCorrelationFields:
    """For a magnetisation of 0, 1 or 3 components."""
    if len(spin_cG):
        return _polarized(functional, space, density_G, spin_cG)
    signed = space.to_grid(density_G)
    density = np.maximum(abs(signed), _EMPTY)
    square = None
    divergence_G: Array | float = 0.0
    if has_gradients(functional):
        gradient = _gradient(space, density_G) * (density > _EMPTY_FOR_GRADIENTS)
        square = np.square(gradient).sum(axis=0)
        slope = energy_density(functional, density, square + 1j * STEP).imag / STEP
        divergence_G = _divergence(space, 2 * slope * gradient)
    stepped = energy_density(functional, density + 1j * STEP, square)
    energy = float(np.mean(stepped.real * np.sign(signed)) * space.crystal.volume)
    potential_G = space.symmetrize(space.from_grid(stepped.imag / STEP) - divergence_G)
    return ExchangeCorrelationFields(energy, potential_G, spin_cG)


def _polarized(
    functional: str, space: FieldSpace, density_G: Array, spin_cG: Array
) -> ExchangeCorrelationFields:
    """n↑↓ = (n ± u·m)/2 and ∇n↑↓ = (∇n ± u·∇m)/2 along a local axis u, and B = u (V↑ - V↓)/2.

    Kübler et al., J. Phys. F 18, 469 (1988). The sign of u drops out at every point, so moments
    along any one axis give the collinear result.
    """
    signed = space.to_grid(density_G)
    density = np.maximum(abs(signed), _EMPTY)
    spin_c = np.array([space.to_grid(x_G) for x_G in spin_cG])
    with_gradients = has_gradients(functional)
    slope_cd = np.array([_gradient(space, x_G) for x_G in spin_cG]) if with_gradients else None
    axis_c = _local_axis(spin_c, slope_cd)
    most = _MOST_POLARIZED * density
    spin = np.clip((axis_c * spin_c).sum(axis=0), -most, most)

    arguments = [(density + spin) / 2, (density - spin) / 2]
    gradients = []
    if slope_cd is not None:
        present = density > _EMPTY_FOR_GRADIENTS
        whole_d = _gradient(space, density_G) * present
        along_d = (axis_c[:, None] * slope_cd).sum(axis=0) * present
        gradients = [(whole_d + along_d) / 2, (whole_d - along_d) / 2, whole_d]
        arguments += [np.square(x_d).sum(axis=0) for x_d in gradients]

    def derivative(number: int) -> Array:
        stepped = [x + 1j * STEP if i == number else x for i, x in enumerate(arguments)]
        return polarized_energy_density(functional, *stepped).imag / STEP

    by_up, by_down, *by_squares = map(derivative, range(len(arguments)))
    potential_G = space.from_grid((by_up + by_down) / 2)
    field = (by_up - by_down) / 2
    if gradients:
        up_d, down_d, both_d = (by * x_d for by, x_d in zip(by_squares, gradients))
        potential_G -= _divergence(space, up_d + down_d + 2 * both_d)
        for axis in axis_c:  # with u inside, the flux is smooth where u changes its sign
            field -= axis * space.to_grid(_divergence(space, axis * (up_d - down_d)))

    local = polarized_energy_density(functional, *arguments)
    return ExchangeCorrelationFields(
        energy=float(np.mean(local * np.sign(signed)) * space.crystal.volume),
        potential_G=space.symmetrize(potential_G),
        field_cG=space.symmetrize_spin(np.array([space.from_grid(x * field) for x in axis_c])),
    )


def _local_axis(spin_c: Array, slope_cd: Array | None) -> Array:
    """The direction of m, and at its zeros that in which it grows.

    It is the leading eigenvector of m⊗m + w² Σ_d ∂_d m ⊗ ∂_d m, with the small width w.
    """
    if len(spin_c) == 1:
        return np.ones_like(spin_c)

    def unit(vector_c: Array) -> Array:
        return vector_c / np.maximum(np.sqrt(np.square(vector_c).sum(axis=0)), 1e-150)

    if slope_cd is None:
        return unit(spin_c)
    vector_cj = np.concatenate([spin_c[:, None], _NODE_WIDTH * slope_cd], axis=1)
    longest = np.square(vector_cj).sum(axis=0).argmax(axis=0)
    axis_c = np.take_along_axis(vector_cj, longest[None, None], axis=1)[:, 0]
    for _ in range(3):
        along_j = (vector_cj * unit(axis_c)[:, None]).sum(axis=0)
        axis_c = (vector_cj * along_j).sum(axis=1)
    return unit(axis_c)


def _gradient(space: FieldSpace, value_G: Array) -> Array:
    return np.array([space.to_grid(1j * x_G * value_G) for x_G in space.vector_Gc.T])


def _divergence(space: FieldSpace, flux_d: Array) -> Array:
    parts = (1j * x_G * space.from_grid(flux) for x_G, flux in zip(space.vector_Gc.T, flux_d))
    return np.asarray(sum(parts))
