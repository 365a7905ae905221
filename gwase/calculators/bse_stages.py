"""The stages of the BSE: states and levels of the fine grid, the kernel, and the solutions."""

from typing import TYPE_CHECKING

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse import solvers
from gwase.bse.exact import ExactKernel
from gwase.bse.exchange import Exchange
from gwase.bse.factorized import FactorizedKernel
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.bse.lanczos import Chain
from gwase.bse.window import Bands, Window
from gwase.calculators.base import Key
from gwase.calculators.gw_bands import direct_corrections, interpolation, lost_weight_report
from gwase.coulomb.average import Coulomb
from gwase.crystal.states import DEGENERATE
from gwase.electrons.orbitals import Library
from gwase.errors import GwaseError
from gwase.inputs.setup import grid_settings
from gwase.inputs.structure import as_grid
from gwase.screening.dielectric import Dielectric
from gwase.screening.fine_interaction import Interaction
from gwase.screening.optical_limit import optical_limit
from gwase.screening.resampling import resample
from gwase.sigma.interpolation import Corrected, ordered_occupation
from gwase.sigma.quasiparticles import point_name
from gwase.workflow.plan import Plan, Step, bse_steps, uses_exact_kernel

if TYPE_CHECKING:
    from gwase.calculators.bse import BSE
    from gwase.calculators.gw_stages import Stages

_DENSE_SPECTRUM, _DENSE_EXCITONS = 400, 2500  # transitions up to which dense diagonalisation is the faster way


class PairStages:
    def __init__(self, owner: "BSE", gw: "Stages") -> None:
        self.owner, self.gw, self.parameters = owner, gw, owner.parameters
        self.setup, self.team = gw.setup, gw.team
        parameters, filled, spinors = owner.parameters, gw.setup.filling.bands, gw.setup.spinors
        self.grid = gw.grid if parameters["kpts"] is None else as_grid(parameters["kpts"], owner._atoms)
        atoms = len(self.setup.crystal.symbols)
        self.valence = parameters["valence"] or min(filled, spinors * max(3, 3 * atoms // 2))
        self.conduction = parameters["conduction"] or spinors * max(4, 2 * atoms)
        if self.valence > filled:
            raise GwaseError(f"valence = {self.valence}, but only {filled} bands are occupied. Lower it.")
        if parameters["spin"] == "triplet" and spinors == 2:
            raise GwaseError('spin="triplet" needs soc=False. With spinors, see the singlet_weights of the excitons.')
        # MemoryBudget for the Fermi level to move through the bands, or for GW to change their order.
        slack = spinors * (2 if self.setup.filling.width else 1 if parameters["scissor"] is None else 0)
        self.start, self.stop = max(0, filled - self.valence - slack), filled + self.conduction + slack
        if not self.setup.filling.width:
            self.stop = max(filled + self.conduction, min(self.stop, gw.basis.nbands))
        self.states_key = {
            "dft": self.setup.key,
            "kpts": grid_settings(self.grid),
            "nbands": self.stop,
            "precision": gw.parameters["precision"],
        }
        levels = gw.sigma_key() if parameters["scissor"] is None else parameters["scissor"]
        self.window_key = {
            "states": self.states_key,
            "levels": levels,
            "valence": self.valence,
            "conduction": self.conduction,
        }

    def steps(self) -> list[Step]:
        return bse_steps(
            self.setup,
            self.gw.basis,
            self.grid,
            self.valence,
            self.conduction,
            self.exact(),
            not self.parameters["tda"],
            self.team,
        )

    def exact(self) -> bool:
        if self.parameters["kernel"] != "auto":
            return self.parameters["kernel"] == "exact"
        return uses_exact_kernel(self.grid, self.gw.grid, self.valence * self.conduction)

    def window(self) -> tuple[Window, list[str]]:
        """With the warnings that arose."""
        return self.owner._stage("window", self.window_key, self._window)

    def dipoles(self) -> Array:
        def compute() -> Array:
            if self.parameters["dipoles"] == "commutator":
                self.gw.dft._require_velocity(np.eye(3), 'Set dipoles="momentum"')
            window = self.window()[0]
            with self.team.stage("dipoles"):
                return window.dipoles(self.parameters["dipoles"] == "commutator", self.team)

        return self.owner._stage("dipoles", (self.window_key, self.parameters["dipoles"]), compute)

    def kernel_key(self) -> Key:
        screening = self.gw.screening_key(self.gw.frequencies()) | {"frequencies": None}
        return {
            "screening": screening,
            "coulomb_average": self.gw.parameters["coulomb_average"],
            "states": self.window()[0].digest,
            "nbands": self.stop,
            "kpts": grid_settings(self.grid),
            "tda": self.parameters["tda"],
            "tolerance": None if self.exact() else self.parameters["kernel_tolerance"],
        }

    def solution_key(self) -> Key:
        return {
            "kernel": self.kernel_key(),
            "window": self.window_key,
            **{x: self.parameters[x] for x in ("spin", "direct")},
        }

    def hamiltonian(self) -> PairHamiltonian:
        (window, _), team, key, full = self.window(), self.team, self.kernel_key(), not self.parameters["tda"]
        coulomb = self.owner._stage(
            "coulomb", key, lambda: Coulomb(self.setup.crystal, self.grid, key["coulomb_average"])
        )

        def direct() -> ExactKernel | FactorizedKernel:
            interaction = Interaction(self.gw.screening(), self.gw.coulomb, coulomb, self._resampled(key), team)
            folder = self.owner._folder("kernel", key)
            team.log.info(f"Kernel: {'exact' if self.exact() else 'factorized'}, {len(window)} transitions")
            if self.exact():
                return ExactKernel(window, interaction, full, team, folder)
            kernel = FactorizedKernel(window, interaction, full, key["tolerance"], team, folder)
            team.log.info(
                "  {} electron and {} hole points give the pair densities to {:.1%}".format(
                    *kernel.points, kernel.error
                )
            )
            return kernel

        with team.stage("kernel"):
            attraction = self.owner._stage("direct", key, direct) if self.parameters["direct"] else None
            exchange = None
            if self.parameters["spin"] == "singlet":
                exchange = self.owner._stage(
                    "exchange", key, lambda: Exchange(window, coulomb, self.gw.basis.cutoff, team)
                )
        return PairHamiltonian(window, attraction, exchange, full, team)

    def dense(self, count: int | None) -> bool:
        """For the lowest `count` excitons, or for a spectrum."""
        size = len(self.window()[0])
        if self.parameters["solver"] != "auto":
            return self.parameters["solver"] == "dense" or (count or 0) > size // 3
        cost = size * (1 if self.parameters["tda"] else 3)
        return cost <= _DENSE_SPECTRUM or (
            count is not None and (count > size // 12 or (cost <= _DENSE_EXCITONS and self.exact()))
        )

    def solutions(self, count: int) -> solvers.Solutions:
        """At least the lowest `count`."""
        size, dense = len(self.window()[0]), self.dense(count)
        key = self.solution_key() | {"dense": dense}
        held = self.owner._stages.get("solutions")
        if held and held[0][0] == key and held[0][1] >= count:
            return held[1]

        def compute() -> dict[str, Array]:
            need = 48.0 * size**2 * (1 if self.parameters["tda"] else 5) if dense else 400.0 * size * (count + 4)
            Plan.of(
                [Step("excitons", f"{count} of {size}", need, 0, 0, "fewer excitons, bands or k-points")],
                self.team,
                False,
            ).require_memory()
            hamiltonian = self.hamiltonian()
            self.team.log.info(f"Excitons: the lowest {count} of {size}, {'dense' if dense else 'iterative'}")
            with self.team.stage("excitons"):
                return vars((solvers.dense if dense else solvers.davidson)(hamiltonian, count))

        return self.owner._stage(
            "solutions",
            (key, count),
            lambda: solvers.Solutions(**self.gw.stored("excitons", key, f"lowest-{count}", compute)),
        )

    def recursion(self, direction_c: Array, energy_w: Array, width: float, shape: str) -> tuple[Array, Array]:
        """Poles and squared dipoles along a real direction."""
        key, name = self.solution_key() | {"dipoles": self.parameters["dipoles"]}, point_name(direction_c)
        chains: dict[str, Chain] = self.owner._stage("chains", key, dict)
        if name not in chains:
            chains[name] = Chain(
                self.hamiltonian,
                self.dipoles() @ direction_c,
                not self.parameters["tda"],
                self.team,
                self.owner._folder("lanczos", key),
                name,
            )
        with self.team.stage("spectrum"):
            return chains[name].poles(energy_w, width, shape)

    def _resampled(self, key: Key) -> dict[int, Dielectric]:
        """The screening at q → 0 with the bands of the window from the fine grid. Free carriers screen a metal."""
        gw, team = self.gw, self.team
        if (
            len(self.grid) <= len(gw.grid)
            or self.setup.filling.width
            or gw.screening_spinors != self.setup.spinors
            or self.stop > gw.basis.nbands
        ):
            return {}

        def compute() -> dict[str, Array]:
            coarse = Library(gw.dft._mean_field(), gw.stars, self.stop, gw.dtype, team, whole=True)
            limit = optical_limit(
                gw.coulomb, gw.grid.subgroup(self.setup.symmetry), gw.screening().settings.direction, None
            )
            return vars(resample(gw.screening(), coarse, self._library(), gw.coulomb, limit, team))

        dielectric = Dielectric(**gw.stored("kernel", key, "dielectric", compute))
        before, after = (
            np.trace(x[0].real) / 3 for x in (gw.screening().fetch(0, "tensor_wcc"), dielectric.tensor_wcc)
        )
        team.log.info(
            f"  ε∞ is {before:.1f} on the GW grid, and {after:.1f} with the lowest transitions from the fine one"
        )
        return {0: dielectric}

    def _library(self) -> Library:
        """That of GW if it serves, else the few bands of the window on the fine grid."""
        gw = self.gw
        if self.grid == gw.grid and gw.screening_spinors == self.setup.spinors:
            library = gw.library(self.setup.spinors)
            if all(library.covers(k, self.stop) for k in library.stars.irreducible_pi):
                return library

        def compute() -> Library:
            stars, mean_field = self.setup.orbits(self.grid.points), gw.dft._mean_field()
            self.team.log.info(f"Fine grid: {self.stop} bands at {len(stars)} k-points of {self.grid}")
            with self.team.stage("fine states"):
                return Library(
                    mean_field,
                    stars,
                    self.stop,
                    gw.dtype,
                    self.team,
                    self.owner._folder("fine-states", self.states_key),
                    True,
                )

        return self.owner._stage("fine states", self.states_key, compute)

    def _window(self) -> tuple[Window, list[str]]:
        self.gw.require_memory()
        Plan.of(self.steps(), self.team, timed=False).require_memory()
        library, scissor, filling = self._library(), self.parameters["scissor"], self.gw.dft._mean_field().filling
        gw, points, warnings = self.gw, range(len(library.stars)), []
        if scissor is None and self.grid == gw.grid:
            known = direct_corrections(gw, library.stars.irreducible_pi, self.start, self.stop, False)
        elif scissor is None:
            carry = interpolation(gw, self.start, self.stop)

        def levels(p: int) -> tuple[Bands, Array]:
            states = library.low(p).window(self.start, self.stop)
            f_n, lost_n = library.occupation_pn[p][states.band_n], np.zeros(len(states))
            if scissor is not None:
                if scissor and ((f_n > 0) & (f_n < 1)).any():
                    raise GwaseError(
                        "A scissor needs a gap, and this mean field has none. Leave it out to use GW energies, "
                        "or set it to 0."
                    )
                corrected = Corrected(states, np.diag(scissor / Hartree * (1 - f_n)))
            elif self.grid == gw.grid:
                corrected = known[point_name(states.k)]
            else:
                corrected, lost_n = carry(states)
            energy_n = corrected.energy_n
            if scissor is None and not filling.width:
                f_n = ordered_occupation(energy_n, states.band_n[0], filling)
            order = np.lexsort((energy_n, -f_n.round(6)))
            return Bands(states.band_n[order], energy_n[order], f_n[order]), lost_n[band_n - states.band_n[0]]

        band_n = np.arange(filling.bands - self.valence, filling.bands + self.conduction)
        with self.team.stage("fine states"):
            bands_p, lost_pn = zip(*self.team.map(levels, points))
        if scissor is None and self.grid != gw.grid:
            warnings = lost_weight_report(gw, [lost_pn[p] for p in library.stars.star_k], band_n)
        if not filling.width and any((np.diff(bands.energy_n) < -DEGENERATE).any() for bands in bands_p):
            raise GwaseError(f"The scissor of {scissor} eV closes the gap. Raise it.")
        window = Window(self.grid, library, list(bands_p), self.valence, self.conduction)
        if window.widened:
            self.team.log.info(
                f"  the band window is widened at {window.widened} of {len(self.grid)} k-points, to cut no multiplet"
                + (" and hold the partly filled bands" if filling.width else "")
            )
        return window, warnings
