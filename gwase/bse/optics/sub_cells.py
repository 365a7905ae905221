"""Transitions between the points of a grid, so that a spectrum shows no single k-points.

Each cell of the grid is divided, and k·p theory gives the levels, states and dipoles of its parts.
The kernel is smooth in k, and is taken as constant within a cell:

    H = E_parts + P† K P,   with (P A)_k = Σ_j √w_j U_c(j) A_j U_v(j)†,

where U holds the states of part j in those of the centre. This is the double grid of Kammerlander
et al., Phys. Rev. B 86, 125203 (2012), with the states and dipoles of the finer one. A step of a
recursion applies the kernel once, as on the plain grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.bse.optics.cell_parts import Cell, Division
from gwase.bse.optics.dipoles import Velocity
from gwase.bse.optics.local_bands import LocalTable, blended_levels, local_bands
from gwase.bse.transitions.window import TransitionWindow
from gwase.crystal.zone.kpoints import KPointSet
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.subdivision import parts_of_a_cell
from gwase.dft.filling import Gaussian, fermi_level
from gwase.parallel.team import Team

COARSEST = 0.135  # the spacing in 1/bohr, beyond which k·p theory does not reach across a cell
# Up to each share of the grid, counted from the smallest gap, cells have so many parts along an
# axis. Near the edge few cells make up the spectrum, so they need more.
_PARTS = {0.01: 9, 0.05: 5, 1.0: 3}
_PARTS_OF_DENSE_GRIDS = {0.005: 7, 0.03: 5, 0.2: 3, 1.0: 1}
_DENSE = 0.06
# The bands of a metal are fast everywhere, so its cells get as many parts as so many pairs allow.
_PAIRS_IN_A_METAL = 6e6


def _table(sampling: Sampling) -> dict[float, int]:
    return _PARTS if sampling.spacing > _DENSE else _PARTS_OF_DENSE_GRIDS


def mean_parts(sampling: Sampling) -> float:
    """Return about how many parts a cell of an insulator has, with those shared with neighbours."""
    table = _table(sampling)
    return 1.2 * float(np.diff([0, *table]) @ np.array([*table.values()]) ** 3)


class SubCells:
    """The transitions of all parts of all cells, and the map P to those of the grid.

    Amplitudes are flat over (irreducible cell, part, c, point of the star, v). Each point has the
    images of the parts of its irreducible cell. `Division` explains `softening`.
    """

    def __init__(
        self, window: TransitionWindow, velocity: Velocity, softening: float, team: Team
    ) -> None:
        self.window = window
        self._team = team
        stars = window.stars
        self._members_pk = [np.flatnonzero(stars.star_k == p) for p in range(len(stars))]
        self._reversed_k = np.array([op.antiunitary for op in stars.symmetry])[stars.number_k]
        table = _table(window.sampling)
        gap_k = window.gap_k.round(7)
        share_p = np.searchsorted(np.sort(gap_k), gap_k[stars.chosen_p]) / len(gap_k)
        count_p = np.array(list(table.values()))[np.searchsorted(list(table), share_p, "right")]
        if window.occupations.metal:
            fitting = [n for n in (5, 7) if n**3 * window.mask_kcv.size <= _PAIRS_IN_A_METAL]
            count_p[:] = max(fitting, default=3)
        parts = {n: parts_of_a_cell(window.sampling, n) for n in set(count_p.tolist())}
        parts_p = [parts[count] for count in count_p.tolist()]
        delta_pjc = [x.point_ki @ window.sampling.crystal.reciprocal for x in parts_p]
        local_ps = local_bands(window, team)
        channels = range(len(local_ps[0]))
        level_psjn = team.map(
            lambda p: [blended_levels(window, local_ps, p, s, delta_pjc[p]) for s in channels],
            range(len(stars)),
        )
        metal = window.occupations.metal
        occupation = _occupation(window, local_ps, parts_p, level_psjn) if metal else None
        division = Division(window, velocity, softening, occupation)
        self.cells = team.map(
            lambda p: division.cell(
                p, delta_pjc[p], parts_p[p].weight_k, local_ps[p], level_psjn[p]
            ),
            range(len(stars)),
            "dipoles",
        )
        size_p = [x.energy_jcv.size * len(k) for x, k in zip(self.cells, self._members_pk)]
        self._start_p = np.cumsum([0, *size_p])

    def __len__(self) -> int:
        return int(self._start_p[-1])

    @cached_property
    def energy_x(self) -> Array:
        """The energy of each transition, in the order of the amplitudes."""
        return np.concatenate(
            [
                np.repeat(cell.energy_jcv[:, :, None], len(members_k), axis=2).ravel()
                for cell, members_k in zip(self.cells, self._members_pk)
            ]
        )

    def dipoles(self, unit_c: Array) -> Array:
        """Return √w ⟨c|e·r|v⟩ of all parts, for the polarisation e."""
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
        """Apply P, which takes amplitudes of the parts to the transitions of the window."""
        window = self.window
        matrix_kcv = np.zeros(window.mask_kcv.shape, complex)
        rows, columns = self.window.conduction, self.window.valence

        def one(p: int) -> None:
            cell = self.cells[p]
            members_k = self._members_pk[p]
            parts, nc, nv = cell.energy_jcv.shape
            own_x = amplitude_x[self._start_p[p] : self._start_p[p + 1]].astype(window.dtype)
            own_jckv = self._reversed(own_x.reshape(parts, nc, -1, nv), members_k)
            if cell.root_jcv is not None:
                own_jckv *= cell.root_jcv[:, :, None]
            half_jxv = own_jckv.reshape(parts, -1, nv) @ self._weighted_holes(cell).conj().swapaxes(
                1, 2
            )
            whole_cx = cell.electron_jcc.swapaxes(0, 1).reshape(rows, -1) @ half_jxv.reshape(
                parts * nc, -1
            )
            whole_ckv = self._reversed(whole_cx.reshape(rows, -1, columns), members_k)
            matrix_kcv[members_k] = whole_ckv.swapaxes(0, 1)

        self._team.run(one, range(len(self.cells)))
        return matrix_kcv[window.mask_kcv]

    def add_scattered(self, amplitude_t: Array, out_x: Array) -> None:
        """Add P† times amplitudes of the window."""
        matrix_kcv = self.window.padded(amplitude_t[:, None].astype(self.window.dtype))[..., 0]
        rows, columns = self.window.conduction, self.window.valence

        def one(p: int) -> None:
            cell = self.cells[p]
            members_k = self._members_pk[p]
            parts, nc, nv = cell.energy_jcv.shape
            whole_ckv = self._reversed(matrix_kcv[members_k].swapaxes(0, 1), members_k)
            half_xx = cell.electron_jcc.conj().swapaxes(1, 2).reshape(-1, rows) @ whole_ckv.reshape(
                rows, -1
            )
            own_jxv = half_xx.reshape(parts, -1, columns) @ self._weighted_holes(cell)
            own_jckv = self._reversed(own_jxv.reshape(parts, nc, -1, nv), members_k)
            if cell.root_jcv is not None:
                own_jckv *= cell.root_jcv[:, :, None]
            out_x[self._start_p[p] : self._start_p[p + 1]] += own_jckv.ravel()

        self._team.run(one, range(len(self.cells)))

    def _weighted_holes(self, cell: Cell) -> Array:
        return (cell.hole_jvv * np.sqrt(cell.weight_j)[:, None, None]).astype(self.window.dtype)

    def _reversed(self, value_xkv: Array, members_k: Array) -> Array:
        """Return a copy that is conjugated at the points that time reversal leads to."""
        sign_k = 1 - 2 * self._reversed_k[members_k]
        value_xkv = np.array(value_xkv, order="C")
        if sign_k.min() < 0:
            value_xkv.imag *= sign_k[:, None].astype(value_xkv.real.dtype)
        return value_xkv


@dataclass(frozen=True, eq=False)
class DividedHamiltonian:
    """What a recursion needs of `PairHamiltonian`, on the amplitudes of the parts."""

    coarse: PairHamiltonian
    parts: SubCells

    def on_even_amplitudes(self) -> "DividedHamiltonian":
        return replace(self, coarse=self.coarse.on_even_amplitudes())

    def project(self, amplitude_xs: Array) -> Array:
        """Return the amplitudes as they are: their odd part under time reversal feels no kernel."""
        return amplitude_xs

    def __call__(self, amplitude_xs: Array, resonant: float = 1.0, coupling: float = 0.0) -> Array:
        """Apply the Hamiltonian as `PairHamiltonian` does, to a single column."""
        amplitude_x = amplitude_xs[:, 0]
        gathered_ts = self.coarse.project(self.parts.gather(amplitude_x)[:, None])
        image_x = resonant * self.parts.energy_x * amplitude_x
        self.parts.add_scattered(self.coarse.kernel(gathered_ts, resonant, coupling)[:, 0], image_x)
        return image_x[:, None]


def _occupation(
    window: TransitionWindow,
    local_ps: LocalTable,
    parts_p: list[KPointSet],
    level_psjn: list[list[Array]],
) -> Callable[[Array], Array]:
    """Return a metal's occupation function, with the Fermi level that makes the parts neutral."""
    filling = window.occupations.filling
    assert isinstance(filling, Gaussian)
    bands = filling.electrons / filling.capacity
    levels = []
    weights = []
    for weight, local_s, parts, level_sjn in zip(
        window.stars.weight_p, local_ps, parts_p, level_psjn
    ):
        bands -= weight * sum(local.first for local in local_s)
        level_jn = np.hstack(level_sjn)
        levels.append(level_jn.ravel())
        weights.append(np.repeat(weight * parts.weight_k, level_jn.shape[1]))
    level_x1 = np.concatenate(levels)[:, None]
    fermi = fermi_level(level_x1, np.concatenate(weights), filling.width, bands, filling.fermi)
    return replace(filling, fermi=fermi).occupation
