"""The stages that give a mean field: our own ground state, or that of another code."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.dft.cost import ground_state_step
from gwase.dft.moments import atomic_moments, has_collapsed, moment_warnings, total_moment
from gwase.dft.scf.density import Density
from gwase.dft.scf.guess import Bonding
from gwase.dft.scf.iteration import GroundState, at_given_density, self_consistent
from gwase.dft.scf.occupied import starting_count
from gwase.electrons.mean_fields.corrected import CorrectedField
from gwase.electrons.mean_fields.kohn_sham import KohnSham
from gwase.electrons.mean_fields.starting_point import StartingPoint
from gwase.electrons.occupations import Edges, Verdict, closing_warnings, occupy
from gwase.formats.espresso import EspressoRun
from gwase.formats.espresso_bands import BANDS_AGREE, compare_bands
from gwase.inputs.setup import ImportedDensity, ImportedHubbard, KohnShamSetup, Setup
from gwase.inputs.stored_setup import StoredSetup
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.sigma.self_consistency.iteration import CorrectedPoint
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.storage.keys import NotInKey
from gwase.workflow.plan import require_memory
from gwase.workflow.stage import Holder, Runner, Stage, remembered


@dataclass(frozen=True, eq=False)
class MeanFieldStage(Stage[StartingPoint]):
    """The base of the stages whose output is a mean field with the filling of its bands."""

    holder = Holder.DFT
    folder_name = "dft"
    setup: Setup

    def step(self, team: Team) -> Step:
        """Return the expected cost of this stage."""
        return Step("ground state", "read from files", 0, 0, 0)

    def warnings(self, run: Runner) -> list[str]:
        found = run.get(self).occupations
        gapless = closing_warnings(found.edges, found.filling, Verdict.GAPPED, "on its grid")
        return [*self.setup.warnings, *run.get(self).doubts, *([] if found.metal else gapless)]


@dataclass(frozen=True, eq=False)
class KohnShamStage(MeanFieldStage):
    """The Kohn-Sham ground state: iterated to self-consistency, or at an imported density."""

    setup: KohnShamSetup
    iterations: Annotated[int, NotInKey("A run that needs more gives no output.")]
    check: Annotated[Callable[[Array], None] | None, NotInKey("It may only end the run.")] = field(
        default=None, kw_only=True
    )

    def step(self, team: Team) -> Step:
        setup = self.setup
        count = starting_count(setup.filling, setup.spinors)
        return ground_state_step(setup.sizes, len(setup.density_stars), count, team)

    def compute(self, run: Runner) -> StartingPoint:
        setup = self.setup
        piece = run.folder(self).shared("ground-state", lambda: self._solve(run), run.team)
        found = decode(GroundState, piece)
        filling = replace(setup.filling, fermi=found.fermi)
        if setup.moments is not None and has_collapsed(self._moments_of(found)[1]):
            filling = replace(filling, step=2)  # so that it is judged as any other crystal
        occupations = occupy(found.energy_pn, setup.density_stars.weight_p, filling, Edges())
        return StartingPoint(KohnSham(setup.system, found.density, filling), occupations, found)

    def moments(self, run: Runner) -> tuple[Array, Array]:
        """Return the magnetic moment of the cell and those of the atoms, as Cartesian vectors."""
        found = run.get(self).ground_state
        assert found is not None
        return self._moments_of(found)

    def _moments_of(self, found: GroundState) -> tuple[Array, Array]:
        setup = self.setup
        miller_Gi = setup.system.space.miller_Gi
        spin_cG = found.spin_cG.reshape(-1, len(miller_Gi))
        spin_cG = np.pad(spin_cG, ((3 - len(spin_cG), 0), (0, 0)))
        return total_moment(setup.crystal, spin_cG), atomic_moments(
            setup.crystal, miller_Gi, spin_cG
        )

    def warnings(self, run: Runner) -> list[str]:
        setup = self.setup
        if setup.moments is None:
            return super().warnings(run)
        changes = moment_warnings(setup.symbols, np.array(setup.moments), self.moments(run)[1])
        return [*super().warnings(run), *changes]

    def _solve(self, run: Runner) -> Piece:
        setup = self.setup
        team = run.team
        require_memory([self.step(team)], team)
        kind = "spinor" if setup.soc else "two spins" if setup.moments else "scalar"
        team.log.info(
            f"Ground state: {setup.functional}, {kind}, "
            f"{setup.cutoff * Hartree:.0f} eV, {setup.grid} grid with {len(setup.density_stars)} "
            "irreducible points"
        )
        problem = (setup.system, setup.density_stars, setup.filling)
        with team.stage("ground state"):
            if setup.imported:
                spin_c = (
                    () if isinstance(setup.imported, ImportedDensity) else setup.imported.spin_c
                )
                fields = (setup.imported.density, *spin_c)
                value_cG = np.array([x.at(setup.system.space.miller_Gi) for x in fields])
                density = Density(value_cG[0], value_cG[1:])
                if isinstance(setup.imported, ImportedHubbard):
                    density = replace(density, occupation_PP=setup.imported.hubbard.occupation_PP)
                found = at_given_density(*problem, density, team)
            else:
                found = self._iterate(run)
        return encode(found)

    def _iterate(self, run: Runner) -> GroundState:
        """Iterate from the calculator's last density, which then gives way to the new one."""
        setup = self.setup
        last = _last_bonding(run)

        def watch(density: Density, energy_pn: Array) -> None:
            last["bonding"] = Bonding.of(setup.system, density)
            if self.check is not None:
                self.check(energy_pn)

        guess = last["bonding"].guess(setup.system) if last else None
        problem = (setup.system, setup.density_stars, setup.filling, self.iterations, run.team)
        return self_consistent(*problem, run.folder(self), guess=guess, watch=watch)


@remembered(Holder.DFT)
def _last_bonding(run: Runner) -> dict[str, Bonding]:
    """The place where a calculator keeps the bonding of its last ground state."""
    return {}


@dataclass(frozen=True, eq=False)
class EspressoStage(KohnShamStage):
    """The bands of the density of a pw.x run, which are checked against that run's own."""

    source: Annotated[EspressoRun, NotInKey("It only checks the output.")]
    path: Annotated[Path, NotInKey("It only names the run in a message.")]

    def compute(self, run: Runner) -> StartingPoint:
        start = super().compute(run)
        return replace(
            start, doubts=compare_bands(self.source, self.path, start.mean_field, run.team)
        )

    def felt_its_images(self, found: StartingPoint) -> bool:
        """Whether the run left a polar layer in the field of its images, which bent its density."""
        levels = found.vacuum_levels if self.setup.stacked else None
        return levels is not None and abs(levels[1] - levels[0]) > BANDS_AGREE


@dataclass(frozen=True, eq=False)
class StoredStage(MeanFieldStage):
    """The mean field of BerkeleyGW's files, whose states are read and not solved for."""

    setup: StoredSetup

    def compute(self, run: Runner) -> StartingPoint:
        files = self.setup.files
        weight_k = np.full(len(files.energy_kn), 1 / len(files.energy_kn))
        return StartingPoint(files, occupy(files.energy_kn, weight_k, files.filling, Edges()), None)


@dataclass(frozen=True, eq=False)
class CorrectedStage(MeanFieldStage):
    """A mean field that is built on another one by a static correction, and shares its states."""

    holder = Holder.GW
    start: Annotated[MeanFieldStage, NotInKey("Its key is that of the setup.")]

    @abstractmethod
    def compute(self, run: Runner) -> CorrectedPoint: ...

    def field(self, run: Runner) -> CorrectedField:
        """Return the corrected mean field."""
        return self.point(run).mean_field

    def point(self, run: Runner) -> CorrectedPoint:
        """Return the output of this stage, as the `CorrectedPoint` that it is."""
        found = run.get(self)
        assert isinstance(found, CorrectedPoint)
        return found
