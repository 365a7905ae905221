"""What a search for an accuracy has found and chosen."""

import json
from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.zone.kpoints import Grid
from gwase.inputs.basis import Basis


@dataclass(frozen=True, eq=False)
class SearchRecord:
    """The runs of a search, the limits that it has found, and the settings that it has chosen.

    The axes are all runs r, the runs j of one series, and the energies g that were converged. Those
    are the fundamental and the direct gap, or in a `metal` levels from the Fermi level. `gap_g` is
    their limit, and `chosen_gap_g` their value at the chosen settings.
    """

    point_ki: Array
    metal: bool
    full_frequency: bool  # whether the runs had contour deformation
    gap_g: Array
    error_g: Array
    zero: float  # the limit of the valence top at the first point
    mean_field_g: Array
    chosen_size_i: Array
    chosen_shift_i: Array
    chosen_cutoff: float
    chosen_bands: int
    chosen_gap_g: Array
    cutoff_r: Array
    bands_r: Array
    size_ri: Array
    gap_rg: Array
    basis_run_j: Array
    basis_size_j: Array
    grid_run_j: Array
    basis_limit_g: Array
    grid_limit_g: Array
    memory_in_the_way: float  # the budget, if that stopped a series, and else infinite
    warning_bytes: Array

    @property
    def chosen(self) -> Basis:
        grid = Grid(tuple(self.chosen_size_i.tolist()), tuple(self.chosen_shift_i.tolist()))
        return Basis(grid, self.chosen_cutoff, self.chosen_bands)

    def solved_bands(self, grid: Grid) -> int | None:
        """The most bands that the search solved for on a grid, if that is its first."""
        return self._largest_run.nbands if grid == self._largest_run.grid else None

    @property
    def at_hand(self) -> Basis:
        """The chosen settings if the first grid has run them, and else that grid's largest run."""
        chosen, largest = self.chosen, self._largest_run
        has_run = chosen.grid == largest.grid and chosen.cutoff <= largest.cutoff
        return chosen if has_run and chosen.nbands <= largest.nbands else largest

    @property
    def _largest_run(self) -> Basis:
        size_ji = self.size_ri[self.basis_run_j]
        r = self.basis_run_j[(size_ji == size_ji[0]).all(axis=1)][-1]
        grid = Grid(tuple(size_ji[0].tolist()), self.chosen.grid.shift)
        return Basis(grid, float(self.cutoff_r[r]), int(self.bands_r[r]))

    @property
    def warnings(self) -> list[str]:
        return json.loads(self.warning_bytes.tobytes())


def encode_text(lines: list[str]) -> Array:
    """Return lines of text as an array of bytes, which a piece can store."""
    return np.frombuffer(json.dumps(lines).encode(), np.uint8)
