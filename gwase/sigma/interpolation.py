"""Quasiparticle corrections carried from the GW grid to any k through wave-function overlaps.

Band by band the correction is rough in k, since bands trade character. As an operator between periodic
parts, Σ - V_xc is smooth but for one term: the screened exchange with q = 0, which is -W̄ on the occupied
states of k itself. So that term is taken out, the matrix is interpolated, and the term is put back.
"""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.crystal.neighbours import Neighbours
from gwase.crystal.states import States, lowest_weights, multiplet_mean
from gwase.dft.smearing import Filling


@dataclass(frozen=True, eq=False)
class Corrected:
    """Mean-field states of one k-point, in whole multiplets, and the correction as a matrix between them."""

    states: States
    shift_nn: Array

    @property
    def energy_n(self) -> Array:
        """In the diagonal approximation."""
        return self.states.energy_n + multiplet_mean(self.states.energy_n, self.shift_nn.diagonal().real)

    def solved(self, off_diagonal: bool) -> States:
        """The quasiparticle states with their energies, in rising order."""
        if off_diagonal:
            energy_m, mix_nm = np.linalg.eigh(np.diag(self.states.energy_n) + self.shift_nn)
            return self.states.mixed(mix_nm, energy_m)
        order = np.argsort(self.energy_n, kind="stable")
        return self.states.mixed(np.eye(len(order))[:, order], self.energy_n[order])


def ordered_occupation(energy_n: Array, first_band: int, filling: Filling) -> Array:
    """The filling of the bands from `first_band` on; in an insulator, in the order of these energies."""
    if filling.width:
        return filling.occupation(energy_n)
    order = np.argsort(energy_n, kind="stable")
    return lowest_weights(energy_n[order], filling.bands - first_band)[np.argsort(order)]


def is_reordered(before_n: Array, after_n: Array, first_band: int, filling: Filling) -> bool:
    """Whether the corrections move a band across the gap."""
    change_n = ordered_occupation(before_n, first_band, filling) - ordered_occupation(after_n, first_band, filling)
    return not filling.width and bool(abs(change_n).max() > 1e-6)


class Interpolation:
    """`head` is Z W̄, the jump that the term with q = 0 makes between empty and occupied bands."""

    def __init__(
        self, known_p: list[Corrected], stars: Stars, neighbours: Neighbours, filling: Filling, head: float
    ) -> None:
        self.known_p, self.stars, self.neighbours, self.filling, self.head = known_p, stars, neighbours, filling, head
        smooth = [known.shift_nn + self._jump(known.states) for known in known_p]
        # Weight that leaves the known bands gets their mean correction.
        self._mean = float(np.mean([matrix_nn.diagonal().real.mean() for matrix_nn in smooth]))
        self._smooth_pnn = [matrix_nn - self._mean * np.eye(len(matrix_nn)) for matrix_nn in smooth]
        self.reordered = any(is_reordered(x.states.energy_n, x.energy_n, x.states.band_n[0], filling) for x in known_p)

    def __call__(self, states: States) -> tuple[Corrected, Array]:
        """The correction, and the weight of each state that the known bands miss."""
        point_ji, weight_j = self.neighbours(states.k)
        shift_nn, kept_n = self._mean * np.eye(len(states), dtype=complex) - self._jump(states), np.zeros(len(states))
        compact = states.astype(self.known_p[0].states.coeff_Gsn.dtype)
        for k, weight, index in zip(point_ji, weight_j, self.stars.find(point_ji)):
            back, p = self.stars.operation(index).inverse, self.stars.star_k[index]
            known = self.known_p[p].states
            overlap_mn = known.overlap(compact.moved(back, known.k + back.matrix @ (states.k - k)))
            norm_n = multiplet_mean(states.energy_n, np.square(abs(overlap_mn)).sum(axis=0))
            overlap_mn = overlap_mn / np.sqrt(np.maximum(norm_n, 0.1))
            part_nn = overlap_mn.conj().T @ self._smooth_pnn[p] @ overlap_mn
            shift_nn += weight * (part_nn.conj() if back.antiunitary else part_nn)
            kept_n += abs(weight) * norm_n / abs(weight_j).sum()
        return Corrected(states, shift_nn), 1 - kept_n

    def _jump(self, states: States) -> Array:
        return np.diag(self.head * ordered_occupation(states.energy_n, states.band_n[0], self.filling))
