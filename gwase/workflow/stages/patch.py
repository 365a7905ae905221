"""The transitions on a patch of a very fine grid, with states only where they are needed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array, Precision
from gwase.bse.dipoles import Velocity, turning_dipoles
from gwase.bse.edge_source import EdgeSource
from gwase.bse.levels import NO_GAP_FOR_SCISSOR, scissored
from gwase.bse.window import Pairing, Window
from gwase.crystal.kpoints import Grid, Stars
from gwase.crystal.patch import Landscape
from gwase.crystal.sampling import Sampling
from gwase.crystal.states import States
from gwase.electrons.atlas import Atlas
from gwase.electrons.corrected import CorrectedField
from gwase.electrons.kohn_sham import KohnSham
from gwase.electrons.occupations import Verdict
from gwase.electrons.protocol import Correct
from gwase.errors import GwaseError
from gwase.inputs.paths import special_points
from gwase.inputs.setup import Setup
from gwase.parallel.journal import Journal
from gwase.sigma.edge_shift import NO_SHIFT, EdgeShift
from gwase.sigma.interpolation import Interpolation
from gwase.sigma.long_range import around_an_edge
from gwase.workflow.stage import Holder, Kind, Origin, Runner, Specification, Stage
from gwase.workflow.stages.corrections import GridCorrections
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import Survey
from gwase.workflow.stages.quasiparticles import assumed_occupations
from gwase.workflow.stages.scan import DOUBT, ScanStage
from gwase.workflow.stages.window import Selection, TransitionStage, require_a_gap


@dataclass(frozen=True, eq=False)
class EdgeBands(Stage[EdgeSource]):
    """For up to so many valence and conduction bands, with GW or a scissor of so many eV."""

    holder = Holder.BSE
    scan: ScanStage
    levels: GridCorrections | float
    valence: int
    conduction: int
    precision: Precision
    shift: EdgeShift = NO_SHIFT

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Survey]

    @property
    def dft(self) -> MeanFieldStage:
        return self.scan.dft

    @property
    def inputs(self) -> Sequence[Specification]:
        return [Survey(self.dft), *super().inputs]

    @property
    def spin_change(self) -> int:
        return self.scan.spin_change or 0

    @property
    def kept(self) -> range:
        """With room for a multiplet that the counts cut."""
        setup = self.dft.setup
        filled = setup.filling.bands
        stop = min(filled + self.conduction + setup.spinors, self.scan.count - 1)
        return range(max(0, filled - self.valence - setup.spinors), stop)

    def compute(self, run: Runner) -> EdgeSource:
        setup = self.dft.setup
        mean_field = run.get(self.dft).mean_field
        start = mean_field.start if isinstance(mean_field, CorrectedField) else mean_field
        assert isinstance(start, KohnSham)
        survey = run.get(Survey(self.dft))
        scan = run.get(self.scan)
        correct: Correct
        if isinstance(mean_field, CorrectedField):
            bands = mean_field.correction.window
            correct = partial(self._self_consistent, mean_field.mixed())
        elif isinstance(self.levels, GridCorrections):
            bands = scan.widened(self.kept, range(self.levels.start, self.levels.stop))
            correct = self._quasiparticles(run, self.levels, bands)
        elif self.levels and survey.verdict is not Verdict.GAPPED:
            raise GwaseError(NO_GAP_FOR_SCISSOR)
        else:
            bands = self.kept
            correct = partial(self._scissored, self.levels)
        group = setup.orbits(np.zeros((1, 3))).symmetry
        centres = [special_points(setup.crystal, setup.symmetry), scan.point_ki]
        centres = [setup.orbits(point_ki).irreducible_pi for point_ki in centres]
        atlas = Atlas(start, group, bands, centres, run.team)
        shifted = partial(self._shifted, correct)
        return EdgeSource(
            mean_field, survey, self.precision.dtype, atlas, group, shifted, self.kept, run.team
        )

    def landscape(self, run: Runner, grid: Grid, selection: Selection) -> Landscape:
        """Of the gap between the hole at k and the electron at k + Q."""
        setup = self.dft.setup
        pairs: dict[str, Any] = {
            "momentum": np.array(selection.momentum),
            "spin_change": self.spin_change,
        }
        height = partial(run.get(self).gaps, **pairs)
        return Landscape(setup.sampling(grid), selection.group(setup, grid), height)

    def valleys(self, run: Runner, landscape: Landscape, selection: Selection) -> Array:
        """Points of the landscape's grid in all its valleys up to the depth, the lowest first."""
        depth = selection.depth or 0.0
        scan = run.get(self.scan)
        which = (np.array(selection.momentum), depth, landscape.group)
        return landscape.lowest(scan.hollows(*which), scan.within(*which), depth, DOUBT)

    def _shifted(self, correct: Correct, states: States) -> tuple[States, Array]:
        corrected, lost_n = correct(states)
        return replace(corrected, energy_n=self.shift(corrected.energy_n)), lost_n

    def _self_consistent(self, field: CorrectedField, states: States) -> tuple[States, Array]:
        window = field.correction.window
        if self.kept.start < window.start or self.kept.stop > window.stop:
            raise GwaseError(
                f"A patch needs the bands {self.kept.start} to {self.kept.stop - 1}, and only "
                f"{window.start} to {window.stop - 1} are self-consistent. Ask for fewer."
            )
        return field.correction(states), np.zeros(len(states))

    def _scissored(self, scissor: float, states: States) -> tuple[States, Array]:
        f_n = 1.0 * (states.band_n < self.dft.setup.filling.bands)
        return replace(states, energy_n=scissored(states.energy_n, f_n, scissor / Hartree)), 0 * f_n

    def _quasiparticles(self, run: Runner, stage: GridCorrections, bands: range) -> Correct:
        sigma = stage.sigma
        sampling = sigma.bands.sampling
        corrections = run.get(stage)
        rule = sigma.interaction(run).long_range_rule().times(corrections.typical_z)
        mean_field = run.get(self.dft).mean_field
        long_range = around_an_edge(assumed_occupations(run, sigma), mean_field, bands, rule)
        known_p = list(corrections.known.values())
        return Interpolation(known_p, sampling, long_range, orthonormal=True).mixed


@dataclass(frozen=True, eq=False)
class PatchWindow(TransitionStage):
    """With GW its states are quasiparticles, which are mixed from those of the mean field."""

    bands: EdgeBands
    grid: Grid
    valence: int
    conduction: int
    selection: Selection

    @property
    def setup(self) -> Setup:
        return self.bands.dft.setup

    @property
    def sampling(self) -> Sampling:
        return self.setup.sampling(self.grid)

    @property
    def nbands(self) -> int:
        return self.bands.kept.stop

    def compute(self, run: Runner) -> Window:
        selection = self.selection
        source = run.get(self.bands)
        landscape = self.bands.landscape(run, self.grid, selection)
        seed_ki = self.bands.valleys(run, landscape, selection)
        require_a_gap(landscape.height(seed_ki))
        stars = Stars(landscape.flood(seed_ki, selection.depth or np.inf), landscape.group)
        run.team.log.info(
            f"Patch: {len(stars.point_ki)} k-points of {self.grid}, {len(stars)} irreducible"
        )
        momentum = np.array(selection.momentum)
        counts = (self.valence, self.conduction)
        pairing = Pairing(source, source, *counts, momentum, self.bands.spin_change)
        return Window(self.sampling, stars, pairing)

    def warnings(self, run: Runner) -> list[str]:
        if not isinstance(self.bands.levels, GridCorrections):
            return []
        source = run.get(self.bands)
        filled = self.setup.filling.bands
        used_n = np.arange(filled - self.valence, filled + self.conduction)
        lost_pn = np.array([source.lost(k) for k in run.get(self).stars.irreducible_pi])
        return run.get(self.bands.levels).warnings(
            used_n, lost_pn[:, used_n - source.kept.start], Journal(False)
        )

    def optical_dipoles(self, run: Runner, velocity: Velocity) -> Array:
        if (
            not isinstance(self.bands.levels, GridCorrections)
            and self.bands.dft.origin is Origin.MEAN_FIELD
        ):
            return super().optical_dipoles(run, velocity)
        return turning_dipoles(run.get(self), run.team)
