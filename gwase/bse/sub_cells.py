"""Transitions between the points of a grid, so that a spectrum shows no single k-points.

Each cell of the grid is divided, and k·p theory gives the levels, states and dipoles of its parts.
The kernel is smooth in k, and is taken as constant within a cell:

    H = E_parts + P† K P,   with (P A)_k = Σ_j √w_j U_c(j) A_j U_v(j)†,

where U holds the states of part j in those of the centre. This is the double grid of Kammerlander
et al., Phys. Rev. B 86, 125203 (2012), with the states and dipoles of the finer one. A step of a
recursion applies the kernel once, as on the plain grid.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse.dipoles import Velocity
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.bse.local_bands import LocalBands, blended_levels
from gwase.bse.window import CONDUCTION, VALENCE, Window
from gwase.crystal.subdivision import Offsets, parts_of_a_cell
from gwase.parallel.team import Team

COARSEST = 0.135  # the spacing in 1/bohr, beyond which k·p theory does not reach across a cell
# Up to each share of the grid, counted from the smallest gap, cells have so many parts along an
# axis. Near the edge few cells make up the spectrum, so they need more.
_PARTS = {0.01: 9, 0.05: 5, 1.0: 3}
_PARTS_OF_DENSE_GRIDS = {0.005: 7, 0.03: 5, 0.2: 3, 1.0: 1}
_DENSE = 0.06
_SMALLEST_GAP = 0.01 / Hartree  # that absorbs


@dataclass(frozen=True, eq=False)
class Cell:
    """The parts j of one irreducible cell, padded like the window."""

    weight_j: Array
    energy_jcv: Array
    dipole_jcva: Array  # i⟨c|r|v⟩
    electron_jcc: Array  # U_c[j, centre, part]
    hole_jvv: Array


class SubCells:
    """Amplitudes are flat over (irreducible cell, part, c, point of the star, v).

    Each point has the images of the parts of its irreducible cell. `softening` is the mean-field
    gap below which the correction no longer raises the velocity in proportion. Zero gives the usual
    dipoles.
    """

    def __init__(self, window: Window, velocity: Velocity, softening: float, team: Team) -> None:
        self.window = window
        self._team = team
        stars = window.stars
        self._members_pk = [np.flatnonzero(stars.star_k == p) for p in range(len(stars))]
        self._reversed_k = np.array([op.antiunitary for op in stars.symmetry])[stars.number_k]
        table = _PARTS if window.sampling.spacing > _DENSE else _PARTS_OF_DENSE_GRIDS
        gap_k = window.gap_k.round(7)
        share_p = np.searchsorted(np.sort(gap_k), gap_k[stars.chosen_p]) / len(gap_k)
        count_p = np.array(list(table.values()))[np.searchsorted(list(table), share_p, "right")]
        parts = {n: parts_of_a_cell(window.sampling, n) for n in set(count_p.tolist())}
        local_p = team.map(lambda p: LocalBands.of(window, p), range(len(stars)), "dipoles")
        self.cells = team.map(
            lambda p: _divided(window, local_p, p, parts[count_p[p]], velocity, softening),
            range(len(stars)),
            "dipoles",
        )
        size_p = [x.energy_jcv.size * len(k) for x, k in zip(self.cells, self._members_pk)]
        self._start_p = np.cumsum([0, *size_p])

    @cached_property
    def energy_x(self) -> Array:
        return np.concatenate(
            [
                np.repeat(cell.energy_jcv[:, :, None], len(members_k), axis=2).ravel()
                for cell, members_k in zip(self.cells, self._members_pk)
            ]
        )

    def dipoles(self, unit_c: Array) -> Array:
        """√w ⟨c|e·r|v⟩ of all parts."""
        found = []
        for cell, members_k in zip(self.cells, self._members_pk):
            turned_ka = np.array(
                [unit_c @ self.window.stars.operation(k).cartesian for k in members_k.tolist()]
            )
            # The polarisation is not to be conjugated along with the states.
            turned_ka = np.where(self._reversed_k[members_k, None], turned_ka.conj(), turned_ka)
            weighted_jcva = cell.dipole_jcva * np.sqrt(cell.weight_j)[:, None, None, None]
            dipole_jckv = (weighted_jcva @ turned_ka.T).swapaxes(2, 3)
            found.append(-1j * self._reversed(dipole_jckv, members_k).ravel())
        return np.concatenate(found)

    def gather(self, amplitude_x: Array) -> Array:
        """P, onto the transitions of the window."""
        window = self.window
        matrix_kcv = np.zeros(window.mask_kcv.shape, complex)

        def one(p: int) -> None:
            cell = self.cells[p]
            members_k = self._members_pk[p]
            parts, nc, nv = cell.energy_jcv.shape
            own_x = amplitude_x[self._start_p[p] : self._start_p[p + 1]].astype(window.dtype)
            own_jckv = self._reversed(own_x.reshape(parts, nc, -1, nv), members_k)
            half_jxv = own_jckv.reshape(parts, -1, nv) @ self._weighted_holes(cell).conj().swapaxes(
                1, 2
            )
            whole_cx = cell.electron_jcc.swapaxes(0, 1).reshape(nc, -1) @ half_jxv.reshape(
                parts * nc, -1
            )
            whole_ckv = self._reversed(whole_cx.reshape(nc, -1, nv), members_k)
            matrix_kcv[members_k] = whole_ckv.swapaxes(0, 1)

        self._team.run(one, range(len(self.cells)))
        return matrix_kcv[window.mask_kcv]

    def add_scattered(self, amplitude_t: Array, out_x: Array) -> None:
        """Add P† times amplitudes of the window."""
        matrix_kcv = self.window.padded(amplitude_t[:, None].astype(self.window.dtype))[..., 0]

        def one(p: int) -> None:
            cell = self.cells[p]
            members_k = self._members_pk[p]
            parts, nc, nv = cell.energy_jcv.shape
            whole_ckv = self._reversed(matrix_kcv[members_k].swapaxes(0, 1), members_k)
            half_xx = cell.electron_jcc.conj().swapaxes(1, 2).reshape(-1, nc) @ whole_ckv.reshape(
                nc, -1
            )
            own_jxv = half_xx.reshape(parts, -1, nv) @ self._weighted_holes(cell)
            own_jckv = self._reversed(own_jxv.reshape(parts, nc, -1, nv), members_k)
            out_x[self._start_p[p] : self._start_p[p + 1]] += own_jckv.ravel()

        self._team.run(one, range(len(self.cells)))

    def _weighted_holes(self, cell: Cell) -> Array:
        return (cell.hole_jvv * np.sqrt(cell.weight_j)[:, None, None]).astype(self.window.dtype)

    def _reversed(self, value_xkv: Array, members_k: Array) -> Array:
        """Conjugated at the points that time reversal leads to."""
        sign_k = 1 - 2 * self._reversed_k[members_k]
        value_xkv = np.array(value_xkv, order="C")
        value_xkv.imag *= sign_k[:, None]
        return value_xkv


@dataclass(frozen=True, eq=False)
class DividedHamiltonian:
    """What a recursion needs of `PairHamiltonian`, on the amplitudes of the parts."""

    coarse: PairHamiltonian
    parts: SubCells

    def on_even_amplitudes(self) -> "DividedHamiltonian":
        return replace(self, coarse=self.coarse.on_even_amplitudes())

    def project(self, amplitude_xs: Array) -> Array:
        """Nothing is needed: what time reversal changes in sign does not feel the kernel."""
        return amplitude_xs

    def __call__(self, amplitude_xs: Array, resonant: float = 1.0, coupling: float = 0.0) -> Array:
        """For one column."""
        amplitude_x = amplitude_xs[:, 0]
        gathered_ts = self.coarse.project(self.parts.gather(amplitude_x)[:, None])
        image_x = resonant * self.parts.energy_x * amplitude_x
        self.parts.add_scattered(self.coarse.kernel(gathered_ts, resonant, coupling)[:, 0], image_x)
        return image_x[:, None]


def _divided(
    window: Window,
    local_p: list[LocalBands],
    p: int,
    parts: Offsets,
    velocity: Velocity,
    softening: float,
) -> Cell:
    reciprocal = window.sampling.crystal.reciprocal
    levels = window.levels_p[p][VALENCE]
    v, c = window.sides_p[p]
    local = local_p[p]
    delta_jc = parts.delta_ji @ reciprocal
    level_jn, mix_jmn = local.around(delta_jc)
    level_jn = level_jn[:, local.first :]
    mix_jmn = mix_jmn[:, :, local.first :]
    corrected_jn = blended_levels(window, local_p, p, delta_jc)
    gap_jcv, energy_jcv = (x[:, c, None] - x[:, None, v] for x in (level_jn, corrected_jn))

    velocity_amm = local.around.velocity_cnm
    if velocity is Velocity.MOMENTUM:
        centre = local.around.states
        states = window.sources[VALENCE].states(centre.k, centre.band_n)
        velocity_amm = states.momentum(states, reciprocal)
    velocity_ajcv = (
        mix_jmn[:, :, c].conj().swapaxes(1, 2) @ velocity_amm[:, None] @ mix_jmn[:, :, v]
    )
    # With the mean-field gap in the denominator, the velocity grows as the gap does.
    growth_jcv = 1 + (energy_jcv - gap_jcv) / np.maximum(gap_jcv, max(softening, _SMALLEST_GAP))
    factor_jcv = growth_jcv / np.where(energy_jcv > _SMALLEST_GAP, energy_jcv, np.inf)

    rotations = [
        _nearest_unitary(mix_jmn[:, levels.band_n[side], side]) for side in window.sides_p[p]
    ]
    missing_c = (0, window.conduction - (c.stop - c.start))
    missing_v = (0, window.valence - (v.stop - v.start))
    energy_jcv = np.pad(energy_jcv, ((0, 0), missing_c, missing_v), "edge")
    return Cell(
        weight_j=parts.weight_j,
        energy_jcv=energy_jcv,
        dipole_jcva=np.pad(
            np.moveaxis(velocity_ajcv * factor_jcv, 0, 3), ((0, 0), missing_c, missing_v, (0, 0))
        ).astype(window.dtype),
        electron_jcc=np.pad(rotations[CONDUCTION], ((0, 0), missing_c, missing_c)).astype(
            window.dtype
        ),
        hole_jvv=np.pad(rotations[VALENCE], ((0, 0), missing_v, missing_v)).astype(window.dtype),
    )


def _nearest_unitary(matrix_jmn: Array) -> Array:
    """The kernel has the overlaps between the points already, so they must not count twice."""
    left_jmx, _, right_jxn = np.linalg.svd(matrix_jmn)
    return left_jmx @ right_jxn
