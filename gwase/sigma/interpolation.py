"""Quasiparticle corrections carried from the GW grid to any k through wave-function overlaps.

Band by band the correction is rough in k, since bands trade character. As an operator between
periodic parts, Σ - V_xc is smooth but for one term: the screened exchange with q = 0, which is -W̄
on the occupied states of k itself. So that term is taken out, the matrix is interpolated, and the
term is put back.
"""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import Splitting, multiplet_mean, whole_multiplets
from gwase.crystal.sampling import Sampling
from gwase.crystal.states import States
from gwase.electrons.occupations import Occupations
from gwase.sigma.transport import SMALLEST_NORM, Transport


@dataclass(frozen=True, eq=False)
class Corrected:
    """The states of one k-point in whole multiplets, and their correction as a matrix."""

    states: States
    shift_nn: Array

    @property
    def energy_n(self) -> Array:
        """In the diagonal approximation."""
        return self.states.energy_n + multiplet_mean(
            self.states.energy_n, self.shift_nn.diagonal().real
        )

    def window(self, start: int, stop: int, splitting: Splitting) -> "Corrected":
        """Bands start to stop - 1 in whole multiplets."""
        first = int(self.states.band_n[0])
        energy_n = self.states.energy_n
        inside = slice(*whole_multiplets(energy_n, start - first, stop - first, splitting))
        return Corrected(self.states[inside], self.shift_nn[inside, inside])

    def mixed_states(self) -> States:
        """The eigenstates of ε plus the correction, in rising order."""
        energy_m, mix_nm = self.states.diagonalize(np.diag(self.states.energy_n) + self.shift_nn)
        return self.states.mixed(mix_nm, energy_m)

    def sorted_states(self) -> States:
        """The mean-field states with the diagonal approximation's energies, in rising order."""
        order = np.argsort(self.energy_n, kind="stable")
        return self.states.mixed(np.eye(len(order))[:, order], self.energy_n[order])


class Interpolation:
    """`jump` is Z W̄, the step that the term with q = 0 makes between empty and occupied bands."""

    def __init__(
        self, known_p: list[Corrected], sampling: Sampling, occupations: Occupations, jump: float
    ) -> None:
        self._sampling = sampling
        self._transport = Transport([known.states for known in known_p], sampling)
        self._occupations = occupations
        self._jump = jump
        smooth = [known.shift_nn + self._singular_part(known.states) for known in known_p]
        # Weight that leaves the known bands gets their mean correction.
        mean_p = [matrix_nn.diagonal().real.mean() for matrix_nn in smooth]
        self._mean = float(sampling.stars.weight_p @ mean_p)
        self._smooth_pnn = [matrix_nn - self._mean * np.eye(len(matrix_nn)) for matrix_nn in smooth]

    def __call__(self, states: States) -> tuple[Corrected, Array]:
        """The correction, and the weight of each state that the known bands miss.

        Δ(k) = Σ_j w_j S_j† Δ(k_j) S_j, with the overlaps S_j = ⟨u(k_j)|u(k)⟩ in unit columns.
        """
        shift_nn = self._mean * np.eye(len(states), dtype=complex) - self._singular_part(states)
        kept_n = np.zeros(len(states))
        links = self._transport(states)
        total = sum(abs(link.weight) for link in links)
        for link in links:
            norm_n = multiplet_mean(states.energy_n, np.square(abs(link.overlap_mn)).sum(axis=0))
            link = link._replace(overlap_mn=self._normalized(link.overlap_mn, norm_n))
            shift_nn += link.carry(self._smooth_pnn[link.star])
            kept_n += abs(link.weight) * norm_n / total
        if self._sampling.has_images:  # the neighbours on a shifted grid lack the symmetry of k
            shift_nn = states.symmetrized(shift_nn, self._sampling.group.little_group(states.k))
        return Corrected(states, shift_nn), 1 - kept_n

    def _normalized(self, overlap_mn: Array, norm_n: Array) -> Array:
        return overlap_mn / np.sqrt(np.maximum(norm_n, SMALLEST_NORM))

    def _singular_part(self, states: States) -> Array:
        return np.diag(self._jump * self._occupations.in_order(states.energy_n, states.band_n[0]))
