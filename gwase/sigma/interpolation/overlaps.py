"""The correction Δ = Σ - V_xc, carried from the GW grid to any k by the overlaps of the states.

Band by band the correction is rough in k, since bands trade character. As an operator between
periodic parts it is smooth but for one term, the long-range screened exchange X
(`sigma/interpolation/long_range.py`). So that term is taken out, the matrix is interpolated, and
the term is put back. One shot does the same with the on-site term, which is known at any k:

    Δ(k) = X(k) + c + Σ_j w_j S_j† [Δ(k_j) - X(k_j) - c] S_j,    S_j = ⟨u(k_j)|u(k)⟩.

The constant c is the correction of whatever weight leaves the known bands. Band structures, fine
grids, patches and the potential of the self-consistent schemes all take this way.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import Splitting, multiplet_mean, whole_multiplets
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.neighbours import Neighbours
from gwase.crystal.zone.sampling import Sampling

_SMALLEST_NORM = 0.1  # a weaker overlap is not scaled up to 1, since it says little about the state
LongRange = Callable[[States, Array], Array]  # X between some states, given their Δ


@dataclass(frozen=True, eq=False)
class Corrected:
    """The states of one k-point in whole multiplets, and their correction as a matrix."""

    states: States
    shift_nn: Array

    @property
    def energy_n(self) -> Array:
        """The quasiparticle energies in the diagonal approximation."""
        return self.states.energy_n + multiplet_mean(
            self.states.energy_n, self.shift_nn.diagonal().real
        )

    def window(self, start: int, stop: int, splitting: Splitting) -> "Corrected":
        """The states and correction of the bands from start to stop - 1, in whole multiplets."""
        first = int(self.states.band_n[0])
        energy_n = self.states.energy_n
        inside = slice(*whole_multiplets(energy_n, start - first, stop - first, splitting))
        return Corrected(self.states[inside], self.shift_nn[inside, inside])

    def mixed_states(self, group: Symmetry) -> States:
        """The eigenstates of ε plus the correction, in rising order."""
        states = self.states
        # Rounding errors without the symmetry of k would mix levels that lie close together.
        shift_nn = states.symmetrized(self.shift_nn, group.little_group(states.k))
        energy_m, mix_nm = states.diagonalize(np.diag(states.energy_n) + shift_nn)
        return states.mixed(mix_nm, energy_m)

    def sorted_states(self) -> States:
        """The mean-field states with the diagonal approximation's energies, in rising order."""
        order = np.argsort(self.energy_n, kind="stable")
        return self.states.mixed(np.eye(len(order))[:, order], self.energy_n[order])


class Interpolation:
    """The interpolation of Δ from `known_p`, its values at the irreducible points of the grid.

    `long_range` gives X, and None leaves it out. The `constant` c is by default the mean of Δ - X.
    Each S is replaced by the nearest isometry, so that weight which leaves the known bands does not
    mix the corrections of filled and empty states.
    """

    def __init__(
        self,
        known_p: list[Corrected],
        sampling: Sampling,
        long_range: LongRange | None,
        constant: float | None = None,
    ) -> None:
        self._known_p = known_p
        self._sampling = sampling
        self._neighbours = Neighbours(sampling.grid, sampling.cell, 3)
        self._long_range = long_range or (lambda _, shift_nn: np.zeros_like(shift_nn))
        both_p2nn = [
            np.array([x.shift_nn, self._long_range(x.states, x.shift_nn)]) for x in known_p
        ]
        if constant is None:
            mean_p = [(x_2nn[0] - x_2nn[1]).diagonal().real.mean() for x_2nn in both_p2nn]
            constant = float(sampling.stars.weight_p @ mean_p)
        for both_2nn in both_p2nn:
            both_2nn[0] -= constant * np.eye(len(both_2nn[0]))
        self._constant = constant
        self._both_p2nn = both_p2nn  # Δ - c, and X

    def __call__(self, states: States) -> tuple[Corrected, Array]:
        """The correction of states at any k, and the weight of each that the known bands miss."""
        stars = self._sampling.stars
        around = self._neighbours(states.k)
        compact = states.astype(self._known_p[0].states.coeff_Gsn.dtype)
        carried_2nn = np.zeros((2, len(states), len(states)), complex)
        kept_n = np.zeros(len(states))
        for k, weight, index in zip(around.point_ki, around.weight_k, stars.find(around.point_ki)):
            # The states at hand go to the neighbour's irreducible point, and the matrix comes back.
            back = stars.operation(index).inverse
            p = stars.star_k[index]
            known = self._known_p[p].states
            overlap_mn = known.overlap(compact.moved(back, known.k + back.matrix @ (states.k - k)))
            norm_n = multiplet_mean(states.energy_n, np.square(abs(overlap_mn)).sum(axis=0))
            overlap_mn = _nearest_isometry(overlap_mn)
            part_2nn = weight * (overlap_mn.conj().T @ self._both_p2nn[p] @ overlap_mn)
            carried_2nn += part_2nn.conj() if back.antiunitary else part_2nn
            kept_n += abs(weight) * norm_n

        plain_nn = carried_2nn[0] + self._constant * np.eye(len(states))
        shift_nn = plain_nn - carried_2nn[1] + self._long_range(states, plain_nn)
        if self._sampling.has_images:  # the neighbours on a shifted grid lack the symmetry of k
            shift_nn = states.symmetrized(shift_nn, self._sampling.group.little_group(states.k))
        return Corrected(states, shift_nn), 1 - kept_n / abs(around.weight_k).sum()

    def mixed(self, states: States) -> tuple[States, Array]:
        """The eigenstates of ε plus the correction, and the weight that the known bands miss."""
        corrected, lost_n = self(states)
        return corrected.mixed_states(self._sampling.group), lost_n


def _nearest_isometry(overlap_mn: Array) -> Array:
    """S (S†S)^(-1/2), which unlike single columns is smooth where two bands meet."""
    value_x, axes_nx = np.linalg.eigh(overlap_mn.conj().T @ overlap_mn)
    root_x = np.sqrt(np.maximum(value_x, _SMALLEST_NORM))
    return overlap_mn @ (axes_nx / root_x) @ axes_nx.conj().T
