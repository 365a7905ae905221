"""The search for GW settings that give the gaps to a requested accuracy.

The errors of the basis and of the k-grid add up almost independently, so the basis is raised on the
first grid, and the grid in a small basis. docs/accuracy.md describes and tests the method.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice
from typing import TYPE_CHECKING

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.calculators.gw_stages import Basis, Stages
from gwase.crystal.kpoints import Grid
from gwase.errors import GwaseError
from gwase.inputs.setup import grid_settings
from gwase.inputs.structure import as_path, grid_with_spacing
from gwase.results import Convergence
from gwase.results.gaps import edges
from gwase.sigma.extrapolation import Limit, extrapolate
from gwase.workflow.plan import gw_steps

if TYPE_CHECKING:
    from gwase.calculators.gw import GW

_FIRST_CUTOFF, _GROWTH = 65 / Hartree, 1.55  # of the number of plane waves from one basis to the next
_FIRST_SPACING = 0.55  # 1/Å


def converge(gw: "GW") -> Convergence:
    search = _Search(gw)
    search.run()
    return search.result()


class _Search:
    def __init__(self, gw: "GW") -> None:
        self.gw, self.setup, self.parameters, self.log = gw, gw.dft._setup(), gw.parameters, gw._team.log
        if self.setup.filling.width or self.setup.system is None:
            raise GwaseError(
                "accuracy converges gaps, from states at any k. For a metal or stored states, set kpts, "
                "ecut_screening and nbands."
            )
        self.accuracy, self.start, self.warnings = (
            self.parameters["accuracy"] / Hartree,
            time.perf_counter(),
            list[str](),
        )
        self.fixed = gw._basis(converged=False)
        self.point_ki = self._band_edges()
        self.gaps: dict[Basis, Array] = {}
        self.mean_field_g = np.zeros(2)
        self.bases: list[Basis] = []
        self.grids: list[Basis] = []
        self._work = 0.0

    def run(self) -> None:
        grids = self._grid_ladder()
        bases = self._basis_ladder(next(grids))
        first = list(islice(bases, 3))
        self._compute(first)
        self.bases, self.grids = first, [first[len(first) // 2]]
        open_ladders = {"basis": bases, "grid": (replace(self.grids[0], grid=grid) for grid in grids)}
        while open_ladders:
            limits = dict(zip(("basis", "grid"), self._limits()))
            untested = "grid" in open_ladders and len(self.grids) < 3
            if not untested and self._errors().max() <= self.accuracy:
                return
            name = "grid" if untested else max(open_ladders, key=lambda name: limits[name].error_g.max())
            following = next(open_ladders[name], None)
            if not untested and limits[name].error_g.max() < self.accuracy / 4:
                break  # the other ladder has ended, and holds most of the error
            if following is None or not self._affordable(following):
                del open_ladders[name]
            else:
                self._compute([following])
                (self.bases if name == "basis" else self.grids).append(following)

    def result(self) -> Convergence:
        basis, grid = self._limits()
        gap_g, error_g = basis.value_g + grid.value_g - self.gaps[self.grids[0]], self._errors()
        if not basis.smooth:
            self.warnings.append(
                "The gaps stop converging smoothly with the basis. The highest bands may have reached spurious states "
                "of the potentials or the cutoff ecut, so the error estimate is widened."
            )
        if self.parameters["kpts"] is None and len(self.grids) < 2:
            self.warnings.append("Only one k-grid was affordable, so the error estimate leaves out that of the grid.")
            error_g = np.maximum(error_g, 2 * self.accuracy)
        if error_g.max() > self.accuracy:
            self.warnings.append(
                f"The gaps are converged to {error_g.max() * Hartree:.3f} eV, "
                f"not the {self.accuracy * Hartree:g} eV asked for."
            )

        chosen, chosen_g = self._choose(basis, grid)
        runs = list(self.gaps)
        return Convergence(
            accuracy=self.accuracy * Hartree,
            gaps=gap_g * Hartree,
            errors=error_g * Hartree,
            mean_field_gaps=self.mean_field_g * Hartree,
            kpts=self.point_ki,
            chosen={
                "kpts": grid_settings(chosen.grid),
                "ecut_screening": round(chosen.cutoff * Hartree, 8),
                "nbands": chosen.nbands,
            },
            chosen_gaps=chosen_g * Hartree,
            run_cutoffs=np.array([run.cutoff * Hartree for run in runs]),
            run_bands=np.array([run.nbands for run in runs]),
            run_grids=np.array([run.grid.size for run in runs]),
            run_gaps=np.array(list(self.gaps.values())) * Hartree,
            basis_runs=np.array([runs.index(run) for run in self.bases]),
            basis_sizes=self._sizes(self.bases),
            grid_runs=np.array([runs.index(run) for run in self.grids]),
            basis_limits=basis.value_g * Hartree,
            grid_limits=grid.value_g * Hartree,
            **self.gw.dft._about(self.warnings, gw=dict(self.parameters)),
        )

    def _choose(self, basis: Limit, grid: Limit) -> tuple[Basis, Array]:
        """The cheapest settings within the accuracy of the limit, and their gaps, by the laws that were fitted."""
        extra = 0 if self.warnings else 3  # steps beyond those that were run, unless the search fell short
        bases = list(islice(self._basis_ladder(self.grids[0].grid), len(self.bases) + extra))
        grids = [replace(self.grids[0], grid=x) for x in islice(self._grid_ladder(), len(self.grids) + extra)]

        def distances(runs: list[Basis], size_r: Array, done: int, limit: Limit) -> list[Array]:
            known = [self.gaps[run] - limit.value_g for run in runs[:done]]
            return known + [known[-1] * size_r[done - 1] / size for size in size_r[done:]]

        by_basis = distances(bases, self._sizes(bases), len(self.bases), basis)
        by_grid = distances(grids, np.array([len(run.grid) for run in grids]), len(self.grids), grid)
        options = {replace(b, grid=g.grid): (x, y) for b, x in zip(bases, by_basis) for g, y in zip(grids, by_grid)}
        miss = {run: abs(x + y).max() for run, (x, y) in options.items()}
        # The two errors often cancel in part, which is trusted only while each is small.
        small = [run for run, errors in options.items() if np.abs(errors).max() <= 2 * self.accuracy]
        good = [run for run in small if miss[run] <= self.accuracy]
        best = min(good, key=self._cost) if good else replace(self.bases[-1], grid=self.grids[-1].grid)
        if not good:
            self.warnings.append(
                f"Only these gaps are extrapolated: expect an error of {miss[best] * Hartree:.2f} eV elsewhere."
            )
        return best, basis.value_g + grid.value_g - self.gaps[self.grids[0]] + sum(options[best])

    def _band_edges(self) -> Array:
        """The mean field's valence top, conduction bottom and direct gap, on its grid and the standard path."""
        dft, filled = self.gw.dft, self.setup.filling.bands
        point_ki = self.setup.orbits(self.setup.grid.transfers.points).irreducible_pi
        try:
            path = as_path(None, dft._atoms)
            point_ki = np.vstack([point_ki, path.interpolate(density=8).kpts])
        except GwaseError:
            self.log.info("  no standard path for this cell, so the band edges are sought on the grid alone")
        top_k, bottom_k = dft.band_energies(point_ki, filled + 1)[:, -2:].T.round(3)  # ties go to the grid's points
        return point_ki[[top_k.argmax(), bottom_k.argmin(), (bottom_k - top_k).round(3).argmin()]]

    def _grid_ladder(self) -> Iterator[Grid]:
        """Even along the longest axis, so that the zone boundary is on all the grids."""
        if self.parameters["kpts"] is not None:
            yield self.fixed.grid
            return
        crystal = self.setup.crystal
        longest = np.linalg.norm(crystal.reciprocal, axis=1).max() / Bohr
        for size in count(2 * max(1, round(longest / _FIRST_SPACING / 2)), 2):
            yield grid_with_spacing(crystal, longest / size)

    def _basis_ladder(self, grid: Grid) -> Iterator[Basis]:
        """As many empty bands as the screening cutoff holds free-electron states, which makes the error go as 1/N."""
        setup, given = self.setup, (self.parameters["ecut_screening"], self.parameters["nbands"])
        first = min(_FIRST_CUTOFF, 0.75 * setup.cutoff / _GROWTH ** (4 / 3))
        most = 0.8 * setup.spinors * setup.crystal.sphere_size(setup.cutoff)
        for step in count():
            cutoff = round(first * _GROWTH ** (2 * step / 3) * Hartree) / Hartree
            nbands = setup.filling.bands + setup.spinors * max(2 + step, round(setup.crystal.sphere_size(cutoff)))
            if step and (all(given) or cutoff > setup.cutoff or (nbands > most and not given[1])):
                if not all(given):
                    self.log.info("  the basis cannot grow further without a higher ecut")
                return
            yield Basis(grid, self.fixed.cutoff if given[0] else cutoff, given[1] or nbands)

    def _sizes(self, bases: list[Basis]) -> Array:
        by_bands = self.parameters["nbands"] is None
        return np.array(
            [run.nbands if by_bands else self.setup.crystal.sphere_size(run.cutoff) for run in bases], float
        )

    def _limits(self) -> tuple[Limit, Limit]:
        sizes = (self._sizes(self.bases), np.array([len(run.grid) for run in self.grids], float))
        basis, grid = (
            extrapolate(size_r, np.array([self.gaps[x] for x in runs]), self.accuracy / 2)
            for size_r, runs in zip(sizes, (self.bases, self.grids))
        )
        return basis, grid

    def _errors(self) -> Array:
        """The two are independent. A third is that they do not add exactly, taken as 5% of the smaller correction."""
        basis, grid = self._limits()
        changes = [abs(limit.value_g - self.gaps[self.grids[0]]) for limit in (basis, grid)]
        return np.hypot(basis.error_g, grid.error_g) + 0.05 * np.minimum(*changes)

    def _cost(self, basis: Basis) -> float:
        run = Stages(self.gw, self.parameters, basis)
        return sum(step.work for step in gw_steps(self.setup, basis, run.frequencies(), run.dtype, run.team)[:2])

    def _affordable(self, basis: Basis) -> bool:
        limit, spent = self.parameters["time_limit"], self.gw._team.comm.broadcast(time.perf_counter() - self.start)
        if limit is not None and spent * (1 + self._cost(basis) / self._work) > limit:
            self.warnings.append(f"The time limit leaves no room for {basis.grid} with {basis.nbands} bands.")
            return False
        try:
            Stages(self.gw, self.parameters, basis).require_memory()
        except GwaseError:
            self.warnings.append(f"The memory budget leaves no room for {basis.grid} with {basis.nbands} bands.")
            return False
        return True

    def _compute(self, bases: list[Basis]) -> None:
        """Bases on one grid share the states and the sum for χ of the largest."""
        filled, spinors = self.setup.filling.bands, self.setup.spinors
        band_n = np.arange(max(0, filled - 2 * spinors), filled + spinors)
        for run in Stages.nested(self.gw, self.parameters, bases):
            found = run.levels(self.point_ki, band_n[0], band_n[-1] + 1)
            gaps = []
            for name in ("mean_field_n", "energy_n"):
                top_k, bottom_k = edges(
                    np.array([getattr(x, name)[band_n - x.band_n[0]] for x in found]), band_n, filled
                )
                gaps.append(np.array([bottom_k[1] - top_k[0], bottom_k[2] - top_k[2]]))
            self.mean_field_g, self.gaps[run.basis] = gaps
            basis = run.basis
            self.log.info(
                f"  {basis.grid}, {basis.cutoff * Hartree:.0f} eV, {basis.nbands} bands: "
                f"gaps {(gaps[1] * Hartree).round(3)} eV"
            )
        self._work += self._cost(bases[-1])
