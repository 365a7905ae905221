"""The stages that give a mean field: our own ground state, or that of another code."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.dft.cost import ground_state_step
from gwase.dft.density import Density
from gwase.dft.moments import atomic_moments, has_collapsed, moment_warnings, total_moment
from gwase.dft.occupied import starting_count
from gwase.dft.scf import GroundState, at_given_density, self_consistent
from gwase.electrons.corrected import CorrectedField
from gwase.electrons.kohn_sham import KohnSham
from gwase.electrons.occupations import Edges, Occupations, Verdict, closing_warnings, occupy
from gwase.electrons.protocol import MeanField
from gwase.errors import GwaseError
from gwase.formats.espresso import EspressoRun
from gwase.inputs.setup import ImportedDensity, ImportedHubbard, KohnShamSetup, Setup
from gwase.inputs.stored_setup import StoredSetup
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.storage.keys import NotInKey
from gwase.workflow.plan import require_memory
from gwase.workflow.stage import Holder, Runner, Stage
from gwase.xc.functionals import has_gradients

_BANDS_AGREE = 0.01 / Hartree
# Codes differ in the gradient of a magnetisation that turns. And the spin-polarised PBE potential
# of pw.x 6.7 is tens of meV from ours, which agrees with ABINIT's (docs/magnets.md).
_MAGNETIC_BANDS_AGREE = 0.1 / Hartree


@dataclass(frozen=True, eq=False)
class StartingPoint:
    mean_field: MeanField
    occupations: Occupations  # on the grid of the density
    ground_state: GroundState | None
    doubts: tuple[str, ...] = field(default=(), kw_only=True)

    def with_spinors(self, spinors: int) -> MeanField:
        """With other spinors than its own, the same density with spin-orbit coupling switched."""
        return self.mean_field if spinors == self.mean_field.spinors else self._switched

    @cached_property
    def vacuum_levels(self) -> tuple[float, float] | None:
        """Below and above a layer, if its potentials are known."""
        mean_field = self.mean_field
        if mean_field.crystal.layer is None or not isinstance(
            mean_field, KohnSham | CorrectedField
        ):
            return None
        return mean_field.system.vacuum_levels(mean_field.density.value_G)

    def unbound_warnings(self, energy_kn: Array, band_n: Array) -> list[str]:
        """Of mean-field levels that a layer does not bind."""
        if self.vacuum_levels is None or energy_kn.max() < min(self.vacuum_levels):
            return []
        first = band_n[np.argmax(energy_kn.max(axis=0) >= min(self.vacuum_levels))]
        return [
            f"From band {first} on, some levels lie above the vacuum level. Those are not bound to "
            "the layer, and depend on the height of the cell."
        ]

    @cached_property
    def _switched(self) -> MeanField:
        assert isinstance(self.mean_field, KohnSham)
        return self.mean_field.with_spinors(3 - self.mean_field.spinors)


@dataclass(frozen=True, eq=False)
class MeanFieldStage(Stage[StartingPoint]):
    holder = Holder.DFT
    folder_name = "dft"
    setup: Setup

    def step(self, team: Team) -> Step:
        return Step("ground state", "read from files", 0, 0, 0)

    def warnings(self, run: Runner) -> list[str]:
        found = run.get(self).occupations
        gapless = closing_warnings(found.edges, found.filling, Verdict.GAPPED, "on its grid")
        return [*self.setup.warnings, *run.get(self).doubts, *([] if found.metal else gapless)]


@dataclass(frozen=True, eq=False)
class KohnShamStage(MeanFieldStage):
    setup: KohnShamSetup
    iterations: Annotated[int, NotInKey("A run that needs more gives no output.")]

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
        """The vectors of the cell and of each atom."""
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
                found = self_consistent(*problem, self.iterations, team, run.folder(self))
        return encode(found)


@dataclass(frozen=True, eq=False)
class EspressoStage(KohnShamStage):
    """Whatever the run did that gwase does not know of shows in its rebuilt bands."""

    source: Annotated[EspressoRun, NotInKey("It only checks the output.")]
    path: Annotated[Path, NotInKey("It only names the run in a message.")]

    def compute(self, run: Runner) -> StartingPoint:
        start = super().compute(run)
        source = self.source

        def error_at(k: int) -> Array:
            energy_n = source.energy_kn[k]
            states = start.mean_field.states(source.point_ki[k], len(energy_n))
            return states.energy_n[: len(energy_n)] - energy_n

        last = len(source.point_ki) - 1
        error_kn = np.array(run.team.map(error_at, sorted({0, last // 2, last})))
        # Otherwise both codes have the same zero of energy, so a single level can show one too.
        zero = np.median(error_kn) if source.isolated_layer else 0.0
        miss = float(abs(error_kn - zero).max())
        polarized_gradients = bool(source.spin_c) and has_gradients(source.functional)
        if polarized_gradients and _BANDS_AGREE < miss <= _MAGNETIC_BANDS_AGREE:
            doubt = (
                f"The bands rebuilt from {self.path} differ from that run's by "
                f"{miss * Hartree:.3f} eV, as codes do for a magnet with a GGA."
            )
            return replace(start, doubts=(doubt,))
        if miss > _BANDS_AGREE:
            raise GwaseError(
                f"The bands rebuilt from {self.path} differ from that run's by "
                f"{miss * Hartree:.3f} eV. Converge it better, and leave out fields, constraints "
                "and other terms that gwase lacks."
            )
        return start

    def felt_its_images(self, found: StartingPoint) -> bool:
        """Whether the run left a polar layer in the field of its images, which bent its density."""
        levels = found.vacuum_levels if self.setup.stacked else None
        return levels is not None and abs(levels[1] - levels[0]) > _BANDS_AGREE


@dataclass(frozen=True, eq=False)
class StoredStage(MeanFieldStage):
    setup: StoredSetup

    def compute(self, run: Runner) -> StartingPoint:
        files = self.setup.files
        weight_k = np.full(len(files.energy_kn), 1 / len(files.energy_kn))
        return StartingPoint(files, occupy(files.energy_kn, weight_k, files.filling, Edges()), None)
