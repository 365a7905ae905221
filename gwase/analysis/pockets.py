"""The free carriers of a semimetal, whose pockets are far smaller than a cell of any whole grid."""

from dataclasses import replace

import numpy as np
from ase.units import Hartree

from gwase.analysis.band_edges import edge_surfaces, fine_grid
from gwase.arrays import Array
from gwase.bse.transitions.edge_source import EdgeSource
from gwase.crystal.zone.kpoints import Grid, Stars
from gwase.electrons.fermi_surface import FreeCarriers, Velocities, free_carriers
from gwase.inputs.setup import Setup
from gwase.parallel.team import Team

# A smaller overlap is within the error of any bands, and holds no carriers worth a Drude term.
SMALLEST_OVERLAP = 0.02 / Hartree
# The grid starts with this step in 1/Å, and is refined while the pockets have room for more points.
_FIRST_STEP = 0.06
_FINER = 1.4
_MOST_POINTS = 20_000
_MOST_IRREDUCIBLE = 1500
_FASTEST = 6 / Hartree  # eV Å, the usual velocity of light carriers, by which a step smears them
_SMEARING = 0.01 / Hartree


def pocket_carriers(
    setup: Setup, source: EdgeSource, valley_ki: Array, overlap: float, team: Team
) -> FreeCarriers:
    """Return the free carriers of a semimetal whose bands `overlap` by so much.

    The sum runs over the points of a fine grid, near the `valley_ki`, where either band reaches
    past the edge of the other.
    """
    step = _FIRST_STEP
    while True:
        grid = fine_grid(setup, step)
        stars = _points(setup, source, valley_ki, overlap, grid, step)
        point_ki = stars.point_ki
        if _FINER**3 * max(len(point_ki) / _MOST_POINTS, len(stars) / _MOST_IRREDUCIBLE) > 1:
            break
        step /= _FINER
    team.log.info(f"Fermi surface: pockets with {len(point_ki)} k-points of {grid}")
    band_n = np.array(source.kept)

    def one(k: Array) -> Velocities:
        return Velocities.of(source.mean_field, source.states(k, band_n))

    with team.stage("fine states"):
        found_p = team.map(one, list(stars.irreducible_pi), "Fermi surface")
    # The rest of the zone is neutral, so these points hold their own electrons.
    electrons_kept = setup.filling.capacity * (setup.filling.bands - source.kept.start)
    filling = replace(setup.filling.smeared(_SMEARING), electrons=electrons_kept)
    found = free_carriers(found_p, stars, setup.sampling(grid), filling)
    share = len(point_ki) / len(grid)
    return FreeCarriers(share * found.thomas_fermi, share * found.plasma_cc)


def _points(
    setup: Setup, source: EdgeSource, seed_ki: Array, overlap: float, grid: Grid, step: float
) -> Stars:
    """The points in the pockets, with a margin for the smearing."""
    holes, electrons, _ = edge_surfaces(source, setup, grid)
    depth = overlap + max(2 * _SMEARING, _FASTEST * step / 2)
    point_ki = np.vstack(
        [
            x.patch_around(x.lowest(seed_ki, seed_ki[:0], depth, 0.0), depth)
            for x in (holes, electrons)
        ]
    )
    return Stars(point_ki[np.unique(grid.index(point_ki), return_index=True)[1]], holes.group)
