"""The stage that gives ε⁻¹ on the grid of GW."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import LARGEST_MULTIPLET
from gwase.crystal.symmetry.tensors import symmetrized_tensor
from gwase.crystal.zone.interleaving import interleaving_of
from gwase.crystal.zone.thinning import grid_range
from gwase.electrons.bands import Bands
from gwase.electrons.cost import BandSums
from gwase.electrons.occupations import Occupations, has_small_gap
from gwase.electrons.one_point import low_empty_bands
from gwase.errors import GwaseError
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.screening.chi0.cell_mean import SMALLEST_TRANSITION
from gwase.screening.chi0.integrated_head import integrate_head, is_smooth, plain_head
from gwase.screening.chi0.sources import Sources
from gwase.screening.cost import screening_step
from gwase.screening.dyson import DysonEquation, RandomPhase
from gwase.screening.matrices import Screening
from gwase.screening.nested import NestedBasis, screen_nested
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.settings import STATIC, Frequencies, ScreeningSettings
from gwase.screening.sums import screen, takes_one_pass
from gwase.storage.keys import NotInKey, Rounded
from gwase.tabulation import point_text
from gwase.workflow.dft.carriers import DensityCarriers, carriers_of
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.gw.bands import GridBands, GridOccupations
from gwase.workflow.gw.between import LowestWindow
from gwase.workflow.plan import require_memory
from gwase.workflow.stage import Holder, Kind, Runner, Stage, remembered


@dataclass(frozen=True, eq=False)
class ScreeningStage(Stage[Screening]):
    """The inverse dielectric matrix ε⁻¹(q, ω) in the RPA, on the grid of GW.

    `direction` is the one along which q → 0, if the user has set it. Without `frequencies` the
    stage stands for the static part of any screening, as it does in the keys of the BSE.
    """

    holder = Holder.GW
    folder_name = "screening"
    bands: GridBands
    cutoff: Annotated[float, Rounded(9)]
    frequencies: Annotated[Frequencies | None, Rounded(9)]
    direction: tuple[float, ...] | None
    refined: bool = False  # whether χ gets more than the plain sum over the grid; not in a metal
    nested_bases: Annotated[
        tuple[tuple[int, float], ...],
        NotInKey("These (nbands, cutoff) are computed along with it, which gives each the same."),
    ] = ()

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [GridOccupations, LowestWindow, DensityCarriers]

    @property
    def settings(self) -> ScreeningSettings:
        return ScreeningSettings(self.cutoff, self.frequencies or STATIC, self.direction)

    @property
    def static_part(self) -> "ScreeningStage":
        return replace(self, frequencies=None)

    @property
    def sums(self) -> BandSums:
        """The sizes of the sums over bands, as the cost models see them."""
        bands = self.bands
        sizes = bands.dft.setup.sizes
        count = bands.nbands * sizes.spinors // bands.spinors
        copies = interleaving_of(bands.sampling) if self.refined else None
        return BandSums.of(sizes, bands.sampling, count, bands.shortcuts, copies)

    def step(self, team: Team) -> Step:
        sizes = self.bands.dft.setup.sizes
        return screening_step(sizes, self.sums, self.settings, self.bands.precision.itemsize, team)

    def compute(self, run: Runner) -> Screening:
        screening = Screening(self.bands.sampling, self.settings, run.team)
        if self._shares_its_sums(run):
            position = self.nested_bases.index((self.bands.nbands, self.cutoff))
            return _nested_screenings(
                run, tuple(self._in_the_basis(*x) for x in self.nested_bases)
            )[position]
        with run.team.stage("screening"):
            missing = screening.restore(run.folder(self))
            if missing:
                screen(screening, missing, *self.ingredients(run), run.team, run.folder(self))
        return screening

    def warnings(self, run: Runner) -> list[str]:
        bands = self.bands
        filled = bands.occupations(run).filled
        if self.refined or filled is None:
            return []
        if bands.dft.setup.crystal.layer is not None:
            return [
                f"χ of this layer is a plain sum over the {bands.grid} grid, which can leave "
                "tenths of an eV in the gap. Compare a finer grid. The default coulomb_average "
                "mends that, without q0_direction and with states from a Hamiltonian."
            ]
        small_p = self._has_a_small_gap(run)
        if not small_p.any():
            return []
        k = point_text(bands.sampling.closed_stars.irreducible_pi[small_p.argmax()])
        return [
            f"The gap at k = {k} is small for the {bands.grid} grid, so its plain sum makes ε∞ far "
            "too large. The default coulomb_average mends that, without q0_direction and with "
            "states from a Hamiltonian."
        ]

    def _has_a_small_gap(self, run: Runner) -> Array:
        """Return for each irreducible point whether its gap is small for the step of the grid."""
        filled = self.bands.occupations(run).filled
        energy_pn = run.get(GridOccupations(self.bands)).energy_pn
        if filled is None:
            return np.zeros(len(energy_pn), bool)
        return has_small_gap(energy_pn, filled, self.bands.sampling.spacing)

    def static(self, run: Runner) -> Screening:
        """Return a held screening with this static part, or else the cheapest useful one."""
        held = run.held(self)
        if held is not None and held.static_part.same_as(self.static_part):
            return run.get(held)
        return run.get(
            replace(self, frequencies=STATIC) if self.settings.frequencies.reals else self
        )

    def macroscopic_tensor(self, run: Runner) -> Array:
        """Return the static macroscopic ε, with the crystal's symmetry on any grid."""
        setup = self.bands.dft.setup
        setup.require_velocity(np.eye(3), "Start from DFT.from_espresso")
        if setup.system is None and self._has_a_small_gap(run).any():
            raise GwaseError(
                f"A gap is small for the {self.bands.grid} grid, so its plain sum would make ε∞ "
                "far too large, and BerkeleyGW's files allow no other. Start from "
                "DFT.from_espresso."
            )
        tensor_cc = self.static(run).long_wave().tensor_wcc[0].real
        run.warnings(self)  # an array has no place for them, so they go to the log alone
        return symmetrized_tensor(tensor_cc, setup.point_group)

    def local_field_factor(self, run: Runner) -> Array:
        """The static susceptibility with local fields, over that without them."""
        long_wave = self.static(run).long_wave()
        rotation_gcc = self.bands.dft.setup.point_group
        with_cc = symmetrized_tensor(long_wave.tensor_wcc[0].real, rotation_gcc) - np.eye(3)
        without_cc = symmetrized_tensor(long_wave.response_GG[:3, :3].real, rotation_gcc)
        return with_cc @ np.linalg.pinv(without_cc)

    def ingredients(self, run: Runner) -> tuple[Sources, DysonEquation]:
        """Return the bands that χ is summed over, and the Dyson equation that turns χ into ε⁻¹."""
        setup = self.bands.dft.setup
        sampling = self.bands.sampling
        require_memory([self.step(run.team)], run.team)
        direction_jc = setup.crystal.span_xc
        if self.direction is not None:
            direction_jc = np.array([self.direction]) @ setup.crystal.reciprocal
        setup.require_velocity(direction_jc, "Set q0_direction along its shift")
        if setup.crystal.layer is not None:
            _require_gap(run.get(Metallicity(self.bands.dft)))
            _require_gap(self.bands.occupations(run))
        bands = run.get(self.bands)
        carriers = carriers_of(run, self.bands.dft, bands, sampling)
        size = len(setup.crystal.sphere(np.zeros(3), self.cutoff))
        run.team.log.info(
            f"Screening: {len(sampling.transfers)} q-points of {sampling.grid.transfers}, "
            f"{size} G-vectors"
        )
        sources = Sources(bands)
        if self.refined and carriers is None:
            sources = self._refined_sources(run, bands)
        limit = OpticalLimit(sampling, self.direction, carriers, sources.head)
        return sources, DysonEquation(RandomPhase(), limit, self.settings.frequencies, bands.dtype)

    def _refined_sources(self, run: Runner, bands: Bands) -> Sources:
        sampling = self.bands.sampling
        copies = interleaving_of(sampling)
        plain = False
        if sampling.crystal.layer is not None:
            finer = copies.range / grid_range(sampling) if copies else 1.0
            # The start decides, since an iteration that changed its rule would never end.
            plain = is_smooth(run.get(self.bands.start), sampling, finer, run.team)
        refinement = (plain_head if plain else integrate_head)(bands, sampling, run.team)
        if copies is None:
            return Sources(bands, refinement)
        between = run.get(LowestWindow(self.bands))
        return Sources(bands, refinement, between, plain)

    def _shares_its_sums(self, run: Runner) -> bool:
        """Whether χ is summed for all the nested bases together.

        That must take one pass, and all must hold the low bands that the refinement of χ is made
        of, which would otherwise differ from basis to basis.
        """
        if not self.nested_bases:
            return False
        largest = self._in_the_basis(*self.nested_bases[-1])
        if not takes_one_pass(
            largest.settings, self.bands.dft.setup.crystal, self.bands.precision.dtype, run.team
        ):
            return False
        bands = self.bands
        setup = bands.dft.setup
        filled = setup.filling.bands * bands.spinors // setup.spinors
        low = filled + low_empty_bands(setup.crystal, bands.spinors)
        return not self.refined or self.nested_bases[0][0] >= low + LARGEST_MULTIPLET

    def _in_the_basis(self, nbands: int, cutoff: float) -> "ScreeningStage":
        bands = replace(self.bands, nbands=nbands, within=None)
        return replace(self, bands=bands, cutoff=cutoff, nested_bases=())


@remembered(Holder.GW)
def _nested_screenings(run: Runner, stages: tuple[ScreeningStage, ...]) -> list[Screening]:
    """Return the screenings of growing bases on one grid, from the sum for χ of the largest."""
    bases = [
        NestedBasis(
            x.bands.nbands, Screening(x.bands.sampling, x.settings, run.team), run.folder(x)
        )
        for x in stages
    ]
    with run.team.stage("screening"):
        missing = sorted({q for basis in bases for q in basis.screening.restore(basis.checkpoint)})
        if missing:
            screen_nested(bases, missing, *stages[-1].ingredients(run), run.team)
    return [basis.screening for basis in bases]


def _require_gap(occupations: Occupations) -> None:
    """Refuse a layer without a gap, whose static polarizability diverges."""
    if occupations.metal or -occupations.edges.overlap < SMALLEST_TRANSITION:
        kind = "metallic" if occupations.metal else "gapless, or has a gap below 10 meV"
        raise GwaseError(
            f"This layer is {kind}. The screening of gapless and metallic layers, like graphene, "
            "is not supported, so only its mean field can be computed."
        )
