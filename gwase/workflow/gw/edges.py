"""The band edges of the quasiparticles over the whole zone.

With a self-consistent `fixed_point`, `sigma` is the self-energy that is built on it.
"""

from dataclasses import replace

import numpy as np
from ase.units import Hartree

from gwase.analysis.band_edges import ZoneEdges, may_lie_between
from gwase.analysis.path import PathBands, PathLevels
from gwase.arrays import Array
from gwase.inputs.basis import bands_near_the_gap
from gwase.sigma.levels import Levels
from gwase.sigma.wedge import Elements
from gwase.workflow.band_structure import quasiparticle_bands
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.gw.bands import GridOccupations
from gwase.workflow.gw.corrections import GridCorrections
from gwase.workflow.gw.levels import LevelTable
from gwase.workflow.gw.self_consistency import FixedPoint
from gwase.workflow.gw.self_energy import SigmaSettings, SpinOrbit, assumed_occupations
from gwase.workflow.stage import Holder, Runner, remembered
from gwase.workflow.valleys import EdgeBands, Valleys, bands_at_the_gap, mean_field_edges

_RIVALS = 3 / Hartree  # GW moves one filled level against another near the gap by less than this


@remembered(Holder.GW)
def quasiparticle_edges(
    run: Runner, sigma: SigmaSettings, fixed_point: FixedPoint | None
) -> ZoneEdges:
    """Return the band edges after GW, whose points begin with the grid's irreducible ones."""
    if fixed_point is None and (on_the_grid := _on_the_grid(run, sigma)):
        return on_the_grid
    valleys = run.get(Valleys(corrected_edge_bands(run, sigma, fixed_point)))
    grid_pi = sigma.bands.sampling.stars.irreducible_pi
    point_ki = sigma.setup.orbits(np.vstack([grid_pi, valleys.point_ki])).irreducible_pi
    bands = _default_bands(sigma)
    found = bands_at_the_edges(
        run, sigma, fixed_point, PathBands(point_ki, bands.start, bands.stop)
    )
    energy_kn = found.energy_kn[:, sigma.setup.filling.bands - 1 - bands.start :]
    return ZoneEdges(point_ki, energy_kn[:, 0], energy_kn[:, 1], valleys.inverted)


def corrected_edge_bands(
    run: Runner, sigma: SigmaSettings, fixed_point: FixedPoint | None
) -> EdgeBands:
    """A few quasiparticle bands on either side of the gap, at any k."""
    if fixed_point is not None:
        return bands_at_the_gap(fixed_point, 0.0, fixed_point.field(run).correction.window)
    bands = _default_bands(sigma)
    corrections = GridCorrections.covering(sigma, bands.start, bands.stop)
    return bands_at_the_gap(sigma.dft, corrections, range(corrections.start, corrections.stop))


def bands_at_the_edges(
    run: Runner, sigma: SigmaSettings, fixed_point: FixedPoint | None, path: PathBands
) -> PathLevels:
    """Return the levels at some points as a default band structure computes them.

    A calculator holds them beside those of any path.
    """
    elements = Elements.DIAGONAL if fixed_point else needed_elements(run, sigma, path, False)
    return quasiparticle_bands(run, sigma, fixed_point, path, elements, False, "edges")


def needed_elements(run: Runner, sigma: SigmaSettings, path: PathBands, direct: bool) -> Elements:
    """Return whether one-shot bands need the whole matrix of Σ, or only its diagonal.

    They need the matrix if they are inverted before GW or after it, and so mix. With `direct`, Σ is
    not computed on the grid just to find that out.
    """
    if sigma.spin_orbit is SpinOrbit.PERTURBATIVE:
        return Elements.DIAGONAL
    if sigma.setup.system is None or run.get(Metallicity(sigma.dft)).metal:
        return Elements.DIAGONAL
    mixes = mean_field_edges(run, sigma.dft).inverted
    if not (mixes or direct):
        corrections = run.get(GridCorrections.covering(sigma, path.start, path.stop))
        mixes = corrections.reorder(assumed_occupations(run, sigma))
    return Elements.MATRIX if mixes else Elements.DIAGONAL


def _default_bands(sigma: SigmaSettings) -> range:
    band_n = bands_near_the_gap(sigma.setup, metal=False)
    return range(int(band_n[0]), min(int(band_n[-1]) + 1, sigma.nbands))


def _lowest_rivals(run: Runner, sigma: SigmaSettings, point_pi: Array) -> Array:
    """Return for each point the lowest band that GW may lift to the edge of either gap."""
    setup, bands = sigma.setup, sigma.bands
    filled, spinors = setup.filling.bands, setup.spinors
    lowest = max(0, filled - 4 * spinors)
    if bands.spinors != spinors:
        return np.full(len(point_pi), lowest)
    stars = bands.sampling.closed_stars
    energy_pn = run.get(GridOccupations(bands)).energy_pn[stars.star_k[stars.find(point_pi)]]
    top_p, bottom_p = energy_pn[:, filled - 1], energy_pn[:, filled]
    floor_p = np.minimum(top_p.max(), bottom_p - (bottom_p - top_p).min()) - _RIVALS
    start_p = np.count_nonzero(energy_pn[:, : filled - 1] < floor_p[:, None], axis=1)
    return np.maximum(start_p - start_p % spinors, lowest)


def _on_the_grid(run: Runner, sigma: SigmaSettings) -> ZoneEdges | None:
    """Return the edges from the diagonal of Σ on the grid, or None if that does not suffice.

    It does not if the bands are inverted, or a valley between the points may be the lowest.
    """
    setup = sigma.setup
    valleys = None if setup.system is None else mean_field_edges(run, sigma.dft)
    if valleys is not None and valleys.inverted:
        return None
    filled = setup.filling.bands
    sampling = sigma.bands.sampling
    point_pi = sampling.stars.irreducible_pi
    stop = min(filled + setup.spinors, sigma.nbands)
    start_p = _lowest_rivals(run, sigma, point_pi)
    found_p: dict[int, Levels] = {}
    for start in np.unique(start_p).tolist():
        chosen_p = np.flatnonzero(start_p == start)
        found_k = LevelTable(sigma).diagonal(run, point_pi[chosen_p], start, stop)
        found_p.update(zip(chosen_p, (x.of_bands(np.arange(start, stop)) for x in found_k)))
    levels_p = [found_p[p] for p in range(len(point_pi))]
    edge = slice(filled - 1 - stop, filled + 1 - stop or None)
    before_p2 = np.array([levels.mean_field_n[edge] for levels in levels_p])
    after_p2 = np.array([np.sort(levels.energy_n)[edge] for levels in levels_p])
    found = ZoneEdges(point_pi, after_p2[:, 0], after_p2[:, 1], inverted=False)
    if valleys is None:  # stored states have no other points
        return replace(found, inverted=None)
    occupations = assumed_occupations(run, sigma)
    if any(occupations.is_reordered(x.mean_field_n, x.energy_n, x.band_n[0]) for x in levels_p):
        return None
    return (
        None
        if may_lie_between(found, after_p2 - before_p2, valleys, sampling.closed_stars)
        else found
    )
