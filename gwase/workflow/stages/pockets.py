"""The free carriers of a semimetal, whose pockets are far smaller than a cell of any whole grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse.edge_source import EdgeSource
from gwase.crystal.kpoints import Grid, Stars
from gwase.electrons.fermi_surface import FreeCarriers, Velocities, free_carriers
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.storage.keys import Rounded
from gwase.workflow.stage import Cache, Holder, Runner, Specification, Stage
from gwase.workflow.stages.patch import EdgeBands
from gwase.workflow.stages.zone import edge_landscapes, fine_grid

# A smaller overlap is within the error of any bands, and holds no carriers worth a Drude term.
SMALLEST_OVERLAP = 0.02 / Hartree
# The grid starts with this step in 1/Å, and is refined while the pockets have room for more points.
_FIRST_STEP = 0.06
_FINER = 1.4
_MOST_POINTS = 20_000
_MOST_IRREDUCIBLE = 1500
_FASTEST = 6 / Hartree  # eV Å, the usual velocity of light carriers, by which a step smears them
_SMEARING = 0.01 / Hartree


@dataclass(frozen=True, eq=False)
class Pockets(Stage[FreeCarriers]):
    """From the points of a fine grid where either band reaches past the edge of the other.

    The pockets lie around some of the `valley_ki`.
    """

    holder = Holder.BSE
    folder_name = "carriers"

    bands: EdgeBands
    valley_ki: Annotated[Array, Rounded(9)]
    overlap: Annotated[float, Rounded(7)]

    @property
    def inputs(self) -> Sequence[Specification]:
        return []

    def compute(self, run: Runner) -> FreeCarriers:
        own = replace(run, caches={**run.caches, Holder.BSE: Cache()})
        piece = run.folder(self).shared("pockets", lambda: self._sum(own), run.team)
        return decode(FreeCarriers, piece)

    def _points(self, source: EdgeSource, grid: Grid, step: float) -> Stars:
        """Those in the pockets, with a margin for the smearing."""
        holes, electrons, _ = edge_landscapes(source, self.bands.dft.setup, grid)
        depth = self.overlap + max(2 * _SMEARING, _FASTEST * step / 2)
        seed_ki = self.valley_ki
        point_ki = np.vstack(
            [x.flood(x.lowest(seed_ki, seed_ki[:0], depth, 0.0), depth) for x in (holes, electrons)]
        )
        return Stars(point_ki[np.unique(grid.index(point_ki), return_index=True)[1]], holes.group)

    def _sum(self, run: Runner) -> Piece:
        setup = self.bands.dft.setup
        source = run.get(self.bands)
        step = _FIRST_STEP
        while True:
            grid = fine_grid(setup, step)
            stars = self._points(source, grid, step)
            point_ki = stars.point_ki
            if _FINER**3 * max(len(point_ki) / _MOST_POINTS, len(stars) / _MOST_IRREDUCIBLE) > 1:
                break
            step /= _FINER
        run.team.log.info(f"Fermi surface: pockets with {len(point_ki)} k-points of {grid}")
        band_n = np.array(source.kept)

        def one(k: Array) -> Velocities:
            return Velocities.of(source.mean_field, source.states(k, band_n))

        with run.team.stage("fine states"):
            found_p = run.team.map(one, list(stars.irreducible_pi), "Fermi surface")
        # The rest of the zone is neutral, so these points hold their own electrons.
        electrons_kept = setup.filling.capacity * (setup.filling.bands - source.kept.start)
        filling = replace(setup.filling.smeared(_SMEARING), electrons=electrons_kept)
        found = free_carriers(found_p, stars, setup.sampling(grid), filling)
        share = len(point_ki) / len(grid)
        return encode(FreeCarriers(share * found.thomas_fermi, share * found.plasma_cc))
