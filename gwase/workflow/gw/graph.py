"""The stages of GW for one set of resolved settings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.analysis.band_edges import ZoneEdges
from gwase.arrays import Precision
from gwase.coulomb.geometry import Average
from gwase.crystal.symmetry.operations import Magnetism
from gwase.electrons.cost import states_step
from gwase.electrons.windows import can_be_thinned
from gwase.errors import GwaseError
from gwase.inputs.basis import Basis, updated_bands
from gwase.pairs.reach import has_long_tails
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.screening.settings import STATIC, Frequencies, SignedFrequencies
from gwase.sigma.correlation.contour import imaginary_grid, real_points
from gwase.sigma.correlation.scheme import Scheme
from gwase.sigma.cost import NEAR_THE_GAP, Request, self_energy_step
from gwase.sigma.edge_shift import NO_SHIFT, EdgeShift
from gwase.sigma.self_consistency.updates import Consistency
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.gw.bands import GridBands
from gwase.workflow.gw.edges import quasiparticle_edges
from gwase.workflow.gw.screening import ScreeningStage
from gwase.workflow.gw.self_consistency import FixedPoint, SelfConsistency
from gwase.workflow.gw.self_energy import SigmaSettings, SpinOrbit, like_other_codes
from gwase.workflow.plan import require_memory
from gwase.workflow.stage import Runner, Specification

# In eV: a finer accuracy takes no shortcuts. Their few meV, which an extrapolation magnifies, would
# be much of any smaller error.
_ACCURACY_OF_SHORTCUTS = 0.03
# Shortcuts need as many empty bands as there are plane waves below this energy, in Hartree. A sum
# that ends lower is rough in k: with 6 empty bands they would move the gap of Si by 66 meV.
_FEWEST_EMPTY = 1.1
# The work for the states, χ and Σ in units of one shot, for a usual number of iterations.
_REPEATS = {
    Consistency.NONE: (1, 1, 1),
    Consistency.EVGW0: (1.5, 1, 2),
    Consistency.EVGW: (1.5, 4, 4),
    Consistency.QSGW: (1.5, 5, 10),
}


@dataclass(frozen=True, eq=False)
class GWGraph:
    """Builds the stages of GW from a mean field, the keywords and a basis.

    `chosen_by` is the search that chose the basis, and `shift` takes the levels to the limit that
    it has found. The `nested_bases` grow on one grid, and share the work of the largest.
    """

    dft: MeanFieldStage
    parameters: Mapping[str, Any]
    basis: Basis
    chosen_by: Specification | None = None
    nested_bases: tuple[Basis, ...] = ()
    within: int | None = None  # the number of bands that these are cut from, if that is larger
    shift: EdgeShift = NO_SHIFT
    limit: Specification | None = None  # the stage that found the shift, and may warn of its error

    def __post_init__(self) -> None:
        setup = self.dft.setup
        if self.spin_orbit is not SpinOrbit.FULL and (setup.spinors == 1 or setup.system is None):
            raise GwaseError(
                f"spin_orbit={self.spin_orbit.value!r} needs a mean field with soc=True and its "
                "potentials."
            )
        if self.spin_orbit is not SpinOrbit.FULL and setup.magnetism is not Magnetism.NONE:
            raise GwaseError('A magnet needs spin_orbit="full". Leave that keyword out.')
        if self.consistency is not Consistency.NONE and setup.system is None:
            raise GwaseError(
                "self_consistency needs states at any k-point, which BerkeleyGW's files do not "
                "give. Start from DFT or DFT.from_espresso."
            )
        if self.consistency is not Consistency.NONE and self.spin_orbit is not SpinOrbit.FULL:
            raise GwaseError('self_consistency needs spin_orbit="full". Leave that keyword out.')

    @property
    def consistency(self) -> Consistency:
        return Consistency(self.parameters.get("self_consistency", "none"))

    @property
    def spin_orbit(self) -> SpinOrbit:
        return SpinOrbit(self.parameters["spin_orbit"])

    @property
    def precision(self) -> Precision:
        return Precision(self.parameters["precision"])

    @property
    def scheme(self) -> Scheme:
        return Scheme(self.parameters["frequency"] or Scheme.GODBY_NEEDS)

    @property
    def all_electron(self) -> bool:
        """Whether Σ has the on-site term, which needs potentials that BerkeleyGW's files lack."""
        return self.parameters["all_electron"] and self.dft.setup.system is not None

    @property
    def like_other_codes(self) -> bool:
        """Whether the sums are to be those of other codes, with nothing searched or refined."""
        direction = self.parameters["q0_direction"]
        return like_other_codes(
            self.dft.setup, Average(self.parameters["coulomb_average"]), direction
        )

    @property
    def plain_sums(self) -> bool:
        """Whether χ and Σ are sums over the grid and nothing more.

        Every metal has such sums, but only an odd number of electrons shows it this early.
        """
        return self.like_other_codes or self.dft.setup.filling.has_odd_count

    @property
    def takes_shortcuts(self) -> bool:
        """Whether the shortcuts for high bands are allowed, and any of them applies."""
        setup = self.dft.setup
        sampling = setup.sampling(self.basis.grid)
        if self.plain_sums or not self.parameters["shortcuts"]:
            return False
        if (self.parameters["accuracy"] or np.inf) < _ACCURACY_OF_SHORTCUTS:
            return False
        fewest = setup.filling.bands + setup.spinors * setup.crystal.sphere_size(_FEWEST_EMPTY)
        if self.parameters["accuracy"] is None and self.basis.nbands < fewest:
            return False
        return has_long_tails(setup.crystal, setup.cutoff) or can_be_thinned(sampling)

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords with the values that were chosen, for people."""
        channels = self.dft.setup.channels
        fixed_point = self.fixed_point
        updated = {"updated_bands": fixed_point.recipe.stop // channels} if fixed_point else {}
        chosen = self.basis.as_keywords(channels) | {"frequency": self.scheme.value}
        return {**self.parameters, "all_electron": self.all_electron, **chosen, **updated}

    @cached_property
    def fixed_point(self) -> FixedPoint | None:
        """The stage of the self-consistent quasiparticles, or None for one-shot GW."""
        if self.consistency is Consistency.NONE:
            return None
        parameters = self.parameters
        stop = updated_bands(parameters["updated_bands"], self.dft.setup, self.basis.nbands)
        tolerance = min(parameters["tolerance"], (parameters["accuracy"] or np.inf) / 4)
        recipe = SelfConsistency(self.one_shot, self.consistency, stop)
        return FixedPoint(
            self.dft.setup, self.dft, recipe, tolerance / Hartree, parameters["maxiter"]
        )

    @property
    def field(self) -> MeanFieldStage:
        """The mean field whose eigenstates make up the final Green's function."""
        return self.fixed_point or self.dft

    @cached_property
    def sigma(self) -> SigmaSettings:
        """The settings of the final Σ: that on the fixed point, or else the one-shot one."""
        return self.fixed_point.sigma if self.fixed_point else self.one_shot

    def edges(self, run: Runner) -> ZoneEdges:
        """The band edges of the quasiparticles over the whole zone, at the limit of any search."""
        return quasiparticle_edges(run, self.sigma, self.fixed_point).shifted(self.shift)

    @property
    def screening(self) -> ScreeningStage:
        return self.sigma.screening

    def _first_screening(self) -> ScreeningStage:
        spinors = self.dft.setup.spinors if self.spin_orbit is SpinOrbit.FULL else 1
        direction = self.parameters["q0_direction"]
        return ScreeningStage(
            bands=self._bands(spinors),
            cutoff=self.basis.cutoff,
            frequencies=self._frequencies(),
            direction=direction and tuple(direction),
            refined=not self.plain_sums,
            nested_bases=tuple(
                (self._count(basis, spinors), basis.cutoff) for basis in self.nested_bases
            ),
        )

    @cached_property
    def one_shot(self) -> SigmaSettings:
        """The settings of the G₀W₀ self-energy on the starting mean field."""
        return SigmaSettings(
            screening=self._first_screening(),
            scheme=self.scheme,
            static_remainder=self.parameters["static_remainder"],
            average=Average(self.parameters["coulomb_average"]),
            spin_orbit=self.spin_orbit,
            own_bands=self._bands(2) if self.spin_orbit is SpinOrbit.SCALAR_SCREENING else None,
            all_electron=self.all_electron,
        )

    def steps(self, team: Team, request: Request = NEAR_THE_GAP) -> list[Step]:
        """Return the costs of the states, the screening and the self-energy."""
        sizes = self.dft.setup.sizes
        screening = self.one_shot.screening
        sums = screening.sums
        item = self.precision.itemsize
        if self.fixed_point is not None:
            request = Request(None, np.arange(self.fixed_point.recipe.stop))
        steps = [
            states_step(sizes, sums, item, team),
            screening.step(team),
            self_energy_step(sizes, sums, screening.settings, request, item, team),
        ]
        return [replace(x, work=n * x.work) for x, n in zip(steps, _REPEATS[self.consistency])]

    def require_memory(self, team: Team) -> None:
        require_memory(self.steps(team), team)

    def _count(self, basis: Basis, spinors: int) -> int:
        return basis.nbands * spinors // self.dft.setup.spinors

    def _bands(self, spinors: int) -> GridBands:
        count = self._count(self.basis, spinors)
        largest = (self.within or 0) * spinors // self.dft.setup.spinors
        return GridBands(
            dft=self.dft,
            grid=self.basis.grid,
            nbands=count,
            spinors=spinors,
            precision=self.precision,
            shortcuts=self.takes_shortcuts,
            chosen_by=self.limit or self.chosen_by,
            within=largest if largest > count else None,
            check_later_stages=self.require_memory,
        )

    def _frequencies(self) -> Frequencies:
        parameters = self.parameters
        scheme = self.scheme
        if scheme is Scheme.GODBY_NEEDS:
            return Frequencies(imaginary=(parameters["pole_frequency"] / Hartree,))
        if scheme is not Scheme.CONTOUR_DEFORMATION:
            return STATIC
        step = parameters["frequency_step"] / Hartree
        signed = self.dft.setup.magnetism is Magnetism.NONCOLLINEAR
        return (SignedFrequencies if signed else Frequencies)(
            imaginary=imaginary_grid(parameters["imaginary_frequencies"]),
            step=step,
            reals=real_points(0.0, step),
            threshold=parameters["subspace_threshold"],
            rank=parameters["subspace_size"],
        )
