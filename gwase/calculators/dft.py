"""The mean field."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.calculators.base import Chained, Key, computes
from gwase.calculators.paths import along_path, band_range
from gwase.crystal.fields import Field
from gwase.crystal.kpoints import Grid, Stars
from gwase.crystal.states import DEGENERATE, States
from gwase.dft.scf import GroundState, self_consistent
from gwase.electrons.kohn_sham import KohnSham
from gwase.electrons.protocol import MeanField
from gwase.errors import GwaseError
from gwase.inputs import keywords, values
from gwase.inputs.setup import Setup, resolve
from gwase.parallel.team import Team
from gwase.pseudo.choice import choose_potentials
from gwase.pseudo.potential import Potential
from gwase.results import BandStructure
from gwase.sigma.quasiparticles import point_name
from gwase.workflow.plan import Plan, dft_steps

R = TypeVar("R")
_METALLIC_OVERLAP = 0.5 / Hartree


class DFT(Chained):
    """Plane-wave DFT with norm-conserving potentials. docs/reference.md lists the keywords."""

    _role = "dft"
    _keywords = keywords.DFT
    default_parameters = keywords.defaults(keywords.DFT | keywords.RUN)

    def __init__(self, atoms: Any = None, **kwargs: Any) -> None:
        self.dft = self
        self._structure: Atoms | None = None
        super().__init__(**kwargs)
        if atoms is not None:
            self.set_atoms(atoms)
            self._atoms.calc = self

    @classmethod
    def from_espresso(cls, path: str | os.PathLike[str], **kwargs: Any) -> "DFT":
        """The ground state of a finished pw.x run, from its .save folder."""
        from gwase.calculators.imported import EspressoDFT

        return EspressoDFT(Path(values.parse("path", path, values.path)), **kwargs)

    @classmethod
    def from_berkeleygw(cls, wfn: Any, wfnq: Any = None, rho: Any = None, vxc: Any = None, **kwargs: Any) -> "DFT":
        """The states of BerkeleyGW's files WFN and WFNq, with RHO, and VXC or vxc.dat."""
        from gwase.calculators.imported import BerkeleyGWDFT

        return BerkeleyGWDFT(wfn, wfnq, rho, vxc, **kwargs)

    def get_number_of_electrons(self) -> float:
        return self._setup().filling.electrons

    @computes
    def band_energies(self, kpts: Any, nbands: int | None = None) -> Array:
        """The lowest bands at any k-points, as [k, band] in eV."""
        count = (
            band_range(self._setup(), None)[-1] + 1
            if nbands is None
            else values.parse("nbands", nbands, values.integer(1))
        )
        stars = self._setup().orbits(values.parse("kpts", kpts, values.points))
        return (
            np.array(self._at_points(stars.irreducible_pi, count, lambda states: states.energy_n[:count]))[stars.star_k]
            * Hartree
        )

    @computes
    def band_structure(self, path: Any = None, bands: Any = None, npoints: int | None = None) -> BandStructure:  # type: ignore[override]
        """Along a BandPath, a text like "LGX" or a path of pymatgen; by default the bands near the gap."""
        band_n = band_range(self._setup(), bands)
        return along_path(self, path, npoints, band_n, lambda states: states, self.get_fermi_level())

    def plan(self) -> Plan:
        return Plan.of(dft_steps(self._setup(), self._team), self._team)

    def _crew(self) -> Team:
        threads, memory, quiet = (self.parameters[name] for name in ("threads", "memory", "quiet"))
        team = self._stage("team", (threads, memory), lambda: Team.create(threads, memory and memory * 1e9))
        team.log.quiet = quiet
        return team

    def _potentials(self) -> dict[str, Potential]:
        return choose_potentials(self._atoms.symbols, self.parameters["pseudopotentials"])

    def _inputs(self) -> tuple[Any, ...]:
        """What a density depends on, as the user gave it."""
        atoms, potentials = self._atoms, self._potentials()
        arrays = (atoms.cell.array, atoms.positions, atoms.numbers, atoms.pbc, atoms.get_initial_magnetic_moments())
        physics = [self.parameters[name] for name in ("xc", "ecut", "kpts", "soc", "smearing")]
        return [array.tobytes() for array in arrays], [p.digest for p in potentials.values()], physics

    def _frozen_density(self) -> Field | None:
        """One that another code has converged."""
        return None

    def _adopt(self, setup: Setup) -> Setup:
        """The setup for that density."""
        return setup

    def _require_velocity(self, direction_jc: Array, cure: str) -> None:
        """Stored states may lack it in some directions; a Hamiltonian has all."""

    def _require_potential(self, what: str) -> None:
        """Stored states may come with the diagonal of V_xc alone."""

    def _setup(self) -> Setup:
        def compute() -> Setup:
            potentials, density = self._potentials(), self._frozen_density()
            setup = resolve(self._atoms, self.parameters, potentials, density is not None, self._team.log)
            return setup if density is None else self._adopt(setup)

        others = [self.parameters[name] for name in ("symmetry", "symprec", "allow_ghosts")]
        return self._stage("setup", (self._inputs(), others), compute)

    @computes
    def _ground_state(self) -> GroundState:
        setup, team = self._setup(), self._team

        def compute() -> GroundState:
            assert setup.system is not None
            folder, density = self._folder("dft", setup.key), self._frozen_density()
            piece = team.once(lambda: folder.load("ground-state"))
            if piece is None:
                Plan.of(dft_steps(setup, team), team, timed=False).require_memory()
                team.log.info(
                    f"Ground state: {setup.system.functional}, {'spinor' if setup.spinors == 2 else 'scalar'}, "
                    f"{setup.cutoff * Hartree:.0f} eV, {setup.grid} grid with {len(setup.stars)} irreducible points"
                )
                with team.stage("ground state"):
                    frozen_G = None if density is None else density.at(setup.system.space.miller_Gi)
                    found = self_consistent(
                        setup.system, setup.stars, setup.filling, self.parameters["maxiter"], team, folder, frozen_G
                    )
                piece = {name: np.asarray(value) for name, value in vars(found).items()}
                team.once(partial(folder.save, "ground-state", piece))
            return GroundState(**{name: x if x.ndim else float(x) for name, x in piece.items()})  # type: ignore[arg-type]

        ground_state = self._stage("ground state", setup.key, compute)
        self._check_gap(setup, ground_state.energy_pn)
        return ground_state

    def _check_gap(self, setup: Setup, energy_pn: Array) -> None:
        filled = setup.filling.bands
        overlap = energy_pn[:, filled - 1].max() - energy_pn[:, filled].min()
        if setup.filling.width or overlap < -DEGENERATE:
            return
        if overlap > _METALLIC_OVERLAP:
            raise GwaseError(
                f"Filled and empty bands overlap by {overlap * Hartree:.2f} eV, so this is a metal. Set smearing, "
                "e.g. 0.1."
            )
        how = (
            f"overlap by {overlap * Hartree:.3f} eV"
            if overlap > DEGENERATE
            else "touch, as they do when their order is inverted"
        )
        setup.warn(
            f"The mean field is gapless: filled and empty bands {how}. The lowest {filled} bands are filled at every "
            "k-point, and a multiplet at that edge shares its electrons. Gaps follow the quasiparticle order.",
            self._team.log,
        )

    def _mean_field(self, spinors: int | None = None) -> MeanField:
        """With other `spinors` than its own, the same density with spin-orbit coupling switched."""
        setup, ground_state = self._setup(), self._ground_state()
        assert setup.system is not None
        build = partial(
            KohnSham, setup.system, ground_state.density_G, replace(setup.filling, fermi=ground_state.fermi)
        )
        own = self._stage("mean field", setup.key, build)
        return (
            own
            if spinors in (None, setup.spinors)
            else self._stage("other spin", setup.key, partial(own.with_spinors, spinors))
        )

    def _at_points(
        self, point_ki: Array, count: int, reduce: Callable[[States], R], spinors: int | None = None
    ) -> list[R]:
        """Something of the lowest states at each point, on all ranks."""
        mean_field, team = self._mean_field(spinors), self._team
        folder = self._folder("points", {"dft": self._setup().key, "count": int(count), "spinors": mean_field.spinors})

        def one(k: Array) -> R:
            return reduce(
                States(**folder.cached(point_name(k), lambda: mean_field.states(k, count, team.log).as_piece()))
            )

        with team.stage("states"):
            return team.map(one, list(point_ki), "states")

    def _default_gw_grid(self) -> Grid:
        """An imported ground state is often on a shifted grid, which would cost GW its symmetry and Γ."""
        grid = self._setup().grid
        return grid if self._frozen_density() is None else grid.transfers

    def _default_bands(self, cutoff: float) -> int:
        """Half as many empty bands as the screening cutoff holds free-electron states."""
        setup = self._setup()
        return setup.filling.bands + setup.spinors * max(12, round(setup.crystal.sphere_size(cutoff) / 2))

    def _check_bands(self, grid: Grid, count: int) -> None:
        setup = self._setup()
        size = setup.crystal.sphere_size(setup.cutoff) * setup.spinors
        if count > 0.7 * size:  # the size varies a little from point to point
            size = setup.spinors * min(
                len(setup.crystal.sphere(k, setup.cutoff)) for k in setup.orbits(grid.points).irreducible_pi
            )
            if count > size:
                raise GwaseError(
                    f"nbands = {count} is more than the {size} states that the basis holds. Lower nbands, "
                    "or raise ecut."
                )

    def _energy_and_forces(self) -> dict[str, Any]:
        found = self._ground_state()
        return {
            "energy": (found.free_energy - found.entropy_term / 2) * Hartree,  # at zero smearing, as ASE expects
            "free_energy": found.free_energy * Hartree,
            "forces": found.force_ac * Hartree / Bohr,
        }

    def _stars(self) -> Stars:
        return self._setup().stars

    def _levels(self) -> tuple[float, Array]:
        setup, count = self._setup(), band_range(self._setup(), None)[-1] + 1
        energy_pn = self._stage("levels", setup.key, lambda: self.band_energies(setup.stars.irreducible_pi, count))
        return self.get_fermi_level(), energy_pn

    def get_fermi_level(self) -> float:
        """The middle of the gap in an insulator."""
        return self._mean_field().filling.fermi * Hartree

    def _settings(self) -> Key:
        return {"dft": self._setup().settings}
