"""The inverse dielectric matrix at q → 0, where head and wings depend on the direction."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.average import Coulomb
from gwase.crystal.kpoints import Grid
from gwase.crystal.states import multiplets
from gwase.crystal.symmetry import Symmetry
from gwase.electrons.orbitals import Library
from gwase.parallel.team import Team

_RADIAL_POINTS = 16


@dataclass(frozen=True)
class FreeCarriers:
    """The intraband response: the squares of the Thomas-Fermi vector and of the plasma frequency."""

    thomas_fermi: float
    plasma_cc: Array

    def __call__(self, direction_jc: Array, length_rj: Array, z: complex) -> Array:
        """The term in ε: κ²/q² when static and -ω_p²/z² when fast, joined by one pole."""
        plasma_j = np.maximum(((direction_jc @ self.plasma_cc) * direction_jc).sum(axis=1), 1e-30)
        return 1 / (length_rj**2 / self.thomas_fermi - z**2 / plasma_j)


def free_carriers(library: Library, grid: Grid, team: Team) -> FreeCarriers | None:
    """Fermi-surface sums, each level smeared by at least how far it moves between grid points.

    That is the adaptive scheme of Yates et al., Phys. Rev. B 75, 195121 (2007).
    """
    mean_field, stars = library.mean_field, library.stars
    filling = mean_field.filling
    if not any(((f_n > 0) & (f_n < 1)).any() for f_n in library.occupation_pn) or not filling.width:
        return None
    spacing = (8 * np.pi**3 / mean_field.crystal.volume / len(grid)) ** (1 / 3)

    def one(p: int) -> Array:
        states = library.low(p)
        labels = multiplets(states.energy_n)
        velocity_cnm = mean_field.velocity(states, states) * (labels[:, None] == labels)
        square_ncd = np.einsum("cnm,dnm->ncd", velocity_cnm, velocity_cnm.conj()).real
        speed_n = np.sqrt((np.bincount(labels, np.trace(square_ncd, 0, 1, 2)) / np.bincount(labels))[labels])
        slope_n = filling.slope(states.energy_n, np.maximum(filling.width, 0.5 * spacing * speed_n))
        return stars.weight_p[p] * np.append(np.tensordot(slope_n, square_ncd, 1), slope_n.sum())

    sums = 4 * np.pi * filling.capacity / mean_field.crystal.volume * np.sum(team.map(one, range(len(stars))), axis=0)
    plasma_cc = np.mean([op.cartesian @ sums[:9].reshape(3, 3) @ op.cartesian.T for op in stars.symmetry], axis=0)
    return FreeCarriers(float(sums[9]), plasma_cc)


class OpticalLimit:
    """Averages over the cell of the q-grid at q = 0: over all directions, or over those given."""

    def __init__(self, coulomb: Coulomb, direction_jc: Array | None, carriers: FreeCarriers | None) -> None:
        self.carriers = carriers
        self.length_j = np.linalg.norm(coulomb.surface_jc, axis=1)
        if direction_jc is None:
            self.direction_jc, self.weight_j = coulomb.surface_jc / self.length_j[:, None], coulomb.head_weights
        else:
            self.direction_jc = direction_jc / np.linalg.norm(direction_jc, axis=1)[:, None]
            self.weight_j = np.full(len(direction_jc), 1 / len(direction_jc))
            self.length_j = np.full(len(direction_jc), coulomb.head_weights @ self.length_j)

    def along(self, tensor_cc: Array) -> Array:
        return ((self.direction_jc @ tensor_cc) * self.direction_jc).sum(axis=1)

    def invert(self, epsilon_GG: Array, z: complex) -> tuple[Array, Array]:
        """ε⁻¹ with the mean head and body and no wings, and the macroscopic interband tensor.

        The first three rows and columns of `epsilon_GG` are Cartesian.
        """
        body_GG = np.linalg.inv(epsilon_GG[3:, 3:])
        left_Gc, right_cG = body_GG @ epsilon_GG[3:, :3], epsilon_GG[:3, 3:] @ body_GG
        tensor_cc = epsilon_GG[:3, :3] - epsilon_GG[:3, 3:] @ left_Gc
        inverse_j = 1 / self.along(tensor_cc)
        if self.carriers is not None:
            # With the weight 1/q², all distances from the centre count alike.
            nodes, weights = np.polynomial.legendre.leggauss(_RADIAL_POINTS)
            intraband_rj = self.carriers(self.direction_jc, np.outer((nodes + 1) / 2, self.length_j), z)
            inverse_j = weights / 2 @ (1 / (1 / inverse_j + intraband_rj))
        mean_cc = (self.direction_jc.T * (self.weight_j * inverse_j)) @ self.direction_jc
        inverse_GG = np.zeros((len(body_GG) + 1,) * 2, epsilon_GG.dtype)
        inverse_GG[0, 0], inverse_GG[1:, 1:] = np.trace(mean_cc), body_GG + left_Gc @ mean_cc @ right_cG
        return inverse_GG, tensor_cc


def optical_limit(
    coulomb: Coulomb, point_group: Symmetry, direction: tuple[float, ...] | None, carriers: FreeCarriers | None
) -> OpticalLimit:
    """One direction is taken with its equivalents, so that W keeps the symmetry of the crystal."""
    direction_jc = (
        None if direction is None else point_group.matrices @ np.array(direction) @ coulomb.crystal.reciprocal
    )
    return OpticalLimit(coulomb, direction_jc, carriers)
