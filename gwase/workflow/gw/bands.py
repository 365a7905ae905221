"""The bands that χ and Σ are summed over, on the grid of GW."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array, Precision
from gwase.crystal.zone.kpoints import Grid, Stars
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.thinning import grid_range
from gwase.dft.filling import Gaussian
from gwase.electrons.bands import Bands
from gwase.electrons.held_states import HeldStates
from gwase.electrons.mean_fields.corrected_orbitals import CorrectedOrbitals
from gwase.electrons.occupations import (
    Edges,
    Occupations,
    closing_warnings,
    level_spacing,
    occupy,
    require_same_filling,
    resolved,
)
from gwase.electrons.one_point import Known
from gwase.electrons.orbitals import Orbitals
from gwase.electrons.windows import EDGES, Windows, can_be_thinned, deep_shells
from gwase.errors import GwaseError
from gwase.pairs.aliasing import tested_reach
from gwase.pairs.reach import NEGLIGIBLE, has_long_tails, product_reach
from gwase.parallel.team import Team
from gwase.storage.checkpoint import Piece
from gwase.storage.keys import NotInKey
from gwase.workflow.dft.mean_field import CorrectedStage, MeanFieldStage
from gwase.workflow.dft.points import Metallicity, PointStates
from gwase.workflow.stage import Holder, Kind, Origin, Runner, Specification, Stage, remembered

_COARSE = 0.75 / Hartree  # a metal that its grid smears by more gets a warning
_CLEAR_GAP = 0.1 / Hartree
ChosenBy = Annotated[Specification | None, NotInKey("It chose other fields, and may warn of that.")]
EarlyCheck = Annotated[
    Callable[[Team], None] | None, NotInKey("It refuses early what would be refused later.")
]


@dataclass(frozen=True, eq=False)
class SummedBands(Stage[Bands]):
    """The base of the stages that give the bands for the sums in χ and Σ.

    The bands of a corrected mean field are made from the same stage of its starting point.
    """

    holder = Holder.GW

    @abstractmethod
    def on(self, dft: MeanFieldStage) -> "SummedBands": ...


@dataclass(frozen=True, eq=False)
class GridBands(SummedBands):
    """The lowest `nbands` bands on the k-grid of GW, with their occupations.

    If `within` is set, they are cut from the stage with that larger number of bands.
    """

    folder_name = "states"
    dft: MeanFieldStage
    grid: Grid
    nbands: int
    spinors: int
    precision: Precision
    shortcuts: bool = False  # allowed; a metal takes none
    chosen_by: ChosenBy = None
    within: Annotated[int | None, NotInKey("The lowest of so many bands are the same.")] = None
    check_later_stages: EarlyCheck = None

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Metallicity, PointStates]

    @property
    def slot(self) -> Hashable:
        return super().slot, self.spinors, self.within is None

    @property
    def inputs(self) -> Sequence[Specification]:
        return [Metallicity(self.dft), *super().inputs]

    @property
    def sampling(self) -> Sampling:
        return self.dft.setup.sampling(self.grid)

    @property
    def where(self) -> str:
        """Words that name this sampling in a message."""
        switched = " without spin-orbit coupling" * (self.spinors != self.dft.setup.spinors)
        return f"on the {self.grid} grid{switched}"

    def compute(self, run: Runner) -> Bands:
        if self.within is not None:
            return run.get(self.largest).truncated(self.nbands)
        if self.check_later_stages is not None:
            self.check_later_stages(run.team)
        known = self.known_edges(run)
        stars = self.sampling.closed_stars
        windows = self.windows(run, self.sampling, stars)
        orbitals = self.solve(run, self, stars, windows)
        bands = self.checked(run, replace(Bands.filled(orbitals, known), windows=windows))
        if self.origin is Origin.MEAN_FIELD:
            self._describe(run, bands)
        return bands

    def _describe(self, run: Runner, bands: Bands) -> None:
        filling = bands.occupations.filling
        if isinstance(filling, Gaussian):
            run.team.log.info(
                f"  on this grid the metal is smeared by {filling.width * Hartree:.2f} eV"
            )
        cut = sum(len(energy_n) > self.nbands for energy_n in bands.energy_pn)
        if cut:
            run.team.log.info(
                f"  nbands cuts a multiplet at {cut} of them; its members enter with equal shares, "
                "which keeps the symmetry"
            )

    def warnings(self, run: Runner) -> list[str]:
        found = self.occupations(run)
        assumed = run.get(Metallicity(self.dft)).verdict
        warnings = closing_warnings(found.edges, found.filling, assumed, self.where)
        filling = found.filling
        ground = self.dft.setup.filling
        if filling.tail > ground.tail and isinstance(filling, Gaussian) and filling.width > _COARSE:
            warnings.append(
                f"The {self.grid} grid is coarse for this Fermi surface, so its levels are smeared "
                f"by {filling.width * Hartree:.1f} eV. Check the result on a finer one."
            )
        if isinstance(filling, Gaussian) and filling.is_magnetic:
            spacing = level_spacing(run.get(GridOccupations(self)).energy_pn, filling.fermi)
            if spacing > 2 * filling.width:
                warnings.append(
                    f"On the {self.grid} grid the levels of this magnetic metal lie "
                    f"{spacing * Hartree:.2f} eV apart, far more than their smearing. So Σ jumps "
                    "from grid to grid. Raise kpts, or the smearing."
                )
        return warnings

    @property
    def largest(self) -> "GridBands":
        """The stage that is solved for these bands: that with `within` bands, if it is set."""
        return replace(self, nbands=self.within or self.nbands, within=None)

    def known_edges(self, run: Runner) -> Edges:
        """Return the band edges that are known from other k-points.

        Those of spinor bands say nothing about scalar ones, unless the crystal is a metal.
        """
        survey = run.get(Metallicity(self.dft))
        return survey.edges if survey.metal or self.spinors == self.dft.setup.spinors else Edges()

    def takes_shortcuts(self, run: Runner) -> bool:
        return self.shortcuts and not run.get(Metallicity(self.dft)).metal

    def bottom(self, run: Runner) -> float:
        """Return the bottom of the empty bands, from which the windows of energy count."""
        if isinstance(self.dft, CorrectedStage):  # whose higher bands all move alike
            return self.start.bottom(run) + self.dft.field(run).correction.above
        return run.get(Metallicity(self.dft)).edges.bottom

    def on(self, dft: MeanFieldStage) -> "GridBands":
        """Return the stage of the same bands in another mean field."""
        return replace(self, dft=dft)

    @property
    def start(self) -> "GridBands":
        """The stage of the bands that these are corrected from, or else this stage itself."""
        return self.on(self.dft.start) if isinstance(self.dft, CorrectedStage) else self

    def window_states(
        self, run: Runner, stored_as: "SummedBands", stars: Stars, stop: int
    ) -> list[HeldStates]:
        """Return the states below `stop` at the irreducible points, held on all ranks."""
        use = type(stored_as).__name__
        return _window_states(run, self.dft, stop, stars.irreducible_pi, self.precision, use)

    def occupations(self, run: Runner) -> Occupations:
        return run.get(GridOccupations(self)).occupations

    def windows(self, run: Runner, sampling: Sampling, stars: Stars) -> Windows | None:
        """Return the windows of energy that thin out the k-points of the high bands, if any.

        `stars` are points of a grid of the size of the `sampling`.
        """
        if not (self.takes_shortcuts(run) and can_be_thinned(sampling)):
            return None
        windows = Windows.thinned(self.bottom(run), sampling, stars.irreducible_pi)
        return self.with_deep_shells(run, windows)

    def with_deep_shells(self, run: Runner, windows: Windows) -> Windows:
        """Tell the windows of the deep shells of the ground state, if shortcuts are taken."""
        dft = self.start.dft
        found = run.get(dft).ground_state
        if found is None or not self.takes_shortcuts(run):
            return windows
        count_l = deep_shells(found.energy_pn, dft.setup.filling.bands)
        # A shell goes to a window only if the grid is as fine as that window needs.
        served = [
            x for x, edge in zip(count_l, EDGES) if grid_range(self.sampling.ideal) >= edge.range
        ]
        count_l = tuple(min(x, max(served, default=0)) for x in count_l)
        return replace(
            windows, deep_l=tuple(x * self.spinors // dft.setup.spinors for x in count_l)
        )

    def solve(
        self, run: Runner, stored_as: "SummedBands", stars: Stars, windows: Windows | None
    ) -> Orbitals:
        """Solve for `nbands` bands at any points, or for as many as their windows need.

        The orbitals go into the folder of the stage `stored_as`.
        """
        if isinstance(self.dft, CorrectedStage):
            field = self.dft.field(run)
            plain = run.get(stored_as.on(self.dft.start)).orbitals
            stop = field.correction.window.stop
            lowest_p = self.start.window_states(run, stored_as, stars, stop)
            with run.team.stage("self-consistency"):
                return CorrectedOrbitals(plain, field, lowest_p)
        mean_field = run.get(self.dft).with_spinors(self.spinors)
        if self.nbands <= mean_field.filling.bands:
            raise GwaseError("nbands leaves no empty scalar band. Raise it: it counts all bands.")
        ceiling_p = np.full(len(stars), np.inf) if windows is None else windows.ceiling_p
        with_all = int(np.count_nonzero(np.isinf(ceiling_p)))
        parts = [f"{self.nbands} bands at {with_all}"] * (with_all > 0)
        parts += [f"the lower bands at {len(stars) - with_all}"] * (with_all < len(stars))
        off_grid = " off the grid" * (stored_as is not self)
        run.team.log.info(f"States: {' and '.join(parts)} k-points{off_grid}")
        with run.team.stage("states"):
            return Orbitals(
                mean_field,
                stars,
                self.nbands,
                self.precision.dtype,
                run.team,
                run.folder(stored_as),
                ceiling_p=ceiling_p,
                polish=not self._is_only_summed(run, stored_as),
                known=self.solved_points(run) if run.on_trial else None,
            )

    def _is_only_summed(self, run: Runner, stored_as: "SummedBands") -> bool:
        """Whether these are states between the points of the grid, on either side of a clear gap.

        Nothing then depends on how single precision mixes close levels.
        """
        is_between = stored_as.folder_name == "states-between"
        has_a_gap = run.get(Metallicity(self.dft)).edges.overlap < -_CLEAR_GAP
        return (
            is_between
            and has_a_gap
            and self.spinors == self.dft.setup.spinors
            and self.precision is not Precision.DOUBLE
        )

    def solved_points(self, run: Runner) -> Known:
        """Return the points with few bands that the runs of a search on this grid share."""
        return run.table(replace(self, nbands=0, within=None), "points")

    def checked(self, run: Runner, bands: Bands) -> Bands:
        """Refuse bands that are unfit for the sums, and set the reach of their pair densities."""
        require_same_filling(bands.occupations, run.get(Metallicity(self.dft)), self.where)
        bands.require_empty_bands()
        setup = self.dft.setup
        if self.start is not self:  # a box that changed would make an iteration jump
            start = run.get(self.start)
            return replace(bands, reach=start.reach, full_reach=start.full_reach)
        if self.takes_shortcuts(run) and has_long_tails(setup.crystal, setup.cutoff):
            with run.team.stage("states"):
                reach = tested_reach(bands, run.team)
                return replace(bands, reach=reach, full_reach=product_reach(bands, NEGLIGIBLE))
        return bands


class FilledGrid(NamedTuple):
    """The lowest levels at the irreducible points of a grid, and their occupations."""

    energy_pn: Array
    occupations: Occupations


@dataclass(frozen=True, eq=False)
class GridOccupations(Stage[FilledGrid]):
    """The levels of a grid and their filling. A resumed run finds them without its orbitals."""

    holder = Holder.GW
    folder_name = "occupations"

    bands: GridBands

    @property
    def slot(self) -> Hashable:
        return super().slot, self.bands.spinors

    def compute(self, run: Runner) -> FilledGrid:
        bands = self.bands

        def levels() -> Piece:
            return {"energy_pn": run.get(bands).orbitals.lowest_energies()[:, : bands.nbands]}

        energy_pn = run.folder(self).shared("levels", levels, run.team)["energy_pn"]
        ground = run.get(bands.dft).with_spinors(bands.spinors).filling
        weight_p = bands.sampling.closed_stars.weight_p
        found = occupy(energy_pn, weight_p, ground, bands.known_edges(run))
        return FilledGrid(energy_pn, resolved(found, energy_pn, weight_p))


@remembered(Holder.GW, slot=lambda *given: given[-1])
def _window_states(
    run: Runner, dft: MeanFieldStage, stop: int, point_pi: Array, precision: Precision, use: str
) -> list[HeldStates]:
    """The states below `stop` on all ranks, of which a calculator holds one set for each `use`."""
    lowest = PointStates(dft, stop, dft.setup.spinors)
    found_p = lowest.map(run, lambda x: x.astype(precision.dtype), point_pi)
    return [HeldStates(states, run.team.kept) for states in found_p]
