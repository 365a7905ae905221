"""The search for GW settings that give the gaps, or a metal's levels, to a requested accuracy.

The errors of the basis and of the k-grid add up almost independently, so the basis is raised on the
first grid or a coarser one, and the grid in a small basis. docs/equations.md describes the method.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Protocol

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.convergence.extrapolation import (
    INVERSE,
    NOT_CANCELLING,
    SATURATING,
    UNKNOWN,
    Limit,
    extrapolate,
)
from gwase.convergence.gaps.coarse_grid import CoarseGrid
from gwase.convergence.gaps.record import SearchRecord, encode_text
from gwase.convergence.gaps.series import FIRST_RUNS, GrowingSettings
from gwase.convergence.gaps.targets import FermiLevels, LevelsOf, Measured, Targets
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.crystal.zone.kpoints import Grid
from gwase.crystal.zone.sampling import Sampling
from gwase.inputs.basis import Basis
from gwase.parallel.cost import Step, fits
from gwase.parallel.team import Team
from gwase.sigma.correlation.scheme import Scheme
from gwase.sigma.edge_shift import RIGID_GAP

_NOT_ADDITIVE = 0.05  # the share of the smaller correction by which the two may fail to add
_STEPS_BEYOND = 3  # the final settings may lie so many steps beyond the last run of a series
# The share of the accuracy for the limits. In quadrature it leaves half of it for what the chosen
# settings miss.
_SHARE_OF_THE_LIMITS = 0.85
# In 13 bulk crystals, a third grid moved the limit from the first two by at most this.
_THIRD_GRID = 0.02 / Hartree
_SHARE_OF_THE_COARSE_GRID = 0.25  # of the accuracy, which in quadrature adds 3% to an error
_MEMORY = "memory budget"


def interpolation_error(sampling: Sampling) -> float:
    """Estimate the error of an interpolated level, about 35 meV for Si on 4×4×4."""
    return 0.035 / Hartree * (sampling.spacing / (0.46 * Bohr)) ** 2


@dataclass
class Series:
    """Runs that differ in one setting, and those that may still follow."""

    runs: list[Basis]
    following: Iterator[Basis] | None


class OneShots(Protocol):
    """One-shot GW in any basis."""

    def levels(self, basis: Basis, nested: Sequence[Basis]) -> LevelsOf:
        """Return the levels in a basis. The `nested` bases share the work of their largest."""
        ...

    def steps(self, basis: Basis) -> list[Step]:
        """The cost of the states, the screening and the self-energy."""
        ...


class Search:
    """Two series of one-shot runs, one in the basis and one in the k-grid, and their limits.

    The axis g runs over the energies that the `targets` measure. `interpolated` says that a band
    edge lies between the points of the grids. The first runs are made on construction.
    """

    def __init__(
        self,
        shots: OneShots,
        growing: GrowingSettings,
        targets: Targets,
        interpolated: bool,
        team: Team,
    ) -> None:
        self._shots = shots
        self._team = team
        self._keywords = growing.parameters
        self._targets = targets
        self._metal = isinstance(targets, FermiLevels)
        self._what = "levels near the Fermi level" if self._metal else "gaps"
        self._growing = growing
        self._interpolated = interpolated and not self._growing.grid_is_fixed
        self._accuracy = self._keywords["accuracy"] / Hartree
        self._started_at = time.perf_counter()
        self._work = 0.0
        self._found: dict[Basis, Measured] = {}
        self._costs: dict[Basis, float] = {}
        self._shortfalls: list[str] = []
        self._memory_in_the_way = np.inf
        self._untried_grid = growing.coarse_grid(self._metal)
        self._coarse: CoarseGrid | None = None
        grids = islice(self._growing.grids(), 1, None)
        bases = self._all_bases()
        first = list(islice(bases, FIRST_RUNS))
        self._common = first[0]  # the run that both series share
        self._compute(first)
        self._bases = Series(first, bases)
        self._grids = Series([self._common], (replace(self._common, grid=x) for x in grids))

    def climb(self) -> None:
        """Continue the series with the larger error, until it is accurate or cannot grow."""
        while open_series := [x for x in (self._bases, self._grids) if x.following]:
            series = self._grids
            if not (series.following and len(series.runs) < self._fewest_grids):
                if self._known_errors().max() <= _SHARE_OF_THE_LIMITS * self._accuracy:
                    return
                series = max(open_series, key=lambda x: self._known_error(x).max())
                if self._known_error(series).max() < self._accuracy / 4:
                    return  # the other has ended, and holds most of the error
            two_more = self._two_more_bases() if series is self._bases else []
            if two_more and self._untried_grid:
                self._try_the_coarse_grid(self._untried_grid)
            following = next(series.following or iter(()), None)
            if following is None and series is self._bases and not self._growing.basis_is_fixed:
                self._team.log.info("  the basis cannot grow further without a higher ecut")
            if following is None or not self._affordable(following):
                series.following = None
            else:
                self._show_progress()
                runs = [following]
                if two_more and not self._obstacle(replace(two_more[1], grid=following.grid)):
                    runs += islice(series.following or (), 1)  # they share the work of the larger
                self._compute(runs)
                series.runs += runs

    @property
    def _fewest_grids(self) -> int:
        """The gap of a layer may swing from grid to grid, so two serve only if they agree."""
        first_rg = [self._found[run].after_g for run in self._grids.runs[:2]]
        swings = self._growing.setup.crystal.layer and np.ptp(first_rg, 0).max() > _THIRD_GRID / 2
        return FIRST_RUNS if swings else self._growing.fewest_grids(self._metal)

    def _all_bases(self) -> Iterator[Basis]:
        """Yield the series of bases, which goes on on the coarse grid once there is one."""
        for r, basis in enumerate(self._growing.bases(next(self._growing.grids()))):
            coarse = self._coarse
            yield replace(basis, grid=coarse.grid) if coarse and r >= coarse.start else basis

    def _two_more_bases(self) -> list[Basis]:
        """Return the next two bases, or none if the first of them is expected to be enough."""
        runs, error_r = self._forecast(self._bases, 2)
        done = len(self._bases.runs)
        if len(runs) < done + 2 or error_r[done] <= _SHARE_OF_THE_LIMITS * self._accuracy:
            return []
        return runs[done:]

    def _try_the_coarse_grid(self, grid: Grid) -> None:
        """Repeat the last two bases on a coarse grid, and go on there if they differ as before."""
        self._untried_grid = None
        last = self._bases.runs[-2:]
        again = [replace(basis, grid=grid) for basis in last]
        if self._obstacle(again[-1]):
            return
        found_2r = self._measure(again), [self._found[basis] for basis in last]
        size_r = self._sizes(self._bases, last)
        coarse = CoarseGrid.compared(grid, len(self._bases.runs), *found_2r, size_r)
        if coarse.error_g.max() < _SHARE_OF_THE_COARSE_GRID * self._accuracy:
            self._coarse = coarse

    def record(self) -> SearchRecord:
        """Choose the settings to go on with, and return them with all that was found."""
        basis = self._limit(self._bases)
        grid = self._limit(self._grids)
        value_g = self._estimate()
        error_g = self._reported_errors()
        if not basis.smooth:
            self._shortfalls.append(
                f"The last step of the basis moved the {self._what} more than the one before, so "
                "the error estimate is widened. Tight states may need a larger basis, or the "
                "highest bands have reached spurious states of the potentials or the cutoff ecut."
            )
        chosen, miss_g = self._choose(error_g)
        caveats = []
        if self._growing.set_keywords and error_g.max() < UNKNOWN:
            names = " and ".join(self._growing.set_keywords)
            caveats.append(
                f"The error estimate of the {self._what} leaves out what the set {names} cost."
            )
        if not self._metal and abs(self._found[self._bases.runs[-1]].after_g[1]) < SAME_LEVEL:
            caveats.append(
                "The bands still touch in the largest basis. The error estimate does not say "
                "whether a larger one would part them, and self_consistency often does."
            )
        runs = list(self._found)
        return SearchRecord(
            point_ki=self._targets.point_ki,
            metal=self._metal,
            full_frequency=self._keywords["frequency"] == Scheme.CONTOUR_DEFORMATION,
            gap_g=value_g,
            error_g=error_g,
            zero=self._limit_of_the_zero(),
            mean_field_g=self._found[self._common].before_g,
            chosen_size_i=np.array(chosen.grid.size),
            chosen_shift_i=np.array(chosen.grid.shift),
            chosen_cutoff=chosen.cutoff,
            chosen_bands=chosen.nbands,
            chosen_gap_g=value_g + miss_g,
            cutoff_r=np.array([run.cutoff for run in runs]),
            bands_r=np.array([run.nbands for run in runs]),
            size_ri=np.array([run.grid.size for run in runs]),
            gap_rg=np.array([x.after_g for x in self._found.values()]),
            basis_run_j=np.array([runs.index(run) for run in self._bases.runs]),
            basis_size_j=self._sizes(self._bases, self._bases.runs),
            grid_run_j=np.array([runs.index(run) for run in self._grids.runs]),
            basis_limit_g=basis.value_g,
            grid_limit_g=grid.value_g,
            memory_in_the_way=self._memory_in_the_way,
            warning_bytes=encode_text([*self._shortfalls, *caveats]),
        )

    def _estimate(self) -> Array:
        """The limit in both the basis and the grid."""
        both_g = sum(self._limit(series).value_g for series in (self._bases, self._grids))
        return both_g - self._found[self._common].after_g

    def _limit_of_the_zero(self) -> float:
        """Return the limit of the valence top.

        It converges more slowly than the gaps, and its series never ends early.
        """
        limit = -self._found[self._common].zero
        for series in (self._bases, self._grids):
            zero_r1 = np.array([[self._found[run].zero] for run in series.runs])
            limit += extrapolate(self._sizes(series, series.runs), zero_r1, np.inf).value_g[0]
        return float(limit)

    def _show_progress(self) -> None:
        """Log the present estimate, and the time that the remaining runs should take."""
        error = self._known_errors().max() * Hartree
        value = self._estimate()[0] * Hartree
        state = f"levels within {error:.2f}" if self._metal else f"gap {value:.2f} ± {error:.2f}"
        # The chosen settings are run once more, with Σ on the whole grid.
        work = 2 * self._cost(self._common) + sum(map(self._cost, self._expected_runs()))
        seconds = (time.perf_counter() - self._started_at) * work / self._work
        self._team.log.info(f"Search: {state} eV so far, about {seconds:.0f} s left")

    def _expected_runs(self) -> Iterator[Basis]:
        """Yield the runs that are expected to be needed still."""
        for series in (x for x in (self._bases, self._grids) if x.following):
            runs, error_r = self._forecast(series, _STEPS_BEYOND + 1)
            for r in range(len(series.runs), len(runs)):
                if r < self._fewest_grids or error_r[r - 1] > 0.7 * self._accuracy:
                    yield runs[r]

    def _forecast(self, series: Series, more: int) -> tuple[list[Basis], Array]:
        """Return a series with `more` runs, and its error after each if that falls as 1/size."""
        runs = self._runs_with_more(series, more)
        size_r = self._sizes(series, runs)
        return runs, self._known_error(series).max() * size_r[len(series.runs) - 1] / size_r

    def _runs_with_more(self, series: Series, more: int) -> list[Basis]:
        count = len(series.runs) + more
        if series is self._bases:
            return list(islice(self._all_bases(), count))
        return [replace(self._common, grid=x) for x in islice(self._growing.grids(), count)]

    def _reported_errors(self) -> Array:
        """Return the errors from the open settings, which are unknown if a series is too short."""
        growing = self._growing
        if growing.basis_is_fixed and growing.grid_is_fixed:
            cause = "With kpts, ecut_screening and nbands all set there is nothing to extrapolate"
        elif len(self._grids.runs) == 1 and not growing.grid_is_fixed:
            cause = "Only one k-grid was affordable"
        elif len(self._bases.runs) == 1 and not growing.basis_is_fixed:
            cause = "Only one basis fits below ecut"
        else:
            return self._known_errors()
        self._shortfalls.append(f"{cause}, so the error of the {self._what} is unknown.")
        return np.full_like(self._estimate(), UNKNOWN)

    def _choose(self, error_g: Array) -> tuple[Basis, Array]:
        """Return the cheapest settings within the accuracy, and their distance from the limit."""
        more = 0 if self._shortfalls or error_g.max() > self._accuracy else _STEPS_BEYOND
        by_basis, by_grid = (self._distances(x, more) for x in (self._bases, self._grids))
        if self._metal:  # whose Fermi surface needs more points than these levels show
            by_grid = dict(list(by_grid.items())[len(self._grids.runs) - 1 :])
        options = {
            replace(basis, grid=other.grid): np.array([x_g, y_g])
            for basis, x_g in by_basis.items()
            if not self._right_by_chance(basis)
            for other, y_g in by_grid.items()
        }
        # If the limits are less certain than was asked for, larger runs would not mend that.
        allowed = max(self._accuracy, self._known_errors().max() / _SHARE_OF_THE_LIMITS)
        # The two distances often cancel in part, which is trusted only while each is small.
        good = [
            run
            for run, distance_2g in options.items()
            if abs(distance_2g).max() <= 2 * allowed
            and self._final_error(run, distance_2g.sum(axis=0)) <= allowed
        ]
        largest = replace(self._bases.runs[-1], grid=self._grids.runs[-1].grid)
        # Only those are priced that no other undercuts in both the basis and the grid.
        size_r2 = np.array([(len(x.grid), x.nbands * x.cutoff) for x in good])
        good = [x for x, y_2 in zip(good, size_r2) if (size_r2 <= y_2).all(axis=1).sum() == 1]
        best = min(good, key=self._cost) if good else largest
        return best, options[best].sum(axis=0)

    def _final_error(self, basis: Basis, distance_g: Array) -> float:
        """Return the error of results with these settings, after any shift to the limit."""
        if not self._metal:
            is_rigid = self._estimate()[0] + distance_g[0] > RIGID_GAP
            # What a narrow gap lacks stays in it, as a known bias, so it is held to half as much.
            distance_g = distance_g - distance_g[0] if is_rigid else 2 * distance_g
        sampling = self._growing.setup.sampling(basis.grid)
        between = self._interpolated * interpolation_error(sampling)
        return float(np.hypot(np.hypot(self._known_errors(), distance_g).max(), between))

    def _right_by_chance(self, basis: Basis) -> bool:
        """Return whether a basis leaves its levels so far off that good gaps are a coincidence.

        Such gaps say nothing of the other bands.
        """
        if not self._growing.basis_is_open or basis not in self._bases.runs[:-1]:
            return False
        return bool(NOT_CANCELLING * self._found[basis].beyond_g.max() > self._accuracy)

    def _distances(self, series: Series, more: int) -> dict[Basis, Array]:
        """Return each run's distance from the limit, and that of `more` runs by the law 1/size."""
        runs = self._runs_with_more(series, more)
        known = [self._found[run].after_g - self._limit(series).value_g for run in series.runs]
        size_r = self._sizes(series, runs)
        later = [known[-1] * size_r[len(known) - 1] / size for size in size_r[len(known) :]]
        return dict(zip(runs, known + later))

    def _sizes(self, series: Series, runs: list[Basis]) -> Array:
        if series is self._bases:
            return self._growing.basis_sizes(runs)
        return self._growing.grid_sizes([run.grid for run in runs])

    def _limit(self, series: Series) -> Limit:
        value_rg = np.array([self._found[run].after_g for run in series.runs])
        law = SATURATING if series is self._bases else INVERSE
        limit = extrapolate(self._sizes(series, series.runs), value_rg, self._accuracy / 2, law)
        if series is self._grids and 1 < len(series.runs) < FIRST_RUNS:
            return replace(limit, error_g=np.maximum(limit.error_g, _THIRD_GRID))
        if series is self._bases and self._coarse:
            limit = replace(limit, error_g=np.hypot(limit.error_g, self._coarse.error_g))
        if series is self._grids or not self._growing.basis_is_open:
            return limit
        return limit.between_levels_lacking(self._found[series.runs[-1]].beyond_g)

    def _known_error(self, series: Series) -> Array:
        """Return the error of one series that further runs could lower.

        A series that has ended at one run counts as zero.
        """
        return np.nan_to_num(self._limit(series).error_g, posinf=0.0)

    def _known_errors(self) -> Array:
        """Return the total error: those of the two series in quadrature.

        A further term allows for the two series not adding exactly.
        """
        both = (self._bases, self._grids)
        common_g = self._found[self._common].after_g
        change_2g = [abs(self._limit(series).value_g - common_g) for series in both]
        independent_g = np.linalg.norm(list(map(self._known_error, both)), axis=0)
        return independent_g + _NOT_ADDITIVE * np.minimum(*change_2g)

    def _cost(self, basis: Basis) -> float:
        """Return the work for the states and the screening; Σ at a few points adds little."""
        if basis not in self._costs:
            self._costs[basis] = sum(step.work for step in self._shots.steps(basis)[:2])
        return self._costs[basis]

    def _listed_bands(self, basis: Basis) -> int:
        """Return `nbands` as the keyword counts it, which in a collinear magnet is per channel."""
        return basis.nbands // self._growing.setup.channels

    def _affordable(self, basis: Basis) -> bool:
        obstacle = self._obstacle(basis)
        if obstacle:
            what = f"{basis.grid} with {self._listed_bands(basis)} bands"
            self._shortfalls.append(f"The {obstacle} leaves no room for {what}.")
        if obstacle == _MEMORY:
            self._memory_in_the_way = self._team.memory
        return not obstacle

    def _obstacle(self, basis: Basis) -> str:
        """Return the name of the limit that a run would exceed, if any."""
        limit = self._keywords["time_limit"]
        spent = self._team.comm.broadcast(time.perf_counter() - self._started_at)
        if limit is not None and spent * (1 + self._cost(basis) / self._work) > limit:
            return "time limit"
        return "" if fits(self._shots.steps(basis), self._team.memory) else _MEMORY

    def _compute(self, bases: list[Basis]) -> None:
        """Add the results of these bases. Those of the coarse grid are moved to the first."""
        found_r = self._measure(bases)
        if self._coarse and bases[0].grid == self._coarse.grid:
            found_r = list(map(self._coarse.on_the_first_grid, found_r))
        self._found.update(zip(bases, found_r))

    def _measure(self, bases: list[Basis]) -> list[Measured]:
        """Run GW in these bases, which share one grid and the states and χ of the largest."""
        found_r = []
        for basis in bases:
            found_r.append(self._targets(self._shots.levels(basis, bases)))
            self._team.log.info(
                f"  {basis.grid}, {basis.cutoff * Hartree:.0f} eV, {self._listed_bands(basis)} "
                f"bands: {self._what if self._metal else 'gap and direct gap'} "
                f"{', '.join(f'{x:.3f}' for x in found_r[-1].after_g * Hartree)} eV"
            )
        self._work += self._cost(bases[-1])
        return found_r
