"""The settings that specify Σ, and the specification under which its partial sums are stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.coulomb.geometry import Average
from gwase.crystal.multiplets import UNSPLIT, Splitting
from gwase.crystal.states import States
from gwase.crystal.symmetry.space_group import noise
from gwase.crystal.zone.interleaving import interleaved, interleaving_of
from gwase.electrons.bands import Bands
from gwase.electrons.occupations import Occupations
from gwase.errors import GwaseError
from gwase.inputs.setup import Setup
from gwase.pseudo.semicore import split_shell_warning
from gwase.screening.w.interaction import ScreenedInteraction
from gwase.sigma.correlation.contour import real_points
from gwase.sigma.correlation.q_sum import Correlation
from gwase.sigma.correlation.scheme import Scheme
from gwase.sigma.dyson import Solution
from gwase.sigma.exchange import BareExchange
from gwase.sigma.integration import GridIntegration
from gwase.sigma.levels import EXCHANGE, INTEGRATION, MINUS_VXC, ON_SITE
from gwase.sigma.on_site import OnSite
from gwase.sigma.self_energy import MinusVxc, SelfEnergy, StaticTerm
from gwase.sigma.solver import QuasiparticleSolver
from gwase.sigma.wedge import inner_points
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.dft.points import Metallicity, PointStates
from gwase.workflow.gw.bands import GridBands
from gwase.workflow.gw.between import FilledBetween, LowestWindow, OffGridBands
from gwase.workflow.gw.screening import ScreeningStage
from gwase.workflow.stage import Holder, Kind, Origin, Runner, Specification, remembered

_EDGE_OVERLAP = 0.02  # how far the band edges of a gapless crystal may lie from the Fermi level
_FERMI_SPREAD = 1 / Hartree  # how far a metal's may move between the grid and its shifted copies


class SpinOrbit(StrEnum):
    """Where spin-orbit coupling enters."""

    FULL = "full"
    SCALAR_SCREENING = "scalar-screening"  # in Σ, but not in χ
    PERTURBATIVE = "perturbative"  # after a scalar GW calculation


def like_other_codes(setup: Setup, average: Average, direction: Sequence[float] | None) -> bool:
    """Return whether the sums are plain ones, as in other codes.

    Nothing is then searched or refined unasked. That holds for states from BerkeleyGW's files too,
    which come without a Hamiltonian that could give more.
    """
    return average is Average.HEAD or direction is not None or setup.system is None


@dataclass(frozen=True, eq=False)
class SigmaSettings(Specification):
    """All that specifies a self-energy, from which `solver` builds it.

    `screening` has the shortest grid of real frequencies, which `solver` extends as needed.
    `own_bands` are set if the bands of χ do not serve Σ.
    """

    screening: ScreeningStage
    scheme: Scheme
    static_remainder: bool
    average: Average
    spin_orbit: SpinOrbit
    own_bands: GridBands | None = None
    all_electron: bool = False  # whether it has the on-site term

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [CorrelationSums, OffGridBands, FilledBetween, PointStates]

    @property
    def bands(self) -> GridBands:
        """The stage of the bands that Σ is summed over."""
        return self.own_bands or self.screening.bands

    @property
    def dft(self) -> MeanFieldStage:
        return self.bands.dft

    @property
    def setup(self) -> Setup:
        return self.dft.setup

    @property
    def nbands(self) -> int:
        """The number of bands of the mean field that lie within the sum."""
        return self.bands.nbands * self.setup.spinors // self.bands.spinors

    @property
    def like_other_codes(self) -> bool:
        return like_other_codes(self.setup, self.average, self.screening.direction)

    @property
    def splitting(self) -> Splitting:
        """How far noise in the structure splits multiplets, which an interpolation takes whole."""
        distortion = noise(self.setup.crystal)
        if not distortion or self.origin is not Origin.MEAN_FIELD:
            return UNSPLIT
        return Splitting.by(distortion, self.setup.spinors)

    @property
    def remainder(self) -> float:
        """The share of the static Coulomb hole of the missing bands that is added."""
        return 1.0 if self.scheme is Scheme.COHSEX else 0.5 * self.static_remainder

    def warnings(self, run: Runner) -> list[str]:
        system = self.setup.system
        potentials = system.potentials.values() if system else ()
        found = (split_shell_warning(x, self.all_electron) for x in potentials)
        return [warning for warning in found if warning]

    def is_refined(self, run: Runner) -> bool:
        """Return whether Σ gets more than the plain sum over the grid. A metal never does."""
        return self.screening.refined and not run.get(Metallicity(self.dft)).metal

    def average_of_sums(self, run: Runner) -> Average:
        """Return how the Coulomb interaction is averaged over the cells in the sums over q.

        A refined Σ of a bulk crystal integrates the singularity itself, after which plain values
        converge best.
        """
        bulk = self.setup.crystal.layer is None
        return Average.HEAD if bulk and self.is_refined(run) else self.average

    def interaction(self, run: Runner) -> ScreenedInteraction:
        """Return the screened interaction, for uses that need only its static part."""
        return ScreenedInteraction.of(self.screening.static(run), self.average_of_sums(run))

    def on_site(self, run: Runner) -> OnSite | None:
        return _on_site(run, self.bands) if self.all_electron else None

    def solver(self, run: Runner, energy_x: Array, margin: float) -> QuasiparticleSolver:
        """Return a quasiparticle solver whose Σ holds at energies up to `margin` from these."""
        reals = 0
        if self.scheme is Scheme.CONTOUR_DEFORMATION:
            reach = self.distance_from_poles(run, energy_x) + margin
            reals = real_points(reach, self.screening.settings.frequencies.step)
        on_site = self.on_site(run)
        sums = CorrelationSums(replace(self, all_electron=False), reals)
        run = run.within(sums)

        def inner_bands(k: Array | None) -> Bands:
            if k is None:
                return run.get(self.bands)
            points = inner_points(k, self.bands.sampling.transfers)
            shift = tuple((k * self.bands.grid.size % 1).tolist())
            return run.get(OffGridBands(self.bands, points, shift))

        correlation = _correlation(run, sums)
        team = run.team
        interaction = correlation.interaction
        terms: dict[str, StaticTerm | None] = {
            MINUS_VXC: MinusVxc(correlation.mean_field, team),
            EXCHANGE: BareExchange(interaction.bare, team, run.folder(sums)),
            INTEGRATION: self._refinement(run, interaction),
            ON_SITE: on_site.term(team) if on_site else None,
        }
        present = {name: term for name, term in terms.items() if term is not None}
        sigma = SelfEnergy(present, correlation, inner_bands, run.folder(sums))
        further = partial(self.solver, run, margin=Solution.ITERATED.reach)
        return QuasiparticleSolver(sigma, None if self.like_other_codes else further)

    def distance_from_poles(self, run: Runner, energy_x: Array) -> float:
        """The largest real frequency of W that a pole of the Green's function calls for."""
        if run.get(Metallicity(self.dft)).metal:
            filling = self.bands.occupations(run).filling
            spread = filling.tail + _FERMI_SPREAD
        else:
            filling = run.get(self.dft).occupations.filling
            spread = _EDGE_OVERLAP
        return float(abs(energy_x - filling.fermi).max()) + spread

    def outer_states(
        self,
        run: Runner,
        point_ki: Array,
        start: int,
        stop: int,
        spinors: int | None = None,
        splitting: Splitting = UNSPLIT,
    ) -> list[States]:
        """Return the states that Σ is taken between, at each point.

        They are the bands start to stop - 1, widened to whole multiplets.
        """
        bands = self.bands
        spinors = spinors or self.setup.spinors
        if stop > bands.nbands * spinors // bands.spinors:
            raise GwaseError(
                f"Band {stop - 1} is asked for, but the sums end at nbands = {self.nbands}. "
                "Raise nbands."
            )
        count = min(stop + splitting.bands, bands.nbands * spinors // bands.spinors)
        on_grid_k = (bands.sampling.closed_stars.find(point_ki) >= 0) & (spinors == bands.spinors)
        held_k = np.array(
            [on and run.get(bands).orbitals.covers(k, count) for k, on in zip(point_ki, on_grid_k)]
        )
        elsewhere = PointStates(self.dft, int(count), spinors)
        solved = iter(
            elsewhere.map(run, lambda x: x.astype(bands.precision.dtype), point_ki[~held_k])
        )
        return [
            (run.get(bands).orbitals.unfolded(k) if held else next(solved)).window(
                start, stop, splitting
            )
            for k, held in zip(point_ki, held_k)
        ]

    def require_matrices(self, what: str) -> None:
        """Refuse a result, named by `what`, that needs matrices of Σ which these settings lack."""
        if self.spin_orbit is SpinOrbit.PERTURBATIVE:
            raise GwaseError(
                f'{what} needs Σ between spinor states. Use spin_orbit="full" or '
                '"scalar-screening".'
            )
        self.setup.require_potential(what)

    def _refinement(self, run: Runner, interaction: ScreenedInteraction) -> GridIntegration | None:
        is_layer = interaction.mean_head is not None
        if not (is_layer or self.is_refined(run)):
            return None
        copies = None if is_layer else interleaving_of(self.bands.sampling)
        between = partial(self._filled_between, run)
        return GridIntegration(
            interaction, copies, between, self.setup.system is not None, run.team
        )

    def _filled_between(self, run: Runner, k: Array | None) -> Bands:
        """Return the filled bands at k - q, for the q between those of the grid.

        A k of None stands for all points of the grid.
        """
        bands = self.bands
        copies = interleaved(bands.sampling)
        if k is not None:
            return run.get(FilledBetween.at(bands, inner_points(k, copies.transfers)))
        if bands.spinors == self.screening.bands.spinors and not any(bands.grid.shift):
            return run.get(LowestWindow(bands))
        return run.get(FilledBetween.at(bands, copies.around(bands.sampling.closed_stars.point_ki)))


@dataclass(frozen=True, eq=False)
class CorrelationSums(Specification):
    """The key of the sums for Σ_c, with so many real frequencies in W.

    Its pieces are the sums of single q-points. Its folder holds those of Σ_x too, so a correction
    of either needs a new revision here.
    """

    holder = Holder.GW
    folder_name = "sigma"
    sigma: SigmaSettings
    reals: int


def assumed_occupations(run: Runner, sigma: SigmaSettings) -> Occupations:
    """Return the occupations of the mean field's own bands, which Σ has warned of already."""
    if sigma.bands.spinors == sigma.setup.spinors:
        return sigma.bands.occupations(run)
    return run.get(Metallicity(sigma.dft))


@remembered(Holder.GW)
def _correlation(run: Runner, sums: CorrelationSums) -> Correlation:
    sigma = sums.sigma
    frequencies = sigma.screening.settings.frequencies._replace(reals=sums.reals)
    screening = run.get(replace(sigma.screening, frequencies=frequencies))
    mean_field = run.get(sigma.dft).with_spinors(sigma.bands.spinors)
    interaction = ScreenedInteraction.of(screening, sigma.average_of_sums(run))
    return Correlation(
        mean_field, interaction, sigma.scheme, sigma.remainder, run.team, sigma.like_other_codes
    )


@remembered(Holder.GW)
def _on_site(run: Runner, stage: GridBands) -> OnSite:
    system = stage.dft.setup.system
    assert system is not None
    bands = run.get(stage)
    with run.team.stage("self-energy"):
        return OnSite.of(system, bands, run.team)
