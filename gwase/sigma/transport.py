"""Matrices between the states of a grid, carried to the states of any k-point by their overlaps."""

from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.crystal.neighbours import Neighbours
from gwase.crystal.sampling import Sampling
from gwase.crystal.states import States

SMALLEST_NORM = 0.1  # a weaker overlap is not scaled up to 1, since it says little about the state


class Link(NamedTuple):
    """To one point k_j of the grid, with S = ⟨u(k_j)|u(k)⟩ taken at the irreducible one."""

    star: int
    weight: float
    overlap_mn: Array
    antiunitary: bool

    def carry(self, matrix_mm: Array) -> Array:
        """w S† X S."""
        part_nn = self.weight * (self.overlap_mn.conj().T @ matrix_mm @ self.overlap_mn)
        return part_nn.conj() if self.antiunitary else part_nn


class Transport:
    """From the states at the irreducible points of a grid."""

    def __init__(self, known_p: list[States], sampling: Sampling) -> None:
        self._known_p = known_p
        self._stars = sampling.stars
        self._neighbours = Neighbours(sampling.grid, sampling.cell, 3)

    def __call__(self, states: States) -> list[Link]:
        around = self._neighbours(states.k)
        point_ji, weight_j = around.point_ki, around.weight_k
        compact = states.astype(self._known_p[0].coeff_Gsn.dtype)
        links = []
        for k, weight, index in zip(point_ji, weight_j, self._stars.find(point_ji)):
            # The states at hand go to the neighbour's irreducible point, and the matrix comes back.
            back = self._stars.operation(index).inverse
            p = self._stars.star_k[index]
            known = self._known_p[p]
            overlap_mn = known.overlap(compact.moved(back, known.k + back.matrix @ (states.k - k)))
            links.append(Link(p, weight, overlap_mn, back.antiunitary))
        return links


def nearest_isometry(overlap_mn: Array) -> Array:
    """S (S†S)^(-1/2), which unlike single columns is smooth where two bands meet."""
    value_x, axes_nx = np.linalg.eigh(overlap_mn.conj().T @ overlap_mn)
    root_x = np.sqrt(np.maximum(value_x, SMALLEST_NORM))
    return overlap_mn @ (axes_nx / root_x) @ axes_nx.conj().T
