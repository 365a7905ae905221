"""Quasiparticle levels as users ask for them, with the warnings about them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gwase.analysis.fermi_level import LEFT_OUT, FilledLevels, fermi_shift, tamed_energies
from gwase.arrays import Array
from gwase.electrons.occupations import Edges, overlap_warnings
from gwase.sigma.interpolation.corrections import weight_warnings
from gwase.sigma.levels import MINUS_VXC, Levels
from gwase.sigma.self_consistency.fixed_point import of_the_start
from gwase.tabulation import point_text
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.gw.levels import LevelTable
from gwase.workflow.gw.self_consistency import FixedPoint
from gwase.workflow.gw.self_energy import SigmaSettings, assumed_occupations
from gwase.workflow.stage import Holder, Runner, remembered


@dataclass(frozen=True, eq=False)
class PointLevels:
    """The levels at each of some k-points, and the warnings about them."""

    levels_k: list[Levels]
    warnings: tuple[str, ...]


@remembered(Holder.GW)
def quasiparticle_levels(
    run: Runner, table: LevelTable, point_ki: Array, band_n: Array
) -> PointLevels:
    """Return the levels of exactly these bands at each point."""
    start = int(band_n[0])
    stop = int(band_n[-1]) + 1
    found = [x.of_bands(band_n) for x in table.diagonal(run, point_ki, start, stop)]
    occupations = run.get(Metallicity(table.sigma.dft))
    if start < occupations.filling.bands < stop and len(band_n) == stop - start:
        for k, levels in zip(point_ki, found):
            if occupations.is_reordered(levels.mean_field_n, levels.energy_n, start):
                run.team.log.info(
                    f"  GW changes the order of the bands at the gap at k = {point_text(k)}; "
                    "the gap follows the new order"
                )
    mean_field_kn = np.array([levels.mean_field_n for levels in found])
    assumed = assumed_occupations(run, table.sigma)
    warnings = (
        *overlap_warnings(mean_field_kn, band_n, assumed, "at these k-points"),
        *weight_warnings(point_ki, found, band_n),
        *run.get(table.sigma.dft).unbound_warnings(mean_field_kn, band_n),
    )
    run.warn(warnings)
    return PointLevels(found, warnings)


@remembered(Holder.GW)
def consistent_levels(
    run: Runner, fixed_point: FixedPoint, table: LevelTable, point_ki: Array, band_n: Array
) -> PointLevels:
    """Return the levels of GW on top of a fixed point, with the energies and V_xc of its start."""
    field = fixed_point.field(run)
    on_top = quasiparticle_levels(run, table, point_ki, band_n)
    start_k = run.team.map(partial(of_the_start, field, band_n, run.team), list(point_ki))
    levels_k = [
        replace(levels.with_term(MINUS_VXC, -vxc_n), mean_field_n=energy_n)
        for levels, (energy_n, vxc_n) in zip(on_top.levels_k, start_k)
    ]
    outside = fixed_point.window_warnings(run, band_n, "get one more shot of GW")
    return PointLevels(levels_k, (*on_top.warnings, *outside))


@remembered(Holder.GW)
def grid_levels(
    run: Runner, one_shot: SigmaSettings, fixed_point: FixedPoint | None, start: int, count: int
) -> FilledLevels:
    """The lowest `count` bands at the irreducible points of the grid, and their Fermi level.

    One shot leaves out the deep shells below `start`, and gives them a level far below the others.
    """
    sampling = one_shot.bands.sampling
    point_pi = sampling.stars.irreducible_pi
    warnings: tuple[str, ...] = ()
    if fixed_point is None:
        found = quasiparticle_levels(run, LevelTable(one_shot), point_pi, np.arange(start, count))
        level_p3n = [(x.mean_field_n, x.energy_n, tamed_energies(x)) for x in found.levels_k]
        padded_p3n: Array = np.pad(
            np.array(level_p3n), ((0, 0), (0, 0), (start, 0)), constant_values=LEFT_OUT
        )
        before_pn, after_pn, tamed_pn = np.sort(padded_p3n).swapaxes(0, 1)
        warnings = found.warnings
    else:
        field = fixed_point.field(run)

        def both(k: Array) -> Array:
            before = field.uncorrected(k, count, run.team)
            return np.array([before.energy_n, field.corrected(before).energy_n])[:, :count]

        before_pn, after_pn = np.swapaxes(run.team.map(both, list(point_pi)), 0, 1)
        tamed_pn = after_pn

    filled = run.get(Metallicity(fixed_point or one_shot.dft)).filled
    occupations = run.get(Metallicity(one_shot.dft))
    filled = occupations.filled if filled is None else filled
    if filled is not None:
        after, before = (Edges.of(x_pn, filled).middle for x_pn in (after_pn, before_pn))
        return FilledLevels(after_pn, after, before, warnings)
    filling = occupations.filling
    above = replace(filling, electrons=filling.electrons - start * filling.capacity)
    shift = fermi_shift(sampling, above, before_pn[:, start:], tamed_pn[:, start:])
    if len(sampling) > len(one_shot.setup.grid):
        occupations = one_shot.bands.occupations(run)
    fermi = occupations.filling.fermi
    return FilledLevels(after_pn, fermi + shift, fermi, warnings)
