"""Quasiparticle levels point by point, each computed once."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import UNSPLIT, Splitting
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import Stars, fold
from gwase.electrons.mean_fields.kohn_sham import KohnSham
from gwase.sigma.dyson import STEP, Solution
from gwase.sigma.interpolation.corrections import Computed
from gwase.sigma.interpolation.overlaps import Corrected
from gwase.sigma.levels import Levels, linearized
from gwase.sigma.perturbative import add_spin_orbit
from gwase.sigma.wedge import Elements
from gwase.storage.codec import decode, encode
from gwase.storage.keys import point_name
from gwase.workflow.dft.mean_field import CorrectedStage
from gwase.workflow.dft.points import PointStates
from gwase.workflow.gw.self_energy import SigmaSettings, SpinOrbit
from gwase.workflow.stage import Holder, Kind, Origin, Runner, Specification

_SPARE_SCALAR_BANDS = 4  # more than the spinor bands come from, since higher ones mix in


@dataclass(frozen=True, eq=False)
class LevelTable(Specification):
    """The quasiparticle levels of one self-energy, computed at k-points as they are asked for.

    Its pieces are the levels of single points, and the matrices of Σ there.
    """

    holder = Holder.GW
    folder_name = "quasiparticles"
    sigma: SigmaSettings
    solution: Solution = Solution.LINEARIZED

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PointStates]

    @property
    def slot(self) -> Hashable:
        return super().slot, self.solution

    def diagonal(self, run: Runner, point_ki: Array, start: int, stop: int) -> list[Levels]:
        """Return the levels at each point, for at least the bands start to stop - 1.

        Equivalent points are computed once.
        """
        run = run.within(self)
        known = self._known(run)
        folder = run.folder(self)
        point_pi, position_k = self._distinct(point_ki)
        names = [point_name(k) for k in point_pi]
        files = [f"{name}-{start}-{stop}" for name in names]
        lacking = [
            p for p, x in enumerate(names) if x not in known or not known[x].covers(start, stop)
        ]
        missing = []
        for p, piece in zip(lacking, run.team.map(folder.load, [files[p] for p in lacking])):
            if piece is None:
                missing.append(p)
            else:
                known[names[p]] = decode(Levels, piece)
        if missing:
            with run.team.stage("self-energy"):
                for number, levels in self._solve(run, point_pi[missing], start, stop):
                    p = missing[number]
                    known[names[p]] = levels
                    run.team.once(partial(folder.save, files[p], encode(levels)))
        return [known[names[p]] for p in position_k]

    def corrections(
        self,
        run: Runner,
        point_ki: Array,
        start: int,
        stop: int,
        elements: Elements,
        splitting: Splitting = UNSPLIT,
    ) -> Computed:
        """Return the linearised corrections between these bands, widened to whole multiplets.

        They are diagonal or whole matrices, as `elements` says, and come with their levels.
        """
        run = run.within(self)
        states_k = self.sigma.outer_states(run, point_ki, start, stop, splitting=splitting)
        if elements is Elements.MATRIX:
            return Computed.of(point_ki, self._matrices(run, states_k, start, stop))
        found = []
        for states, levels in zip(states_k, self.diagonal(run, point_ki, start, stop)):
            # The perturbative route may stop inside a multiplet, whose rest shares the last shift.
            shift_n = levels.energy_n - levels.mean_field_n
            shift_n = shift_n.take(states.band_n - levels.band_n[0], mode="clip")
            found.append((Corrected(states, np.diag(shift_n)), levels))
        return Computed.of(point_ki, found)

    def matrices_on_the_grid(self, run: Runner, start: int, stop: int) -> Computed:
        """Return the matrices of the corrections at the irreducible points of the grid.

        The last window of bands is kept and stored, and serves every window within it.
        """
        latest = run.table(self, "matrices")
        splitting = self.sigma.splitting
        for (lowest, end), wider in latest.items():
            if lowest <= start and stop <= end:
                return wider.window(start, stop, splitting)
        latest.clear()
        folder = run.within(self).folder(self)
        stored = run.team.once(lambda: folder.load("window"))
        lowest, end = (start, stop) if stored is None else stored["bands"].tolist()
        if start < lowest or end < stop:
            lowest, end = start, stop
        point_pi = self.sigma.bands.sampling.stars.irreducible_pi
        found = self.corrections(run, point_pi, lowest, end, Elements.MATRIX, splitting)
        if stored is None or stored["bands"].tolist() != [lowest, end]:
            run.team.once(lambda: folder.save("window", {"bands": np.array([lowest, end])}))
        latest[lowest, end] = found
        return found if (lowest, end) == (start, stop) else found.window(start, stop, splitting)

    def _known(self, run: Runner) -> dict[str, Levels]:
        """Return the levels in memory, by point. A fixed point has the grid's from the start."""
        known = run.table(self)
        dft = self.sigma.dft
        if not known and isinstance(dft, CorrectedStage) and self.solution is Solution.LINEARIZED:
            point_pi = self.sigma.bands.sampling.stars.irreducible_pi
            known.update(zip(map(point_name, point_pi), dft.point(run).levels_p))
        return known

    def _distinct(self, point_ki: Array) -> tuple[Array, Array]:
        """Return one point of each star, from the grid if possible, and the star of each point."""
        grid_stars = self.sigma.bands.sampling.stars
        stars = Stars(
            np.concatenate([grid_stars.irreducible_pi, fold(point_ki)]), grid_stars.symmetry
        )
        wanted_p, position_k = np.unique(stars.star_k[len(grid_stars) :], return_inverse=True)
        return stars.irreducible_pi[wanted_p], position_k

    def _solve(
        self, run: Runner, point_pi: Array, start: int, stop: int
    ) -> Iterable[tuple[int, Levels]]:
        if self.sigma.spin_orbit is not SpinOrbit.PERTURBATIVE:
            return self._of_sigma_bands(run, point_pi, start, stop)
        count = self.sigma.bands.nbands
        scalar = self._of_sigma_bands(run, point_pi, 0, min(stop // 2 + _SPARE_SCALAR_BANDS, count))
        scalar_at = {point_name(point_pi[p]): levels for p, levels in scalar}
        spinor_field = run.get(self.sigma.dft).mean_field
        assert isinstance(spinor_field, KohnSham)

        def mix(states: States) -> Levels:
            return add_spin_orbit(spinor_field, states, scalar_at[point_name(states.k)], stop)

        return enumerate(PointStates(self.sigma.dft, count, 1).map(run, mix, point_pi))

    def _of_sigma_bands(
        self, run: Runner, point_pi: Array, start: int, stop: int
    ) -> Iterator[tuple[int, Levels]]:
        sigma = self.sigma
        log = run.team.log
        states_k = sigma.outer_states(run, point_pi, start, stop, sigma.bands.spinors)
        energy_x = np.concatenate([states.energy_n for states in states_k])
        solver = sigma.solver(run, energy_x, self.solution.reach)
        plural = "s" * (len(point_pi) > 1)
        log.info(f"Self-energy: bands {start} to {stop - 1} at {len(point_pi)} k-point{plural}")
        if any(len(states) > stop - start for states in states_k):
            log.info("  the window is widened where it would cut a multiplet")
        return ((p, levels) for p, levels, _ in solver.levels(states_k, self.solution))

    def _matrices(
        self, run: Runner, states_k: list[States], start: int, stop: int
    ) -> list[tuple[Corrected, Levels]]:
        """Return the correction matrices, which belong to these very states, phases included."""
        team = run.team
        folder = run.folder(self)
        files = ["matrix-" + point_name(states.coeff_Gsn) for states in states_k]
        pieces = {k: x for k, x in enumerate(team.map(folder.load, files)) if x is not None}
        missing = [k for k in range(len(files)) if k not in pieces]
        if missing:
            energy_x = np.concatenate([states.energy_n for states in states_k])
            solver = self.sigma.solver(run, energy_x, STEP)
            team.log.info(
                f"Self-energy matrix: bands {start} to {stop - 1} at {len(missing)} k-points"
            )
            with team.stage("self-energy"):
                wanted = [states_k[k] for k in missing]
                for number, levels, matrices in solver.levels(wanted, elements=Elements.MATRIX):
                    k = missing[number]
                    pieces[k] = encode(levels) | {"shift_nn": linearized(matrices, levels)}
                    team.once(partial(folder.save, files[k], pieces[k]))
        found = [
            (Corrected(states, pieces[k]["shift_nn"]), decode(Levels, pieces[k]))
            for k, states in enumerate(states_k)
        ]
        if self.origin is Origin.MEAN_FIELD:  # self-consistent levels stay as they are
            self._known(run).update({point_name(x.states.k): levels for x, levels in found})
        return found
