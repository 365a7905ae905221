"""The search for an accuracy as a stage, so that a resumed run goes on with what it chose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.analysis.band_edges import ZoneEdges
from gwase.arrays import Array
from gwase.convergence.extrapolation import UNKNOWN
from gwase.convergence.gaps.limit import Extrapolation, at_the_limit, magnified
from gwase.convergence.gaps.orbital_window import window_error
from gwase.convergence.gaps.potentials import PotentialError
from gwase.convergence.gaps.record import SearchRecord
from gwase.convergence.gaps.search import Search
from gwase.convergence.gaps.series import GrowingSettings
from gwase.convergence.gaps.targets import (
    Gaps,
    LevelsOf,
    Measured,
    choose_targets,
)
from gwase.crystal.zone.kpoints import Grid
from gwase.errors import GwaseError
from gwase.inputs.basis import Basis
from gwase.parallel.cost import Step
from gwase.screening.matrices import Screening
from gwase.sigma.edge_shift import NO_SHIFT, RIGID_GAP
from gwase.sigma.self_consistency.updates import Consistency
from gwase.storage.codec import decode, encode
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.dft.points import Metallicity, PointStates, band_energies
from gwase.workflow.gw.edges import quasiparticle_edges
from gwase.workflow.gw.graph import GWGraph
from gwase.workflow.gw.levels import LevelTable
from gwase.workflow.gw.screening import ScreeningStage
from gwase.workflow.gw.self_consistency import FixedPoint
from gwase.workflow.gw.self_energy import SigmaSettings
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage, remembered
from gwase.workflow.valleys import Valleys, mean_field_edges

_MORE_MEMORY = 1.2  # a search that its budget stopped is taken up again with this many times that


@dataclass(frozen=True, eq=False)
class SearchStage(Stage[SearchRecord]):
    """The search for the basis and the k-grid that give the requested accuracy.

    `parameters` are the keywords of one-shot GW, and `defaults` is their basis without a search.
    """

    holder = Holder.GW
    folder_name = "search"
    revision = 2
    dft: MeanFieldStage
    parameters: Mapping[str, Any]
    defaults: Basis
    magnification: float = 1.0  # by which a self-consistent scheme may magnify the errors

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [LevelTable, Valleys]

    @property
    def inputs(self) -> Sequence[Specification]:
        return [Metallicity(self.dft)]

    def compute(self, run: Runner) -> SearchRecord:
        setup = self.dft.setup
        team = run.team
        folder = run.folder(self)
        if setup.system is None:
            raise GwaseError(
                "accuracy needs states at any k-point, which BerkeleyGW's files do not give. Leave "
                "it out, or start from DFT.from_espresso."
            )
        piece = team.once(lambda: folder.load("record"))
        if piece is not None:
            stored = decode(SearchRecord, piece)
            if team.memory < _MORE_MEMORY * stored.memory_in_the_way:
                return stored
        growing = GrowingSettings(setup, self.parameters, self.defaults)
        start = GWGraph(self.dft, self.parameters, self.defaults)
        shots = _OneShots(replace(run, on_trial=True), start, next(growing.grids()))
        energies = partial(band_energies, run, self.dft)
        edges = partial(mean_field_edges, run, self.dft)
        survey = run.get(Metallicity(self.dft))
        targets = choose_targets(growing, survey, energies, edges, self.magnification)
        search = Search(shots, growing, *targets, team)
        search.climb()
        record = search.record()
        shots.leave(record.at_hand)
        team.once(lambda: folder.save("record", encode(record)))
        return record

    def warnings(self, run: Runner) -> list[str]:
        return run.get(self).warnings


@dataclass(frozen=True, eq=False)
class _OneShots:
    """The one-shot runs of a search (`OneShots`), with all other settings from `start`.

    Those on the first grid work in the calculator's own cache, since one of them is usually chosen.
    """

    run: Runner
    start: GWGraph
    grid: Grid
    _screenings: dict[Basis, tuple[ScreeningStage, Screening]] = field(default_factory=dict)
    _apart: dict[Grid, Runner] = field(default_factory=dict)  # that of the last other grid

    def levels(self, basis: Basis, nested: Sequence[Basis]) -> LevelsOf:
        nested_bases = tuple(nested) if len(nested) > 1 else ()
        graph = replace(
            self.start, basis=basis, nested_bases=nested_bases, within=nested[-1].nbands
        )
        return partial(self._levels, graph)

    def steps(self, basis: Basis) -> list[Step]:
        return replace(self.start, basis=basis).steps(self.run.team)

    def leave(self, basis: Basis) -> None:
        """Leave the screening of one of the runs on the first grid in the cache."""
        replace(self.start, basis=basis).screening.bands.solved_points(self.run).clear()
        if basis in self._screenings:
            stage, screening = self._screenings[basis]
            self.run.hold(Holder.GW, stage, lambda: screening)

    def _levels(self, graph: GWGraph, point_ki: Array, band_n: Array) -> Array:
        if graph.basis.grid != self.grid:
            if graph.basis.grid not in self._apart:
                self._apart.clear()
                self._apart[graph.basis.grid] = self.run.apart(Holder.GW)
            return _levels(self._apart[graph.basis.grid], graph.sigma, point_ki, band_n)
        self._apart.clear()
        found = _levels(self.run, graph.sigma, point_ki, band_n)
        stage = self.run.held(graph.screening)
        if stage and stage.static_part.same_as(graph.screening.static_part):
            self._screenings[graph.basis] = stage, self.run.get(stage)
        return found


@dataclass(frozen=True, eq=False)
class LimitStage(Stage[Extrapolation]):
    """The shift of the levels to the limit that a search has found, with the remaining error.

    `one_shot` and any `fixed_point` have the settings that the search chose, or ones that it ran.
    """

    holder = Holder.GW

    search: SearchStage
    one_shot: SigmaSettings
    fixed_point: FixedPoint | None

    @property
    def inputs(self) -> Sequence[Specification]:
        return [self.search]

    def compute(self, run: Runner) -> Extrapolation:
        record = run.get(self.search)
        if record.metal:
            error_g = np.hypot(record.error_g, record.gap_g - record.chosen_gap_g)
            return Extrapolation(record, NO_SHIFT, self.search.magnification * error_g)
        magnification = self.search.magnification
        first = self._gaps(run, self.one_shot, magnification)
        if self.fixed_point is None:
            return at_the_limit(record, first, first)
        last = self._gaps(run, self.fixed_point.sigma, 1.0)
        recipe = self.fixed_point.recipe
        other_g = np.full(2, self.fixed_point.tolerance)
        if recipe.consistency is Consistency.QSGW:
            correction_g = last.after_g - first.before_g
            other_g = np.hypot(
                other_g, window_error(correction_g, recipe.stop, self.one_shot.setup)
            )
        return at_the_limit(magnified(record, first, last, magnification, other_g), first, last)

    def warnings(self, run: Runner) -> list[str]:
        found = run.get(self)
        error = found.error_g.max() * Hartree
        accuracy = self.search.parameters["accuracy"] * self.search.magnification
        if not accuracy < error < UNKNOWN:
            return []
        what = "levels near the Fermi level" if found.record.metal else "gaps"
        mixes = self.fixed_point and self.fixed_point.recipe.consistency is Consistency.QSGW
        return [
            f"The {what} are converged to {error:.3f} eV, not the {accuracy:g} eV asked for."
            + " In QSGW, more updated_bands may lower that." * bool(mixes)
        ]

    def gives_the_gap(self, run: Runner, direct: bool) -> bool:
        """Whether the shifted one-shot levels have the same gap in any basis, which is the limit.

        They do if the gap is wide, and lies between the very points that the search followed.
        """
        record = run.get(self.search)
        setup = self.one_shot.setup
        if record.metal or min(record.gap_g[0], record.chosen_gap_g[0]) <= RIGID_GAP:
            return False

        def are_followed(edges: ZoneEdges) -> bool:
            star_6 = setup.orbits(np.vstack([record.point_ki, edges.extreme_3i])).star_k
            return len(set(star_6)) == 1 if direct else bool((star_6[:2] == star_6[3:5]).all())

        run = replace(run, on_trial=True)
        return (
            are_followed(mean_field_edges(run, self.search.dft))
            and run.get(self).shift is not NO_SHIFT
            and run.get(self).error_g.max() <= self.search.parameters["accuracy"] / Hartree
            and are_followed(quasiparticle_edges(run, self.one_shot, None))
        )

    def _gaps(self, run: Runner, sigma: SigmaSettings, magnification: float) -> Measured:
        verdict = run.get(Metallicity(sigma.dft)).verdict
        energies = partial(band_energies, run, sigma.dft)
        gaps = Gaps.at(run.get(self.search).point_ki, sigma.setup, verdict, energies, magnification)
        return gaps(partial(_levels, run, sigma))


@remembered(Holder.GW)
def potential_errors(
    run: Runner, dft: MeanFieldStage, point_3i: Array, all_electron: bool
) -> Array:
    """Return the errors that the potentials leave in the fundamental and the direct gap.

    The one is from the first point to the second, and the other at the third.
    """
    setup = dft.setup
    error = PotentialError(setup, all_electron, run.get(Metallicity(dft)).verdict)
    if not error.parts:
        return np.zeros(2)
    point_pi, position_3 = np.unique(point_3i, axis=0, return_inverse=True)
    lowest = PointStates(dft, setup.filling.bands + 1, setup.spinors)
    edges_p = lowest.map(run, error.at_the_edges, point_pi)
    top, bottom, direct = (edges_p[p] for p in position_3.ravel())
    return np.array([error(top[0], bottom[1]), error(*direct)])


def _levels(run: Runner, sigma: SigmaSettings, point_ki: Array, band_n: Array) -> Array:
    """Return the levels as `LevelsOf` does, once the first two arguments are bound."""
    found = LevelTable(sigma).diagonal(run, point_ki, band_n[0], band_n[-1] + 1)
    levels_k = [levels.of_bands(band_n) for levels in found]
    terms_k3n = [
        [x.mean_field_n, x.energy_n, np.nan_to_num(x.beyond_n, posinf=0)] for x in levels_k
    ]
    return np.swapaxes(terms_k3n, 0, 1)
