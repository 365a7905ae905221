"""The stages that find the valleys of the bands, before GW or with its corrections."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from ase.units import Hartree

from gwase.analysis.band_edges import ZoneEdges, follow_valleys
from gwase.analysis.scan import DOUBT, Scan, scan_points
from gwase.arrays import Array, Precision
from gwase.bse.transitions.edge_source import EdgeSource
from gwase.bse.transitions.levels import NO_GAP_FOR_SCISSOR, scissored
from gwase.crystal.states import States
from gwase.electrons.interpolation.shirley import ShirleyInterpolation
from gwase.electrons.mean_fields.corrected import CorrectedField
from gwase.electrons.mean_fields.kohn_sham import KohnSham
from gwase.electrons.mean_fields.protocol import Correct
from gwase.electrons.occupations import Verdict
from gwase.errors import GwaseError
from gwase.inputs.paths import special_points
from gwase.sigma.edge_shift import NO_SHIFT, EdgeShift
from gwase.sigma.interpolation.long_range import around_an_edge
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.dft.points import Metallicity, PointStates, band_energies, channel_bands
from gwase.workflow.gw.corrections import GridCorrections
from gwase.workflow.gw.self_energy import assumed_occupations
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage, remembered

_DEPTH = 3  # bands for each spin on either side of the gap, among which an inverted state is sought


@dataclass(frozen=True, eq=False)
class ScanStage(Stage[Scan]):
    """The lowest `count` bands of the mean field on a coarse scan of the whole zone.

    For the pairs of a collinear magnet with a `spin_change`, the band edges are those of the two
    channels between which such a pair costs least.
    """

    holder = Holder.BSE
    dft: MeanFieldStage
    count: int
    spin_change: int | None = None

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PointStates]

    def compute(self, run: Runner) -> Scan:
        setup = self.dft.setup
        point_ki = scan_points(setup)
        energy_kn = band_energies(run, self.dft, point_ki, self.count)
        scan = Scan(setup.crystal, point_ki, energy_kn, setup.filling.bands)
        if self.spin_change is None:
            return scan
        filled_s = channel_bands(run, self.dft, point_ki[:1], 1).filled_s
        level_skn = channel_bands(run, self.dft, point_ki, max(filled_s) + 1).energy_skn
        return scan.for_pairs(level_skn, filled_s, self.spin_change)


@dataclass(frozen=True, eq=False)
class EdgeBands(Stage[EdgeSource]):
    """The bands next to the gap at any k-point, for up to so many on either side.

    `levels` holds the corrections of GW, or a scissor in eV. `shift` takes the corrected levels to
    the limit of a search.
    """

    holder = Holder.BSE
    scan: ScanStage
    levels: GridCorrections | float
    valence: int
    conduction: int
    precision: Precision
    shift: EdgeShift = NO_SHIFT

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Metallicity]

    @property
    def dft(self) -> MeanFieldStage:
        return self.scan.dft

    @property
    def inputs(self) -> Sequence[Specification]:
        return [Metallicity(self.dft), *super().inputs]

    @property
    def spin_change(self) -> int:
        return self.scan.spin_change or 0

    @property
    def kept(self) -> range:
        """The bands that transitions may use, with room for a multiplet that the counts cut."""
        setup = self.dft.setup
        filled = setup.filling.bands
        stop = min(filled + self.conduction + setup.spinors, self.scan.count - 1)
        return range(max(0, filled - self.valence - setup.spinors), stop)

    def compute(self, run: Runner) -> EdgeSource:
        setup = self.dft.setup
        mean_field = run.get(self.dft).mean_field
        start = mean_field.start if isinstance(mean_field, CorrectedField) else mean_field
        assert isinstance(start, KohnSham)
        survey = run.get(Metallicity(self.dft))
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
        shirley = ShirleyInterpolation(start, group, bands, centres, run.team)
        shifted = partial(self._shifted, correct)
        return EdgeSource(
            mean_field, survey, self.precision.dtype, shirley, group, shifted, self.kept, run.team
        )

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
        corrections = run.get(stage)
        rule = sigma.interaction(run).long_range_rule().times(corrections.typical_z)
        mean_field = run.get(self.dft).mean_field
        long_range = around_an_edge(assumed_occupations(run, sigma), mean_field, bands, rule)
        return stage.interpolation(run, corrections, long_range, corrections.typical_z).mixed


def bands_at_the_gap(
    dft: MeanFieldStage, levels: GridCorrections | float, known: range | None = None
) -> EdgeBands:
    """Return the stage of a few bands on either side of the gap.

    `levels` holds the corrections from Σ, or a scissor in eV. `known` are the bands for which there
    are corrections, if those end.
    """
    setup = dft.setup
    filled = setup.filling.bands
    count = _DEPTH * setup.spinors
    known = known or range(filled + count)
    # `EdgeBands` adds one more for each spin on either side.
    valence = min(count, filled - known.start - setup.spinors if known.start else filled)
    conduction = min(count, known.stop - filled - setup.spinors)
    scan = ScanStage(dft, known.stop + 1)
    return EdgeBands(scan, levels, max(valence, 0), max(conduction, 0), Precision.SINGLE)


@dataclass(frozen=True, eq=False)
class Valleys(Stage[ZoneEdges]):
    """The band edges at the bottoms of the valleys, and at the minima of the scan beside them.

    For a mean field it has all valleys that corrections could make the lowest. Its levels come from
    a basis that many points share, and serve only to compare the valleys.
    """

    holder = Holder.DFT
    folder_name = "valleys"

    bands: EdgeBands

    @property
    def slot(self) -> Hashable:
        return super().slot, self._is_corrected

    @property
    def _is_corrected(self) -> bool:
        return isinstance(self.bands.levels, GridCorrections) or bool(self.origin)

    def compute(self, run: Runner) -> ZoneEdges:
        def find() -> Piece:
            own = run.apart(Holder.BSE)  # so that the states of all points on the way are dropped
            run.team.log.info("Band edges: following the valleys of the zone")
            source, scan = own.get(self.bands), own.get(self.bands.scan)
            depth = 0.0 if self._is_corrected else DOUBT
            return encode(follow_valleys(self.bands.dft.setup, source, scan, depth))

        return decode(ZoneEdges, run.folder(self).shared("edges", find, run.team))


@remembered(Holder.DFT)
def mean_field_edges(run: Runner, dft: MeanFieldStage) -> ZoneEdges:
    """Return the band edges of the mean field, with exact levels at its valleys.

    States from another code's files have only the points of their grid.
    """
    setup = dft.setup
    filled = setup.filling.bands
    point_ki = setup.stars.irreducible_pi
    inverted = None
    if setup.system is not None:
        valleys = run.get(Valleys(bands_at_the_gap(dft, 0.0)))
        point_ki = valleys.point_ki
        inverted = valleys.inverted
    energy_kn = band_energies(run, dft, point_ki, filled + 1)
    return ZoneEdges(point_ki, energy_kn[:, filled - 1], energy_kn[:, filled], inverted)
