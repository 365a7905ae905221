"""The states of the BSE's grid, and their levels."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array, Precision
from gwase.bse.transitions.levels import corrected_levels, scissored_levels
from gwase.bse.transitions.sources import GridSource, SortedLevels
from gwase.crystal.zone.kpoints import Grid, Stars
from gwase.crystal.zone.sampling import Sampling
from gwase.electrons.bands import Bands
from gwase.electrons.occupations import closing_warnings, require_same_filling
from gwase.electrons.orbitals import Holding, Orbitals
from gwase.inputs.setup import Setup
from gwase.sigma.edge_shift import EdgeShift
from gwase.sigma.interpolation.corrections import Corrections, is_covered
from gwase.sigma.wedge import Elements
from gwase.storage.keys import NotInKey
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.gw.bands import ChosenBy, EarlyCheck, GridBands
from gwase.workflow.gw.corrections import GridCorrections
from gwase.workflow.gw.levels import LevelTable
from gwase.workflow.gw.self_energy import SigmaSettings
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage, remembered


def spare_bands(setup: Setup, metal: bool, scissor: bool) -> int:
    """Return how many bands to solve beyond each edge of the window.

    They let the Fermi level move, or GW change the order of the bands.
    """
    return setup.spinors * (2 if metal else 0 if scissor else 1)


class Role(Enum):
    """Whose states a grid of the BSE holds."""

    HOLES = auto()  # and the electrons too, if k + Q lies on the same grid
    ELECTRONS = auto()


@dataclass(frozen=True, eq=False)
class GridStates:
    """The bands on the grid of the BSE, with the stars of its points."""

    bands: Bands
    stars: Stars  # their irreducible points are the first of those of the bands


@dataclass(frozen=True, eq=False)
class FineStates(Stage[GridStates]):
    """The lowest `nbands` bands on the grid of the BSE.

    They are taken from the `reusable` bands of GW, if those are given and hold enough.
    """

    holder = Holder.BSE
    folder_name = "fine-states"
    dft: MeanFieldStage
    grid: Grid
    nbands: int
    precision: Precision
    chosen_by: ChosenBy = None
    reusable: Annotated[
        GridBands | None, NotInKey("They differ in phases, whose digest is in later keys.")
    ] = None
    check_later_stages: EarlyCheck = None
    role: Annotated[Role, NotInKey("It lets a calculator hold two grids.")] = Role.HOLES

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Metallicity]

    @property
    def slot(self) -> Hashable:
        return super().slot, self.role

    @property
    def inputs(self) -> Sequence[Specification]:
        return [Metallicity(self.dft), *super().inputs]

    @property
    def sampling(self) -> Sampling:
        return self.dft.setup.sampling(self.grid)

    def compute(self, run: Runner) -> GridStates:
        if self.check_later_stages is not None:
            self.check_later_stages(run.team)
        if self.reusable is not None:
            bands = run.get(self.reusable)
            if all(bands.orbitals.covers(k, self.nbands) for k in bands.stars.irreducible_pi):
                return GridStates(bands, self.sampling.stars)
        survey = run.get(Metallicity(self.dft))
        mean_field = run.get(self.dft).mean_field
        stars = self.dft.setup.orbits(self.grid.points)
        run.team.log.info(f"Fine grid: {self.nbands} bands at {len(stars)} k-points of {self.grid}")
        with run.team.stage("fine states"):
            orbitals = Orbitals(
                mean_field,
                stars,
                self.nbands,
                self.precision.dtype,
                run.team,
                run.folder(self),
                Holding.ALL,
            )
        bands = Bands.filled(orbitals, survey.edges)
        require_same_filling(bands.occupations, survey, f"on the {self.grid} grid")
        return GridStates(bands, stars)

    def warnings(self, run: Runner) -> list[str]:
        found = run.get(self).bands.occupations
        assumed = run.get(Metallicity(self.dft)).verdict
        return closing_warnings(found.edges, found.filling, assumed, f"on the {self.grid} grid")


@remembered(Holder.BSE, slot=lambda states, *_: states.role)
def fine_levels(
    run: Runner,
    stage: FineStates,
    levels: SigmaSettings | float,
    counts: tuple[int, int],
    shift: EdgeShift,
) -> tuple[GridSource, list[str]]:
    """The levels of so many valence and conduction bands, and the warnings about them.

    `levels` is the Σ that corrects them, or a scissor in eV that is put on the mean field.
    """
    states = run.get(stage)
    bands = states.bands
    filled = bands.occupations.filling.bands
    from_gw = isinstance(levels, SigmaSettings)
    spare = spare_bands(stage.dft.setup, bands.occupations.metal, not from_gw)
    span = range(max(0, filled - counts[0] - spare), stage.nbands)
    if isinstance(levels, SigmaSettings):
        used_n = np.arange(filled - counts[0], filled + counts[1])
        levels_p, warnings = _quasiparticles(run, stage, levels, span, used_n)
    else:
        points = range(len(states.stars))
        levels_p, warnings = (
            [scissored_levels(bands, span, levels / Hartree, p) for p in points],
            [],
        )
    levels_p = [replace(x, energy_n=shift(x.energy_n)) for x in levels_p]
    return GridSource(bands, states.stars, levels_p), warnings


def _quasiparticles(
    run: Runner, stage: FineStates, sigma: SigmaSettings, span: range, used_n: Array
) -> tuple[list[SortedLevels], list[str]]:
    states = run.get(stage)
    attempts: Iterable[Corrections]
    if stage.grid == sigma.bands.grid:
        asked = (states.stars.irreducible_pi, span.start, span.stop, Elements.DIAGONAL)
        attempts = [LevelTable(sigma).corrections(run, *asked)]
    else:
        used = range(int(used_n[0]), int(used_n[-1]) + 1)
        attempts = map(run.get, GridCorrections.for_transitions(sigma, used, span).widening())

    def one(corrections: Corrections, p: int) -> tuple[SortedLevels, Array]:
        corrected, lost_n = corrections(states.bands.orbitals.low(p).window(span.start, span.stop))
        band_n = corrected.states.band_n
        levels = corrected_levels(states.bands, band_n, corrected.energy_n, p)
        return levels, lost_n[used_n - band_n[0]]

    for corrections in attempts:
        with run.team.stage("fine states"):
            found_p = run.team.map(partial(one, corrections), range(len(states.stars)))
        levels_p, lost_pn = zip(*found_p)
        lost_kn = np.array(lost_pn)[states.stars.star_k]
        if is_covered(lost_kn):
            break
    return list(levels_p), corrections.warnings(used_n, lost_kn, run.team.log)
