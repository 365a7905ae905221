"""The stages of GW for one set of resolved settings, each run on demand and once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.calculators.base import Chained, Key
from gwase.coulomb.average import Coulomb
from gwase.crystal.kpoints import Grid, Stars, fold
from gwase.crystal.states import States
from gwase.electrons.kohn_sham import KohnSham
from gwase.electrons.orbitals import Library
from gwase.errors import GwaseError
from gwase.inputs.setup import grid_settings
from gwase.screening.nested import screen_nested
from gwase.screening.optical_limit import optical_limit
from gwase.screening.settings import Frequencies, ScreeningSettings
from gwase.screening.stage import Screening, screen
from gwase.sigma.contour import imaginary_grid
from gwase.sigma.perturbative import add_spin_orbit
from gwase.sigma.quasiparticles import STEP, Levels, Quasiparticles, linearized, point_name
from gwase.sigma.self_energy import SelfEnergy
from gwase.storage.checkpoint import Piece
from gwase.workflow.plan import Plan, gw_steps

_SHORTEST_REAL_GRID = 8 / Hartree


@dataclass(frozen=True)
class Basis:
    """The three settings that GW is converged in."""

    grid: Grid
    cutoff: float
    nbands: int


class Stages:
    """`owner` holds the finished stages, so that they outlive this object when only some settings change."""

    def __init__(self, owner: Chained, parameters: dict[str, Any], basis: Basis) -> None:
        self.owner, self.parameters, self.basis, self.grid = owner, dict(parameters), basis, basis.grid
        self.dft, self.setup, self.team = owner.dft, owner.dft._setup(), owner._team
        self.dtype = np.complex64 if parameters["precision"] == "single" else np.complex128
        route = parameters["spin_orbit"]
        if route != "full" and (self.setup.spinors == 1 or self.setup.system is None):
            raise GwaseError(f"spin_orbit={route!r} needs a mean field with soc=True and its potentials.")
        self.screening_spinors = self.setup.spinors if route == "full" else 1
        self.sigma_spinors = 1 if route == "perturbative" else self.setup.spinors
        self._on_grid = {"dft": self.setup.key, "kpts": grid_settings(self.grid), "precision": parameters["precision"]}
        self._largest: Stages | None = None
        self._shared_screening: Callable[[], Screening] | None = None

    @classmethod
    def nested(cls, owner: Chained, parameters: dict[str, Any], bases: list[Basis]) -> list["Stages"]:
        """For growing bases on one grid, which share the states and the sum for χ of the largest."""
        *smaller, largest = runs = [cls(owner, parameters, basis) for basis in bases]
        frequencies, direction, team = largest.frequencies(), parameters["q0_direction"], largest.team

        @cache
        def screenings() -> list[Screening]:
            found = [
                Screening(
                    largest.transfers, ScreeningSettings(x.cutoff, frequencies, direction and tuple(direction)), team
                )
                for x in bases
            ]
            folders = [owner._folder("screening", run.screening_key(frequencies)) for run in runs]
            limit = optical_limit(
                largest.coulomb, largest.grid.subgroup(largest.setup.symmetry), found[0].settings.direction, None
            )
            library, counts = (
                largest.library(largest.screening_spinors),
                [run.count(run.screening_spinors) for run in runs],
            )
            with team.stage("screening"):
                screen_nested(library, counts, found, folders, largest.coulomb, limit, team)
            return found

        for number, run in enumerate(runs if smaller else []):
            run._largest = None if run is largest else largest
            # The subspace of contour deformation belongs to one basis, so there only the states are shared.
            run._shared_screening = None if frequencies.reals else partial(lambda n: screenings()[n], number)
        return runs

    @cached_property
    def stars(self) -> Stars:
        return Stars(self.grid.points, self.setup.group(self.grid))

    @cached_property
    def transfers(self) -> Stars:
        return Stars(self.grid.transfers.points, self.stars.symmetry)

    @cached_property
    def coulomb(self) -> Coulomb:
        return Coulomb(self.setup.crystal, self.grid, self.parameters["coulomb_average"])

    def count(self, spinors: int) -> int:
        return self.basis.nbands * spinors // self.setup.spinors

    def library(self, spinors: int, point_ki: Array | None = None) -> Library:
        """The states of the grid, or of other points."""
        if self._largest is not None:
            return self._largest.library(spinors, point_ki).truncated(self.count(spinors))
        key = self._on_grid | {"nbands": self.count(spinors), "spinors": spinors}
        if point_ki is not None:
            key["points"] = point_name(point_ki)

        def compute() -> Library:
            self.require_memory()
            mean_field, log = self.dft._mean_field(spinors), self.team.log
            stars = self.stars if point_ki is None else self.setup.orbits(point_ki)
            log.info(
                f"States: {key['nbands']} bands at {len(stars)} k-points" + (" off the grid" if "points" in key else "")
            )
            with self.team.stage("states"):
                library = Library(
                    mean_field, stars, key["nbands"], self.dtype, self.team, self.owner._folder("states", key)
                )
            cut = sum(len(energy_n) > library.count for energy_n in library.energy_pn)
            if cut and point_ki is None:
                log.info(
                    f"  nbands cuts a multiplet at {cut} of them; its members enter with equal shares, "
                    "which keeps the symmetry"
                )
            return library

        return self.owner._stage(f"states {spinors} {point_ki is None}", key, compute)

    def frequencies(self, reach: float = 0.0) -> Frequencies:
        """`reach` is how far from the Fermi level Σ is wanted."""
        parameters = self.parameters
        if parameters["frequency"] == "godby-needs":
            return Frequencies((parameters["pole_frequency"] / Hartree,))
        if parameters["frequency"] != "contour-deformation":
            return Frequencies()
        # Ranges that double let later requests share the stage.
        span = _SHORTEST_REAL_GRID * 2 ** max(0, int(np.ceil(np.log2(reach / _SHORTEST_REAL_GRID + 1e-9))))
        step = parameters["frequency_step"] / Hartree
        imaginary = imaginary_grid(parameters["imaginary_frequencies"])
        return Frequencies(
            imaginary, step, int(span / step) + 5, parameters["subspace_threshold"], parameters["subspace_size"]
        )

    def screening_key(self, frequencies: Frequencies) -> Key:
        spinors = self.screening_spinors
        return self._on_grid | {
            "nbands": self.count(spinors),
            "spinors": spinors,
            "ecut_screening": round(self.basis.cutoff, 9),
            "frequencies": [
                np.round(frequencies.imaginary, 9).tolist(),
                round(frequencies.step, 9),
                frequencies.reals,
                frequencies.threshold,
                frequencies.rank,
            ],
            "q0_direction": self.parameters["q0_direction"],
        }

    def screening(self, frequencies: Frequencies | None = None) -> Screening:
        """Without `frequencies`, whichever is at hand, for its static part."""
        if frequencies is None:
            held = self.owner._stages.get("screening")
            if held and held[0] == self.screening_key(held[1].settings.frequencies):
                return held[1]
            frequencies = Frequencies() if self.parameters["frequency"] == "contour-deformation" else self.frequencies()
        key, direction = self.screening_key(frequencies), self.parameters["q0_direction"]
        settings = ScreeningSettings(self.basis.cutoff, frequencies, direction and tuple(direction))

        def library() -> Library:
            self.require_memory(frequencies)
            direction_jc = np.eye(3) if direction is None else np.array([direction]) @ self.setup.crystal.reciprocal
            self.dft._require_velocity(direction_jc, "Set q0_direction along its shift")
            states = self.library(self.screening_spinors)
            size = len(self.setup.crystal.sphere(np.zeros(3), settings.cutoff))
            self.team.log.info(f"Screening: {len(self.transfers)} q-points of {self.grid.transfers}, {size} G-vectors")
            return states

        def compute() -> Screening:
            with self.team.stage("screening"):
                point_group, folder = self.grid.subgroup(self.setup.symmetry), self.owner._folder("screening", key)
                return screen(library, self.coulomb, self.transfers, point_group, settings, self.team, folder)

        return self.owner._stage("screening", key, self._shared_screening or compute)

    def sigma_key(self) -> Key:
        names = ("frequency", "static_remainder", "coulomb_average", "spin_orbit")
        return {"screening": self.screening_key(self.frequencies()), **{name: self.parameters[name] for name in names}}

    def solver(self, energy_x: Array, margin: float) -> Quasiparticles:
        """For Σ at energies up to `margin` from these."""
        mean_field, scheme = self.dft._mean_field(self.sigma_spinors), self.parameters["frequency"]
        filling = mean_field.filling
        # Partly filled levels lie up to four widths from the Fermi level, and the band edges may overlap.
        frequencies = self.frequencies(abs(energy_x - filling.fermi).max() + margin + 4.2 * filling.width + 0.02)
        key = self.sigma_key() | {"real frequencies": frequencies.reals}
        remainder = 1.0 if scheme == "cohsex" else 0.5 * self.parameters["static_remainder"]
        screening = self.screening(frequencies)
        sigma = self.owner._stage(
            "sigma", key, lambda: SelfEnergy(mean_field, screening, self.coulomb, scheme, remainder, self.team)
        )
        return Quasiparticles(
            sigma, self.grid, lambda points: self.library(self.sigma_spinors, points), self.owner._folder("sigma", key)
        )

    def outer_states(self, point_ki: Array, start: int, stop: int, spinors: int | None = None) -> list[States]:
        """Bands start to stop - 1 at each point, widened to whole multiplets."""
        spinors = spinors or self.setup.spinors
        if stop > self.count(spinors):
            raise GwaseError(
                f"Band {stop - 1} is asked for, but the sums end at nbands = {self.basis.nbands}. Raise nbands."
            )
        on_grid = (self.grid.index(point_ki) >= 0) & (spinors == self.sigma_spinors)
        held = [bool(on) and self.library(spinors).covers(k, stop) for k, on in zip(point_ki, on_grid)]
        solved = iter(
            self.dft._at_points(point_ki[~np.array(held)], stop, lambda states: states.astype(self.dtype), spinors)
        )
        states_k = [self.library(spinors).unfolded(k) if known else next(solved) for k, known in zip(point_ki, held)]
        return [states.window(start, stop) for states in states_k]

    def levels(self, point_ki: Array, start: int, stop: int, dyson: bool = False) -> list[Levels]:
        """The diagonal of Σ for at least these bands. Equivalent points are computed once."""
        stars = Stars(np.concatenate([self.stars.irreducible_pi, fold(point_ki)]), self.stars.symmetry)
        wanted_p, position_k = np.unique(stars.star_k[len(self.stars) :], return_inverse=True)
        point_pi, key = stars.irreducible_pi[wanted_p], self.sigma_key() | {"dyson": dyson}
        held: dict[str, Levels] = self.owner._stage(f"levels {dyson}", key, dict)
        folder, names = self.owner._folder("quasiparticles", key), [point_name(k) for k in point_pi]

        def lacking() -> list[int]:
            return [
                p for p, name in enumerate(names) if name not in held or not {start, stop - 1} <= set(held[name].band_n)
            ]

        def file(p: int) -> str:
            return f"{names[p]}-{start}-{stop}"

        for p, piece in zip(lacking(), self.team.map(lambda p: folder.load(file(p)), lacking())):
            if piece is not None:
                held[names[p]] = Levels(**piece)
        missing = lacking()

        def finished(number: int, levels: Levels) -> None:
            held[names[missing[number]]] = levels
            self.team.once(lambda: folder.save(file(missing[number]), vars(levels)))

        if missing:
            self._compute_levels(point_pi[missing], start, stop, dyson, finished)
        return [held[names[p]] for p in position_k]

    def shifts(self, states_k: list[States], start: int, stop: int) -> list[tuple[Array, Levels]]:
        """The linearised correction as a matrix between these very states, with its diagonal."""
        key = self.sigma_key() | {"dyson": False}
        folder, held = self.owner._folder("quasiparticles", key), self.owner._stage("levels False", key, dict)
        names = ["matrix-" + point_name(states.coeff_Gsn) for states in states_k]
        pieces = dict(enumerate(self.team.map(folder.load, names)))
        missing = [k for k, piece in pieces.items() if piece is None]
        if missing:
            solver = self.solver(np.concatenate([states.energy_n for states in states_k]), STEP)
            self.team.log.info(f"Self-energy matrix: bands {start} to {stop - 1} at {len(missing)} k-points")
            with self.team.stage("self-energy"):
                for number, levels, matrices in solver.levels([states_k[k] for k in missing], matrix=True):
                    pieces[missing[number]] = piece = {"shift_nn": linearized(matrices, levels), **vars(levels)}
                    self.team.once(partial(folder.save, names[missing[number]], piece))
        found = [(piece.pop("shift_nn"), Levels(**piece)) for piece in pieces.values() if piece is not None]
        held.update({point_name(states.k): levels for states, (_, levels) in zip(states_k, found)})
        return found

    def _compute_levels(
        self, point_pi: Array, start: int, stop: int, dyson: bool, finished: Callable[[int, Levels], None]
    ) -> None:
        perturbative = self.sigma_spinors != self.setup.spinors
        window = (0, min(stop // 2 + 4, self.count(1))) if perturbative else (start, stop)
        states_k = self.outer_states(point_pi, *window, self.sigma_spinors)
        solver = self.solver(
            np.concatenate([states.energy_n for states in states_k]), (6.0 if dyson else 1.0) / Hartree
        )
        self.team.log.info(
            f"Self-energy: bands {start} to {stop - 1} at {len(point_pi)} k-point{'s' * (len(point_pi) > 1)}"
        )
        if any(len(states) > window[1] - window[0] for states in states_k):
            self.team.log.info("  the window is widened where it would cut a multiplet")
        with self.team.stage("self-energy"):
            found = ((p, levels) for p, levels, _ in solver.levels(states_k, dyson))
            for p, levels in self._with_spin_orbit(dict(found), point_pi, stop) if perturbative else found:
                finished(p, levels)

    def _with_spin_orbit(self, scalar: dict[int, Levels], point_pi: Array, stop: int) -> list[tuple[int, Levels]]:
        spinor_field = self.dft._mean_field()
        assert isinstance(spinor_field, KohnSham)
        levels_at = {point_name(point_pi[p]): levels for p, levels in scalar.items()}

        def mix(states: States) -> Levels:
            return add_spin_orbit(spinor_field, states, levels_at[point_name(states.k)], stop)

        return list(enumerate(self.dft._at_points(point_pi, self.count(1), mix, 1)))

    def require_spinor_sigma(self, what: str) -> None:
        if self.sigma_spinors != self.setup.spinors:
            raise GwaseError(f'{what} needs Σ between spinor states. Use spin_orbit="full" or "scalar-screening".')
        self.dft._require_potential(what)

    def require_memory(self, frequencies: Frequencies | None = None) -> None:
        steps = gw_steps(self.setup, self.basis, frequencies or self.frequencies(), self.dtype, self.team)
        Plan.of(steps, self.team, timed=False).require_memory()

    def stored(self, stage: str, key: Key, name: str, compute: Callable[[], Piece]) -> Piece:
        """A small piece that all ranks compute together."""
        folder = self.owner._folder(stage, key)
        piece = self.team.once(lambda: folder.load(name))
        if piece is None:
            piece = computed = compute()
            self.team.once(lambda: folder.save(name, computed))
        return piece
