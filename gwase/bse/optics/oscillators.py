"""The oscillators that make up the dielectric function, with the symmetry of the crystal.

    ε_ab(ω) = δ_ab + 4π/(N_k V) Σ_S Re[d_a conj(d_b)] [1/(Ω_S - ω) + 1/(Ω_S + ω)]

with the dipoles d = ⟨S|r|0⟩, and twice that for scalar states (Rohlfing and Louie, Phys. Rev. B 62,
4927 (2000)). A shifted grid has less symmetry than the crystal. The tensor is averaged over the
point group, which makes it the mean of the spectra of all images of that grid.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.bse.optics.lineshape import Line, binned
from gwase.bse.optics.sub_cells import SubCells
from gwase.bse.transitions.window import TransitionWindow
from gwase.crystal.symmetry.tensors import probing_vectors, symmetrized_tensor, tensor_directions

BIN = 1e-4  # in Hartree: far below any line width that the parts of the cells can resolve
# From a unit vector to the poles, and to the squared dipoles along it.
Recursion = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Oscillators:
    """Poles with their squared dipoles: numbers for one polarisation, or tensors [s, c, c]."""

    pole_s: Array
    square_s: Array

    def along(self, unit_c: Array) -> "Oscillators":
        """Return the oscillators of one polarisation, from tensors."""
        return Oscillators(self.pole_s, ((self.square_s @ unit_c) @ unit_c.conj()).real)


def dipole_weight(window: TransitionWindow) -> float:
    """Return the weight of a transition: 1/N_k, and twice that where a band holds two electrons."""
    return window.occupations.filling.capacity / len(window.grid)


def strength_per_square(window: TransitionWindow) -> float:
    """Return the factor of a squared dipole in ε: 4π/V times `dipole_weight`."""
    return 4 * np.pi * dipole_weight(window) / window.mean_field.crystal.volume


def valence_plasma_frequency(window: TransitionWindow) -> float:
    """Return √(4πn) of the valence electrons, whose square the f-sum rule gives."""
    density = window.occupations.filling.electrons / window.mean_field.crystal.volume
    return float(np.sqrt(4 * np.pi * density))


def joint_density(window: TransitionWindow, energy_w: Array, line: Line) -> Array:
    """Return the joint density of states of the non-interacting transitions, normalised to 1."""
    share_t = np.full(len(window), 1 / (np.pi * len(window)))
    return line.broadened(window.energy_t, share_t, energy_w).imag


def from_dipoles(pole_s: Array, dipole_sa: Array, rotation_gcc: Array) -> Oscillators:
    """Return the symmetric tensors of these dipoles, averaged over the point group.

    With time reversal they are all of ε. `gyration.py` has the antisymmetric part.
    """
    square_scc = (dipole_sa[:, :, None] * dipole_sa[:, None].conj()).real
    return Oscillators(pole_s, symmetrized_tensor(square_scc, rotation_gcc))


def of_parts(parts: SubCells, rotation_gcc: Array) -> Oscillators:
    """The tensors of the parts of the cells without interaction, gathered on a grid of energies."""
    poles = []
    squares = []
    for cell, count in zip(parts.cells, parts.window.stars.count_p):
        dipole_jxa = cell.dipole_jcva.reshape(len(cell.weight_j), -1, 3)
        square_jxaa = (dipole_jxa[..., None] * dipole_jxa[:, :, None].conj()).real
        weighted_xaa = (count * cell.weight_j[:, None, None, None] * square_jxaa).reshape(-1, 3, 3)
        pole_s, square_saa = binned(cell.energy_jcv.ravel(), weighted_xaa, BIN)
        poles.append(pole_s)
        squares.append(square_saa)
    pole_s, square_saa = binned(np.concatenate(poles), np.concatenate(squares), BIN)
    return Oscillators(pole_s, symmetrized_tensor(square_saa, rotation_gcc))


@dataclass(frozen=True, eq=False)
class Probed:
    """Oscillators with the crystal's point group `rotation_gcc`, from Lanczos recursions.

    It takes as few recursions as the rotations of the Hamiltonian itself, `own_gcc`, allow.
    """

    recursion: Recursion
    rotation_gcc: Array
    own_gcc: Array

    def along(self, unit_c: Array) -> Oscillators:
        """Return the oscillators of one polarisation."""
        poles = []
        squares = []
        for vector_c in probing_vectors(unit_c, self.rotation_gcc, self.own_gcc):
            length = float(np.linalg.norm(vector_c))
            pole_s, square_s = self.recursion(vector_c / length)
            poles.append(pole_s)
            squares.append(square_s * length**2)
        return Oscillators(np.concatenate(poles), np.concatenate(squares))

    def tensors(self) -> Oscillators:
        """Return the oscillators of the whole symmetric tensor."""
        parts = [
            (self.along(unit_c), dual_cc)
            for unit_c, dual_cc in tensor_directions(self.rotation_gcc)
        ]
        return Oscillators(
            np.concatenate([part.pole_s for part, _ in parts]),
            np.concatenate([np.multiply.outer(part.square_s, dual_cc) for part, dual_cc in parts]),
        )


def unresolved_peak(window: TransitionWindow, dipole_ta: Array) -> float | None:
    """The energy of a transition that stands for more of the zone than it describes, if any.

    Over 1/|r| in k a valence state turns into a conduction state, and a step should be shorter.
    """
    length_t = np.linalg.norm(dipole_ta, axis=1)
    if window.occupations.metal or length_t.max() * window.sampling.spacing <= 2:
        return None
    return float(window.energy_t[length_t.argmax()])
