"""The search for GW settings that give the gaps to a requested accuracy.

The errors of the basis and of the k-grid add up almost independently, so the basis is raised on the
first grid, and the grid in a small basis. docs/accuracy.md describes and tests the method.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.errors import GwaseError
from gwase.inputs.basis import Basis
from gwase.workflow.edge_gaps import gaps_between
from gwase.workflow.extrapolation import (
    INVERSE,
    NOT_CANCELLING,
    SATURATING,
    UNKNOWN,
    Limit,
    extrapolate,
)
from gwase.workflow.gw_graph import GWGraph
from gwase.workflow.ladders import Ladders
from gwase.workflow.search_record import SearchRecord, encode_text
from gwase.workflow.stage import Runner

_FIRST_RUNS = 3  # of each series: the fewest that test its law
_NOT_ADDITIVE = 0.05  # the share of the smaller correction by which the two may fail to add
_STEPS_BEYOND = 3  # those that were run, among which the settings to go on with are chosen


@dataclass
class Series:
    """Runs that differ in one setting, and those that may still follow."""

    runs: list[Basis]
    following: Iterator[Basis] | None


class Search:
    """The gaps g are the fundamental and the direct one, between the three points."""

    def __init__(self, run: Runner, start: GWGraph, point_ki: Array, magnification: float) -> None:
        self._run = run
        self._magnification = magnification
        self._start = start
        self._point_ki = point_ki
        self._ladders = Ladders(start.dft.setup, start.parameters, start.basis)
        self._accuracy = start.parameters["accuracy"] / Hartree
        self._started_at = time.perf_counter()
        self._work = 0.0
        self._gaps: dict[Basis, Array] = {}
        self._beyond: dict[Basis, Array] = {}
        self._mean_field_g = np.zeros(2)
        self._shortfalls: list[str] = []
        self._memory_in_the_way = np.inf

        grids = self._ladders.grids()
        bases = self._ladders.bases(next(grids))
        first = list(islice(bases, _FIRST_RUNS))
        self._compute(first)
        self._common = first[len(first) // 2]  # the run that both series share
        self._bases = Series(first, bases)
        self._grids = Series([self._common], (replace(self._common, grid=x) for x in grids))

    def climb(self) -> None:
        """Continue whichever series has the larger error."""
        while open_series := [x for x in (self._bases, self._grids) if x.following]:
            series = self._grids
            if not (series.following and len(series.runs) < _FIRST_RUNS):
                if self._known_errors().max() <= self._accuracy:
                    return
                series = max(open_series, key=lambda x: self._known_error(x).max())
                if self._known_error(series).max() < self._accuracy / 4:
                    return  # the other has ended, and holds most of the error
            following = next(series.following or iter(()), None)
            if following is None and series is self._bases and not self._ladders.basis_is_fixed:
                self._run.team.log.info("  the basis cannot grow further without a higher ecut")
            if following is None or not self._affordable(following):
                series.following = None
            else:
                self._compute([following])
                series.runs.append(following)

    def record(self) -> SearchRecord:
        basis = self._limit(self._bases)
        grid = self._limit(self._grids)
        gap_g = basis.value_g + grid.value_g - self._gaps[self._common]
        error_g = self._reported_errors()
        if not basis.smooth:
            self._shortfalls.append(
                "The last step of the basis moved the gaps more than the one before, so the error "
                "estimate is widened. Tight states may need a larger basis, or the highest bands "
                "have reached spurious states of the potentials or the cutoff ecut."
            )
        if self._accuracy < error_g.max() < UNKNOWN:
            self._shortfalls.append(
                f"The gaps are converged to {error_g.max() * Hartree:.3f} eV, "
                f"not the {self._accuracy * Hartree:g} eV asked for."
            )
        chosen, miss_g = self._choose()
        caveats = []
        if self._ladders.set_keywords and error_g.max() < UNKNOWN:
            names = " and ".join(self._ladders.set_keywords)
            caveats.append(f"The error estimate of the gaps leaves out what the set {names} cost.")
        if abs(self._gaps[self._bases.runs[-1]][1]) < SAME_LEVEL:
            caveats.append(
                "The bands still touch in the largest basis. The error estimate does not say "
                "whether a larger one would part them, and self_consistency often does."
            )
        runs = list(self._gaps)
        return SearchRecord(
            point_ki=self._point_ki,
            gap_g=gap_g,
            error_g=error_g,
            mean_field_g=self._mean_field_g,
            chosen_size_i=np.array(chosen.grid.size),
            chosen_shift_i=np.array(chosen.grid.shift),
            chosen_cutoff=chosen.cutoff,
            chosen_bands=chosen.nbands,
            chosen_gap_g=gap_g + miss_g,
            cutoff_r=np.array([run.cutoff for run in runs]),
            bands_r=np.array([run.nbands for run in runs]),
            size_ri=np.array([run.grid.size for run in runs]),
            gap_rg=np.array(list(self._gaps.values())),
            basis_run_j=np.array([runs.index(run) for run in self._bases.runs]),
            basis_size_j=self._sizes(self._bases, self._bases.runs),
            grid_run_j=np.array([runs.index(run) for run in self._grids.runs]),
            basis_limit_g=basis.value_g,
            grid_limit_g=grid.value_g,
            memory_in_the_way=self._memory_in_the_way,
            warning_bytes=encode_text([*self._shortfalls, *caveats]),
        )

    def _reported_errors(self) -> Array:
        """Of the settings that were open. With nothing behind it, an error is unknown."""
        ladders = self._ladders
        if ladders.basis_is_fixed and ladders.grid_is_fixed:
            cause = "With kpts, ecut_screening and nbands all set there is nothing to extrapolate"
        elif len(self._grids.runs) == 1 and not ladders.grid_is_fixed:
            cause = "Only one k-grid was affordable"
        elif len(self._bases.runs) == 1 and not ladders.basis_is_fixed:
            cause = "Only one basis fits below ecut"
        else:
            return self._known_errors()
        self._shortfalls.append(f"{cause}, so the error of the gaps is unknown.")
        return np.full(2, UNKNOWN)

    def _choose(self) -> tuple[Basis, Array]:
        """The cheapest settings within the accuracy by the fitted laws, and their distance."""
        extra = 0 if self._shortfalls else _STEPS_BEYOND
        bases = list(islice(self._ladders.bases(self._common.grid), len(self._bases.runs) + extra))
        grids = islice(self._ladders.grids(), len(self._grids.runs) + extra)
        by_basis = self._distances(self._bases, bases)
        by_grid = self._distances(self._grids, [replace(self._common, grid=x) for x in grids])
        options = {
            replace(basis, grid=other.grid): np.array([x_g, y_g])
            for basis, x_g in by_basis.items()
            if not self._right_by_chance(basis)
            for other, y_g in by_grid.items()
        }
        # The two errors often cancel in part, which is trusted only while each is small.
        good = [
            run
            for run, error_2g in options.items()
            if abs(error_2g).max() <= 2 * self._accuracy
            and abs(error_2g.sum(axis=0)).max() <= self._accuracy
        ]
        largest = replace(self._bases.runs[-1], grid=self._grids.runs[-1].grid)
        best = min(good, key=self._cost) if good else largest
        miss_g = options[best].sum(axis=0)
        if not good:
            self._shortfalls.append(
                "Only these gaps are extrapolated: expect an error of "
                f"{abs(miss_g).max() * Hartree:.2f} eV elsewhere."
            )
        return best, miss_g

    def _right_by_chance(self, basis: Basis) -> bool:
        """Whether its levels lack so much that gaps near the limit say nothing of other bands."""
        if not self._ladders.basis_is_open or basis not in self._bases.runs[:-1]:
            return False
        return bool(NOT_CANCELLING * self._beyond[basis].max() > self._accuracy)

    def _distances(self, series: Series, runs: list[Basis]) -> dict[Basis, Array]:
        """From the limit: as found for the runs of the series, and by its law for later ones."""
        known = [self._gaps[run] - self._limit(series).value_g for run in series.runs]
        size_r = self._sizes(series, runs)
        later = [known[-1] * size_r[len(known) - 1] / size for size in size_r[len(known) :]]
        return dict(zip(runs, known + later))

    def _sizes(self, series: Series, runs: list[Basis]) -> Array:
        if series is self._bases:
            return self._ladders.basis_sizes(runs)
        return self._ladders.grid_sizes([run.grid for run in runs])

    def _limit(self, series: Series) -> Limit:
        gap_rg = np.array([self._gaps[run] for run in series.runs])
        law = SATURATING if series is self._bases else INVERSE
        limit = extrapolate(self._sizes(series, series.runs), gap_rg, self._accuracy / 2, law)
        if series is self._grids or not self._ladders.basis_is_open:
            return limit
        return limit.between_levels_lacking(self._beyond[series.runs[-1]])

    def _known_error(self, series: Series) -> Array:
        """What further runs could lower.

        A series that has ended at one run adds nothing to that.
        """
        return np.nan_to_num(self._limit(series).error_g, posinf=0.0)

    def _known_errors(self) -> Array:
        """The two are independent. A third is that they do not add exactly."""
        both = (self._bases, self._grids)
        change_2g = [abs(self._limit(x).value_g - self._gaps[self._common]) for x in both]
        return np.hypot(*map(self._known_error, both)) + _NOT_ADDITIVE * np.minimum(*change_2g)

    def _cost(self, basis: Basis) -> float:
        """Of the states and the screening, beside which Σ at three points is little."""
        states, screening, _ = replace(self._start, basis=basis).steps(self._run.team)
        return states.work + screening.work

    def _listed_bands(self, basis: Basis) -> int:
        """As the keyword counts them, which in a collinear magnet is for each channel."""
        return basis.nbands // self._start.dft.setup.channels

    def _affordable(self, basis: Basis) -> bool:
        team = self._run.team
        limit = self._start.parameters["time_limit"]
        what = f"leaves no room for {basis.grid} with {self._listed_bands(basis)} bands."
        spent = team.comm.broadcast(time.perf_counter() - self._started_at)
        if limit is not None and spent * (1 + self._cost(basis) / self._work) > limit:
            self._shortfalls.append(f"The time limit {what}")
            return False
        try:
            replace(self._start, basis=basis).require_memory(team)
        except GwaseError:
            self._shortfalls.append(f"The memory budget {what}")
            self._memory_in_the_way = team.memory
            return False
        return True

    def _compute(self, bases: list[Basis]) -> None:
        """Bases on one grid share the states and the sum for χ of the largest."""
        for basis in bases:
            graph = replace(self._start, basis=basis, ladder=tuple(bases) if len(bases) > 1 else ())
            found = gaps_between(self._run, graph.sigma, self._point_ki, self._magnification)
            self._mean_field_g = found.before_g
            self._gaps[basis] = found.after_g
            # Levels that an earlier release stored lack this.
            self._beyond[basis] = np.nan_to_num(found.beyond_g, posinf=0.0)
            self._run.team.log.info(
                f"  {basis.grid}, {basis.cutoff * Hartree:.0f} eV, {self._listed_bands(basis)} "
                f"bands: gaps {(self._gaps[basis] * Hartree).round(3)} eV"
            )
        self._work += self._cost(bases[-1])
