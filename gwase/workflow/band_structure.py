"""Bands along a path: those of the mean field, and quasiparticles."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from ase.units import Hartree

from gwase.analysis.path import PathBands, PathLevels, levels_at_a_point, unfolded_levels
from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.electrons.mean_fields.protocol import Correct
from gwase.electrons.occupations import overlap_warnings
from gwase.sigma.interpolation.corrections import Corrections, is_covered
from gwase.sigma.self_consistency.updates import Consistency
from gwase.sigma.wedge import Elements
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.dft.points import Metallicity, PointStates, band_energies
from gwase.workflow.gw.corrections import GridCorrections
from gwase.workflow.gw.levels import LevelTable
from gwase.workflow.gw.self_consistency import FixedPoint
from gwase.workflow.gw.self_energy import SigmaSettings, assumed_occupations
from gwase.workflow.stage import Holder, Runner, remembered

_REORDERED = (
    "GW changes the order of the bands at the gap, so they mix near that point. Leave "
    "out off_diagonal=False."
)

_VISIBLE_JUMP = 0.1 / Hartree  # where a band from outside is missing in a plot


@remembered(Holder.DFT)
def mean_field_bands(run: Runner, dft: MeanFieldStage, path: PathBands) -> PathLevels:
    """Return the bands of the mean field along a path."""
    found = _along(run, dft, path, lambda states: (states, np.zeros(len(states))))
    assumed = run.get(dft).occupations
    warnings = overlap_warnings(found.mean_field_kn, path.band_n, assumed, "along the path")
    return replace(found, warnings=tuple(warnings))


@remembered(Holder.GW, slot=lambda *given: given[-1])
def quasiparticle_bands(
    run: Runner,
    sigma: SigmaSettings,
    fixed_point: FixedPoint | None,
    path: PathBands,
    elements: Elements,
    direct: bool,
    purpose: str,
) -> PathLevels:
    """Return the quasiparticle bands along a path.

    Σ is interpolated, or computed at every point if it is `direct`. If the `elements` are its whole
    matrix the bands mix, as inverted ones need. A self-consistent fixed point is its own
    interpolation. A calculator holds one result for each `purpose`.
    """
    if fixed_point is not None and not direct:
        found = _of_the_fixed_point(run, fixed_point, path, elements)
    else:
        found = _of_one_shot(run, sigma, path, elements, direct)
    if fixed_point is not None and direct:
        before_kn = band_energies(run, fixed_point.start, path.point_ki, path.stop)
        found = replace(found, mean_field_kn=before_kn[:, path.start :])
    run.warn(found.warnings)
    return found


def _of_one_shot(
    run: Runner, sigma: SigmaSettings, path: PathBands, elements: Elements, direct: bool
) -> PathLevels:
    attempts: Iterable[tuple[Corrections, range]] = _wider_windows(run, sigma, path)
    if direct:
        point_pi = sigma.setup.orbits(path.point_ki).irreducible_pi
        computed = LevelTable(sigma).corrections(run, point_pi, path.start, path.stop, elements)
        attempts = [(computed, range(path.start, path.stop))]
    for corrections, bands in attempts:
        correct = partial(corrections.applied, bands, elements, sigma.bands.sampling.group)
        found = _along(run, sigma.dft, path, correct, bands.stop)
        if is_covered(found.lost_pn):
            break
    assumed = assumed_occupations(run, sigma)
    warnings = overlap_warnings(found.mean_field_kn, path.band_n, assumed, "along the path")
    warnings += corrections.warnings(path.band_n, found.lost_pn, run.team.log)
    if elements is Elements.DIAGONAL and corrections.reorder(assumed):
        warnings.append(_REORDERED)
    return replace(found, warnings=tuple(warnings))


def _wider_windows(
    run: Runner, sigma: SigmaSettings, path: PathBands
) -> Iterator[tuple[Corrections, range]]:
    """Corrections from ever wider windows, each with the bands that are to be corrected.

    Those take in all further bands that GW moves in among the ones that are asked for.
    """
    bands = range(path.start, path.stop)
    stages = list(GridCorrections.covering(sigma, path.start, path.stop).widening())
    for stage in stages:
        corrections = run.get(stage)
        from_below = corrections.overtaking(bands.start, path.start) > _VISIBLE_JUMP
        from_above = corrections.overtaking(bands.stop, path.stop) > _VISIBLE_JUMP
        bands = range(
            stage.start if from_below else bands.start, stage.stop if from_above else bands.stop
        )
        if stage is stages[-1] or not (from_below or from_above):
            yield corrections, bands


def _of_the_fixed_point(
    run: Runner, fixed_point: FixedPoint, path: PathBands, elements: Elements
) -> PathLevels:
    """Return the self-consistent bands along a path.

    A scheme that has no elements of Σ off the diagonal gets them on top, if they are wanted.
    """
    field = fixed_point.field(run).mixed()
    sigma = fixed_point.sigma
    on_top = None
    if elements is Elements.MATRIX and fixed_point.recipe.consistency is not Consistency.QSGW:
        on_top = run.get(GridCorrections.covering(sigma, path.start, path.stop))

    def correct(states: States) -> tuple[States, Array]:
        if on_top is None:
            return field.corrected(states), np.zeros(len(states))
        bands = range(path.start, path.stop)
        return on_top.applied(bands, elements, sigma.bands.sampling.group, field.corrected(states))

    found = _along(run, fixed_point.start, path, correct, fixed_point.recipe.stop)
    assumed = run.get(Metallicity(fixed_point))
    warnings = overlap_warnings(found.energy_kn, path.band_n, assumed, "along the path")
    warnings += fixed_point.window_warnings(run, path.band_n, "are shifted rigidly")
    return replace(found, warnings=tuple(warnings))


def _along(
    run: Runner, dft: MeanFieldStage, path: PathBands, correct: Correct, count: int = 0
) -> PathLevels:
    """Return the levels along a path, with `correct` applied to the states of each point.

    The lowest `count` bands of the mean field are solved, if those are more than the path lists.
    """
    setup = dft.setup
    stars = setup.orbits(path.point_ki)
    lowest = PointStates(dft, max(count, path.stop), setup.spinors)
    found_p = lowest.map(
        run, partial(levels_at_a_point, setup, path, correct), stars.irreducible_pi
    )
    return unfolded_levels(setup, stars, found_p)
