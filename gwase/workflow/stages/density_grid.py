"""The default grids of a crystal with a gap, which follow from its bands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from ase.units import Bohr

from gwase.arrays import Array
from gwase.crystal.kpoints import Grid
from gwase.dft.crossing import LevelsCross
from gwase.electrons.occupations import has_small_gap
from gwase.inputs.structure import grid_with_spacing
from gwase.results.base import point_text
from gwase.storage.checkpoint import Piece
from gwase.workflow.stage import Holder, Runner, Specification, Stage
from gwase.workflow.stages.mean_field import KohnShamStage

# The most weight for all points with a small gap. With 1/64, that of CsPbI3 is 0.07 eV too low.
_WEIGHT_IN_DENSITY = 1 / 100
_WEIGHT_IN_GW = 1 / 50  # which refines the sampling around them
_MOST_POINTS = 6


@dataclass(frozen=True, eq=False)
class DensityGrid(Stage[KohnShamStage]):
    """The ground state on the grid that the cell suggests, or on a finer one if that needs it."""

    holder = Holder.DFT
    folder_name = "grid"

    first: KohnShamStage

    @property
    def inputs(self) -> Sequence[Specification]:
        return []

    def compute(self, run: Runner) -> KohnShamStage:
        setup = self.first.setup
        piece = run.folder(self).shared("small-gaps", lambda: self._small_gaps(run), run.team)
        point_ki = piece["point_ki"]
        grid = self._grid_for(point_ki, _WEIGHT_IN_DENSITY)
        if grid == setup.grid:
            return self.first
        run.team.log.info(
            f"  the gap at k = {point_text(point_ki[0])} is small, so the grid is raised to {grid}"
        )
        finer = replace(setup, grid=grid, gw_grid=self._grid_for(point_ki, _WEIGHT_IN_GW))
        return replace(self.first, setup=finer)

    def _small_gaps(self, run: Runner) -> Piece:
        setup = self.first.setup
        stars = setup.stars
        try:
            ground_state = run.get(self.first).ground_state
        except LevelsCross as crossing:
            return {"point_ki": stars.point_ki[stars.star_k == crossing.point]}
        assert ground_state is not None
        spacing = setup.sampling(setup.grid).spacing
        small_p = has_small_gap(ground_state.energy_pn, setup.filling.bands, spacing)
        return {"point_ki": stars.point_ki[small_p[stars.star_k]]}

    def _grid_for(self, point_ki: Array, weight: float) -> Grid:
        """The coarsest that holds these points, which are the band edges, with so little weight.

        A whole line or plane of them would ask for ever more, so a few stand for all.
        """
        setup = self.first.setup
        points = min(len(point_ki), _MOST_POINTS)
        if points <= weight * len(setup.grid):
            return setup.grid
        crystal = setup.crystal
        longest = np.linalg.norm(crystal.reciprocal[crystal.periodic_i], axis=1).max() / Bohr
        period_i = np.array(setup.grid.size)
        period_i //= np.gcd.reduce([period_i, *np.rint(point_ki * period_i).astype(int)])
        for steps in count(max(setup.grid.size)):
            size_i = np.array(grid_with_spacing(setup.crystal, longest / steps).size)
            size_i = -(-size_i // period_i) * period_i
            if points <= weight * size_i.prod():
                break
        return Grid(tuple(size_i.tolist()))
