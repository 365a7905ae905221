"""Copies of a grid, shifted by half steps, that together make a finer sampling."""

import functools
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from ase.units import Bohr

from gwase.arrays import Array
from gwase.crystal.zone.kpoints import Grid, Stars, fold
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.thinning import alias_lengths, grid_range, range_of

_GAIN = 1.4  # in range, as from a face-centred or body-centred lattice in place of a simple one
# A grid with such a range and so many points needs none between its own. The gaps of GaAs and
# CsPbI3 are then within about 20 meV of their limits.
_FINE_ENOUGH = ((30 / Bohr, 400), (45 / Bohr, 1))


@dataclass(frozen=True, eq=False)
class Interleaving:
    """Copies of a grid, shifted by `shift_ji`, that are summed with equal weights.

    The grid itself is one of them if it `is_kept`. `range` is the length up to which their sum
    integrates exp(ik·R) exactly (see `crystal/zone/thinning.py`).
    """

    sampling: Sampling
    shift_ji: Array
    is_kept: bool
    range: float
    roughness: float  # its error for Fourier components that fall as 1/R³, as those of a cusp do

    @property
    def own_share(self) -> float:
        """The weight of the unshifted grid in the sum, which is zero unless it is kept."""
        return self.is_kept / (len(self.shift_ji) + self.is_kept)

    def around(self, point_ki: Array) -> Stars:
        """The shifted copies of these points, which form a grid of the same size."""
        copy_jki = fold(point_ki + self.shift_ji[:, None])
        return Stars(copy_jki.reshape(-1, 3), self.sampling.transfers.symmetry)

    @cached_property
    def transfers(self) -> Stars:
        """The shifted copies of the q-grid, which passes through Γ."""
        return self.around(self.sampling.transfers.point_ki)


@functools.lru_cache(16)
def interleaved(sampling: Sampling) -> Interleaving:
    """Choose the fewest half-shifted copies that keep the symmetry and lengthen the range by 40%.

    A k-grid integrates exactly every Fourier component shorter than some length, its range.

    If they can, the copies replace the grid through Γ. That one holds all the points and lines of
    high symmetry, where gaps are smallest, so its errors have one sign. Those of the others cancel.
    """
    size_i = np.array(sampling.grid.size)
    times_i = 1 + sampling.crystal.periodic_i
    ideal = sampling.ideal
    group = ideal.group
    doubled = Sampling(ideal.crystal, Grid(tuple((times_i * size_i).tolist())), group)
    shift_ji = np.indices(times_i.tolist()).reshape(3, -1).T / (2 * size_i)
    index_ik = np.indices(doubled.grid.size).reshape(3, -1)
    copy_k = np.asarray(np.ravel_multi_index(tuple(index_ik), times_i.tolist(), mode="wrap"))
    stars = Stars(doubled.points, group)
    # The first of the copies that the group relates to each one.
    first_j = np.array(
        [
            copy_k[np.isin(stars.star_k, stars.star_k[copy_k == j])].min()
            for j in range(len(shift_ji))
        ]
    )
    length_xyz = alias_lengths(doubled)

    options = []
    for chosen in product((False, True), repeat=len(shift_ji)):
        chosen_j = np.array(chosen)
        if chosen_j[1:].any() and (chosen_j == chosen_j[first_j]).all():
            factor_k = chosen_j[copy_k] / chosen_j.mean()
            reach = range_of(factor_k, doubled, length_xyz)
            miss_x = np.fft.fftn(factor_k.reshape(doubled.grid.size)).real.ravel() / len(doubled)
            roughness = abs(float(miss_x[1:] @ (reach / length_xyz.ravel()[1:]) ** 3))
            shifts = shift_ji[1:][chosen_j[1:]]
            options.append(Interleaving(sampling, shifts, chosen[0], reach, roughness))
    enough = [x for x in options if x.range >= _GAIN * grid_range(ideal)]
    return min(enough, key=lambda x: (x.is_kept, len(x.shift_ji), -round(x.range, 6), x.roughness))


def interleaving_of(sampling: Sampling) -> Interleaving | None:
    """The copies that a coarse grid needs in χ and in Σ, or None if the grid is fine enough."""
    reach = grid_range(sampling)
    if any(reach >= length and len(sampling) >= points for length, points in _FINE_ENOUGH):
        return None
    return interleaved(sampling)
