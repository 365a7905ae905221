"""Quasiparticle corrections carried from the GW grid to any k through wave-function overlaps."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.crystal.neighbours import Neighbours
from gwase.meanfield.filling import Filling
from gwase.meanfield.states import States, lowest_weights, multiplet_mean


@dataclass(frozen=True, eq=False)
class Corrected:
    """Quasiparticle states of one k-point. Their `energy_n` is the mean-field expectation value."""

    states: States
    shift_nn: Array  # the correction as an operator between them

    @property
    def energy_n(self) -> Array:
        return self.states.energy_n + self.shift_nn.diagonal().real

    @classmethod
    def diagonalizing(cls, states: States, shift_nn: Array) -> "Corrected":
        mix_nm = np.linalg.eigh(np.diag(states.energy_n) + shift_nn)[1]
        return cls(states.mixed(mix_nm, states.energy_n @ abs(mix_nm) ** 2), mix_nm.conj().T @ shift_nn @ mix_nm)


def ordered_occupation(energy_n: Array, first_band: int, filling: Filling) -> Array:
    """The filling of an insulator's bands from `first_band` on, in the order of these energies."""
    order = np.argsort(energy_n, kind="stable")
    return lowest_weights(energy_n[order], filling.bands - first_band)[np.argsort(order)]


class Interpolation:
    """The correction jumps across the gap, so occupied states draw on occupied ones alone, empty on empty."""

    def __init__(self, known_p: list[Corrected], stars: Stars, neighbours: Neighbours, filling: Filling) -> None:
        self.known_p, self.stars, self.neighbours, self.filling = known_p, stars, neighbours, filling
        self._occupation_p = [self._occupation(known.energy_n, known.states) for known in known_p]
        self.reordered = any(
            abs(f_n - self._occupation(np.sort(known.states.energy_n), known.states)).max() > 1e-6
            for f_n, known in zip(self._occupation_p, known_p)
        )

    def __call__(self, states: States, rotate: bool) -> tuple[Corrected, Array]:
        """The corrected states, and the weight of each that the known bands miss.

        With `rotate`, the states first follow the interpolated operator, as inverted bands need.
        """
        point_ji, weight_j = self.neighbours(states.k)
        overlaps, shifts, occupations = [], [], []
        for k, index in zip(point_ji, self.stars.find(point_ji)):
            op, p = self.stars.operation(index), self.stars.star_k[index]
            overlaps.append(self.known_p[p].states.moved(op, k).overlap(states))
            shifts.append(self.known_p[p].shift_nn.conj() if op.antiunitary else self.known_p[p].shift_nn)
            occupations.append(self._occupation_p[p])
        order_n = states.energy_n
        if rotate:
            shift_nn = sum(w * _projected(o_mn, s_mm) for w, o_mn, s_mm in zip(weight_j, overlaps, shifts))
            order_n, mix_nn = np.linalg.eigh(np.diag(states.energy_n) + shift_nn)
            states = states.mixed(mix_nn, states.energy_n @ abs(mix_nn) ** 2)
            overlaps = [overlap_mn @ mix_nn for overlap_mn in overlaps]
        f_n, shift_n, kept_n = self._occupation(order_n, states), np.zeros(len(states)), np.zeros(len(states))
        for weight, overlap_mn, shift_mm, f_m in zip(weight_j, overlaps, shifts, occupations):
            square_nm = multiplet_mean(order_n, abs(overlap_mn.T) ** 2)
            kept_n += weight * square_nm.sum(axis=1)
            if len(weight_j) > 1:
                square_nm = (square_nm + 1e-10) * (np.outer(f_n, f_m) + np.outer(1 - f_n, 1 - f_m) + 1e-10)
            shift_n += weight * square_nm @ shift_mm.diagonal().real / square_nm.sum(axis=1)
        return Corrected(states, np.diag(shift_n)), 1 - kept_n

    def _occupation(self, energy_n: Array, states: States) -> Array:
        if self.filling.width:  # a metal has no jump
            return np.ones(len(states))
        return ordered_occupation(energy_n, int(states.band_n.min()), self.filling)


def _projected(overlap_mn: Array, shift_mm: Array) -> Array:
    """An operator in other states, with their overlaps renormalised for what the known bands miss."""
    weight_n, axes_nn = np.linalg.eigh(overlap_mn.conj().T @ overlap_mn)
    filler = np.trace(shift_mm).real / len(shift_mm)
    normal_mn = overlap_mn @ (axes_nn / np.sqrt(np.maximum(weight_n, 0.1))) @ axes_nn.conj().T
    centred_mm = shift_mm - filler * np.eye(len(shift_mm))
    return normal_mn.conj().T @ centred_mm @ normal_mn + filler * np.eye(len(weight_n))
