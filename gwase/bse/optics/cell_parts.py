"""The levels, states and dipoles of the parts of one cell of a grid, from k·p theory.

In a metal each part has its own occupations, so a band that crosses the Fermi level within the cell
holds both holes and electrons. In a collinear magnet each spin channel is treated on its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse.optics.dipoles import Velocity
from gwase.bse.optics.local_bands import LocalBands
from gwase.bse.transitions.sources import WEAKEST_TRANSITION
from gwase.bse.transitions.window import CONDUCTION, VALENCE, TransitionWindow

_SMALLEST_GAP = 0.01 / Hartree  # a transition below this does not absorb


@dataclass(frozen=True, eq=False)
class Cell:
    """The parts j of one irreducible cell, with at least as many bands as the window is padded to.

    `root_jcv` is √(f_v - f_c), or None where that is 1. The dipoles include it.
    """

    weight_j: Array
    energy_jcv: Array
    dipole_jcva: Array  # i⟨c|r|v⟩
    electron_jcc: Array  # U_c[j, centre, part]
    hole_jvv: Array
    root_jcv: Array | None


@dataclass(frozen=True, eq=False)
class Division:
    """How the cells of a window are divided.

    `softening` is the mean-field gap below which the correction no longer raises the velocity in
    proportion. Zero gives the usual dipoles. `occupation` is that of a metal's corrected levels.
    """

    window: TransitionWindow
    velocity: Velocity
    softening: float
    occupation: Callable[[Array], Array] | None

    def cell(
        self,
        p: int,
        delta_jc: Array,
        weight_j: Array,
        local_s: list[LocalBands],
        level_sjn: list[Array],
    ) -> Cell:
        """Return the parts of the cell of the irreducible point p.

        `delta_jc` are their Cartesian offsets from the point. `local_s` and `level_sjn` have the
        k·p model and the corrected levels of the parts, for each spin channel.
        """
        cell_s = [
            self._of_channel(p, s, delta_jc, weight_j, local, level_jn)
            for s, (local, level_jn) in enumerate(zip(local_s, level_sjn))
        ]
        count_s2 = np.array([cell.energy_jcv.shape[1:] for cell in cell_s])
        shape = np.maximum(count_s2.sum(axis=0), (self.window.conduction, self.window.valence))
        corner_s2 = np.cumsum(count_s2, axis=0) - count_s2
        parts = len(weight_j)
        dtype = self.window.dtype
        # Pairs that do not exist are dark and feel no kernel, so any energy will do for them.
        energy_jcv = np.full((parts, *shape), max(x.energy_jcv.max(initial=0) for x in cell_s))
        dipole_jcva = np.zeros((parts, *shape, 3), dtype)
        root_jcv = np.zeros((parts, *shape), np.finfo(dtype).dtype)
        electron_jcc = np.zeros((parts, self.window.conduction, shape[0]), dtype)
        hole_jvv = np.zeros((parts, self.window.valence, shape[1]), dtype)
        for cell, corner_2, count_2 in zip(cell_s, corner_s2, count_s2):
            c, v = map(slice, corner_2, corner_2 + count_2)
            energy_jcv[:, c, v] = cell.energy_jcv
            dipole_jcva[:, c, v] = cell.dipole_jcva
            root_jcv[:, c, v] = 1 if cell.root_jcv is None else cell.root_jcv
            electron_jcc[:, :, c] = cell.electron_jcc
            hole_jvv[:, :, v] = cell.hole_jvv
        plain = self.occupation is None and len(cell_s) == 1
        return Cell(
            weight_j, energy_jcv, dipole_jcva, electron_jcc, hole_jvv, None if plain else root_jcv
        )

    def _of_channel(
        self, p: int, s: int, delta_jc: Array, weight_j: Array, local: LocalBands, level_jn: Array
    ) -> Cell:
        window = self.window
        levels = window.levels_p[p][VALENCE]
        counts = (window.pairing.valence, window.pairing.conduction)
        own = levels.in_channel(s)
        centre_sides = replace(own, channel_n=None).sides(*counts)
        v, c = centre_sides
        root_jcv = None
        if self.occupation is not None:
            f_jn = self.occupation(level_jn)
            holes = np.count_nonzero(f_jn.max(axis=0) > WEAKEST_TRANSITION)
            full = np.count_nonzero(f_jn.min(axis=0) > 1 - WEAKEST_TRANSITION)
            v, c = slice(v.start, max(v.stop, holes)), slice(min(c.start, full), c.stop)
            root_jcv = np.sqrt(np.maximum(f_jn[:, None, v] - f_jn[:, c, None], 0))

        before_jn, mix_jmn = local.around(delta_jc)
        mix_jmn = mix_jmn[:, :, local.first :]
        gap_jcv, energy_jcv = (
            x_jn[:, c, None] - x_jn[:, None, v] for x_jn in (before_jn[:, local.first :], level_jn)
        )
        velocity_ajcv = (
            mix_jmn[:, :, c].conj().swapaxes(1, 2)
            @ self._velocity(local)[:, None]
            @ mix_jmn[:, :, v]
        )
        # With the mean-field gap in the denominator, the velocity grows as the gap does.
        floor = max(self.softening, _SMALLEST_GAP)
        growth_jcv = 1 + (energy_jcv - gap_jcv) / np.maximum(gap_jcv, floor)
        factor_jcv = growth_jcv / np.where(energy_jcv > _SMALLEST_GAP, energy_jcv, np.inf)
        if root_jcv is not None:
            root_jcv *= energy_jcv > _SMALLEST_GAP
            factor_jcv *= root_jcv
            energy_jcv = np.maximum(energy_jcv, _SMALLEST_GAP)

        rotations = []
        for side, of_parts, padded in (
            (VALENCE, v, window.valence),
            (CONDUCTION, c, window.conduction),
        ):
            band_n = own.band_n[centre_sides[side]]
            model_n = np.searchsorted(local.around.states.band_n, band_n)
            listed_n = levels.band_n[window.sides_p[p][side]]
            place_nn = np.pad(listed_n[:, None] == band_n, ((0, padded - len(listed_n)), (0, 0)))
            rotations.append(place_nn @ _nearest_isometry(mix_jmn[:, model_n, of_parts]))
        dipole_jcva = np.moveaxis(velocity_ajcv * factor_jcv, 0, 3)
        hole_jvv, electron_jcc = rotations
        return Cell(weight_j, energy_jcv, dipole_jcva, electron_jcc, hole_jvv, root_jcv)

    def _velocity(self, local: LocalBands) -> Array:
        if self.velocity is Velocity.COMMUTATOR:
            return local.around.velocity_cnm
        centre = local.around.states
        states = self.window.sources[VALENCE].states(centre.k, centre.band_n)
        return states.momentum(states, self.window.sampling.crystal.reciprocal)


def _nearest_isometry(matrix_jmn: Array) -> Array:
    """Return the isometry nearest to each matrix of overlaps between a part and its centre.

    The kernel has the overlaps between the points already, so they must not count twice.
    """
    if not matrix_jmn.size:
        return matrix_jmn
    left_jmx, _, right_jxn = np.linalg.svd(matrix_jmn, full_matrices=False)
    return left_jmx @ right_jxn
