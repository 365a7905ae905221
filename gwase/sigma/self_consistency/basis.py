"""The fixed basis of a self-consistent scheme: mean-field states on the grid of GW."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import lowest_weights, multiplet_mean
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import Stars
from gwase.crystal.zone.sampling import Sampling
from gwase.electrons.mean_fields.kohn_sham import KohnSham

# Bands this far below the Fermi level are core states, if a gap this wide lies above them.
_CORE_DEPTH = 28 / Hartree
_CORE_GAP = 3 / Hartree
_FADING = 3 / Hartree  # below the top of the window, over which the mixing of bands sets in


@dataclass(frozen=True, eq=False)
class FixedBasis:
    """The mean-field states between which a self-consistent scheme holds its matrices.

    `lowest_p` has the bands up to `stop` in whole multiplets, at the irreducible points. Matrices
    are between the states of the `window`, which leaves out core states.
    """

    mean_field: KohnSham
    sampling: Sampling
    lowest_p: list[States]
    stop: int

    @property
    def stars(self) -> Stars:
        return self.sampling.closed_stars

    @cached_property
    def energy_pn(self) -> Array:
        return np.array([states.energy_n[: self.stop] for states in self.lowest_p])

    @cached_property
    def window(self) -> range:
        """The bands that are updated: those below `stop` that are not core states."""
        top_n = self.energy_pn.max(axis=0)[:-1]
        bottom_n = self.energy_pn.min(axis=0)[1:]
        deep_n = top_n < self.mean_field.filling.fermi - _CORE_DEPTH
        last_n = np.flatnonzero(deep_n & (bottom_n - top_n > _CORE_GAP))
        return range(int(last_n.max(initial=-1)) + 1, self.stop)

    @cached_property
    def states_p(self) -> list[States]:
        """The states of the window at each irreducible point."""
        return [lowest[self.window.start :] for lowest in self.lowest_p]

    def flat(self, matrix_pnn: list[Array]) -> Array:
        """Join the matrices of all points into one vector."""
        return np.concatenate([matrix_nn.ravel() for matrix_nn in matrix_pnn], dtype=complex)

    def matrices(self, flat_x: Array) -> list[Array]:
        """Split a vector that `flat` made into the matrices of all points."""
        size_p = np.array([len(states) for states in self.states_p])
        parts = np.split(flat_x, np.cumsum(size_p**2)[:-1])
        return [part.reshape(size, size) for part, size in zip(parts, size_p)]

    def mean_shift(self, shift_pnn: list[Array], bands: range) -> float:
        """The mean of the diagonal of a correction, over the grid and these bands."""
        first = self.window.start

        def total(states: States, shift_nn: Array) -> float:
            share_n = lowest_weights(states.energy_n, bands.stop - first)
            share_n = share_n - lowest_weights(states.energy_n, bands.start - first)
            return float(share_n @ shift_nn.diagonal().real)

        return float(self.stars.weight_p @ list(map(total, self.states_p, shift_pnn))) / len(bands)

    def eigenvectors(self, states: States, shift_nn: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of ε + Δ, for the correction Δ in `shift_nn`.

        The highest bands are not mixed, or the levels would jump where they cross.
        """
        depth_n = states.energy_n[self.stop - 1 - self.window.start] - states.energy_n
        share_n = np.sin(np.pi / 2 * np.clip(depth_n / _FADING, 0, 1)) ** 2
        share_nn = np.outer(share_n, share_n)
        diagonal_nn = np.diag(multiplet_mean(states.energy_n, shift_nn.diagonal().real))
        faded_nn = diagonal_nn + share_nn * (shift_nn - diagonal_nn)
        return states.diagonalize(np.diag(states.energy_n) + faded_nn)

    def symmetrized(self, states: States, matrix_nn: Array) -> Array:
        """Average a matrix between these states over the little group of their k.

        Rounding errors without the symmetry of k would mix levels that lie close together.
        """
        return states.symmetrized(matrix_nn, self.mean_field.symmetry.little_group(states.k))
