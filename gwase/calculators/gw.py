"""The calculator of GW."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from ase.dft.kpoints import BandPath
from ase.units import Bohr, Hartree
from numpy.typing import ArrayLike

from gwase.analysis.path import PathBands
from gwase.arrays import Array
from gwase.calculators import gw_results
from gwase.calculators.annotations import AnyStructure, BandNumbers, Energy, FilePath, KGrid
from gwase.calculators.band_paths import checked_path, mid_gap_along, path_fields
from gwase.calculators.base import Chained, computes, sets_keywords
from gwase.calculators.dft import DFT
from gwase.calculators.levels import WithLevels
from gwase.calculators.links.gw import GWLink
from gwase.errors import GwaseError
from gwase.inputs import keywords
from gwase.results import (
    BandStructure,
    Convergence,
    History,
    Quasiparticles,
    SelfEnergyMatrix,
    SpectralFunction,
)
from gwase.results.gaps import Gap, holds_the_gap
from gwase.results.history import history_of
from gwase.sigma.correlation.scheme import Scheme
from gwase.sigma.dyson import Solution
from gwase.sigma.wedge import Elements
from gwase.workflow.band_structure import quasiparticle_bands
from gwase.workflow.gw.edges import needed_elements
from gwase.workflow.gw.listed import ListedQuasiparticles
from gwase.workflow.gw.one_point import OnePoint, sigma_matrices, sigma_of_energy
from gwase.workflow.plan import Outputs, Plan
from gwase.workflow.stage import Doubts, Specification


class GW(WithLevels):
    """Quasiparticle energies from GW, in one shot or self-consistently.

    Nothing runs until a result is asked for. An energy may be given with a unit, like "30 Ry". The
    last four keywords belong to the whole chain, and stay as they are unless they are given.

    Args:
        dft: a DFT calculator, or a structure for a default one
        kpts: grid of χ and Σ; by default what the search chooses, and without one that of the
            density
        ecut_screening: cutoff of the dielectric matrix in eV; by default what the search chooses,
            and without one 110, or ecut if that is lower
        nbands: occupied and empty bands in χ and Σ; by default what the search chooses, and without
            one half as many empty ones per spin as ecut_screening holds plane waves
        accuracy: a search chooses the open ones of the three above to converge the gaps to this, in
            eV; by default 0.1, and no search if ecut_screening or nbands is given, or with
            coulomb_average="head"
        time_limit: seconds after which the search for that accuracy stops; by default no limit
        frequency: hybertsen-louie, godby-needs, contour-deformation or cohsex; by default
            contour-deformation in a search, and else godby-needs
        static_remainder: add half the static Coulomb hole of the bands beyond nbands
        coulomb_average: all: integrate over the cells of the grid; head: the plain sums of other
            codes
        q0_direction: direction of q → 0 in reciprocal-lattice coordinates, with plain sums; by
            default the mean over all directions
        spin_orbit: full, or the cheaper scalar-screening or perturbative
        precision: single or double, for pair densities and their sums
        pole_frequency: Godby-Needs: the imaginary frequency in eV
        imaginary_frequencies: contour deformation: points on the imaginary axis
        frequency_step: contour deformation: step and broadening on the real axis in eV
        subspace_threshold: contour deformation: smallest static eigenvalue of ε - 1 to keep
        subspace_size: contour deformation: how many eigenvectors to keep; by default those above
            subspace_threshold
        all_electron: add the on-site term that makes Σ - V_xc that of all electrons; false to
            compare with other plane-wave codes
        shortcuts: sum high bands on fewer k-points, which moves gaps by a few meV
        self_consistency: none; or update the energies in G (evgw0), in W too (evgw), or the
            orbitals too (qsgw)
        updated_bands: self-consistency: the bands below this number are updated; by default 12
            empty ones per spin, or 6 per atom, and more if the accuracy of qsgw needs it
        tolerance: self-consistency: stop when no level within 2 eV of the gap moves by more, in eV
        maxiter: self-consistency: the most iterations
        directory: where stages are stored; by default nothing is stored
        memory: budget of each rank in GB; by default 80% of its share of the machine
        threads: threads of each rank; by default its share of the cores
        quiet: show warnings only
    """

    _role = "gw"
    _keywords = keywords.GW
    default_parameters = keywords.defaults(keywords.GW)
    link: GWLink

    @sets_keywords
    def __init__(
        self,
        dft: DFT | AnyStructure | None = None,
        *,
        kpts: KGrid | None = None,
        ecut_screening: Energy | None = None,
        nbands: int | None = None,
        accuracy: Energy | None = None,
        time_limit: float | None = None,
        frequency: Literal["hybertsen-louie", "godby-needs", "contour-deformation", "cohsex"]
        | None = None,
        static_remainder: bool = True,
        coulomb_average: Literal["all", "head"] = "all",
        q0_direction: Sequence[float] | None = None,
        spin_orbit: Literal["full", "scalar-screening", "perturbative"] = "full",
        precision: Literal["single", "double"] = "single",
        pole_frequency: Energy = 27.2114,
        imaginary_frequencies: int = 12,
        frequency_step: Energy = 0.25,
        subspace_threshold: float = 0.005,
        subspace_size: int | None = None,
        all_electron: bool = True,
        shortcuts: bool = True,
        self_consistency: Literal["none", "evgw0", "evgw", "qsgw"] = "none",
        updated_bands: int | None = None,
        tolerance: Energy = 0.01,
        maxiter: int = 25,
        directory: FilePath | None = None,
        memory: float | str | None = None,
        threads: int | None = None,
        quiet: bool = False,
    ) -> None:
        super().__init__()
        self._dft = dft if isinstance(dft, DFT) else DFT(dft)
        self.link = GWLink(self._dft.link, self.parameters)
        if dft is not None and dft is not self.dft:
            self._attach()

    @property
    def dft(self) -> DFT:
        """The calculator of the mean field."""
        return self._dft

    @dft.setter
    def dft(self, dft: DFT) -> None:
        self._dft = dft
        self.link.dft = dft.link

    @computes
    def gap(self, direct: bool = False, mean_field: bool = False) -> Gap:
        """The quasiparticle gap in eV, over the whole zone and both spins, with its error.

        Args:
            direct: take the smallest gap at one k-point
            mean_field: take the energies before GW
        """
        if mean_field:
            return self.dft.gap(direct)
        link = self.link
        graph = link.graph_of_the_gap(direct)
        found = gw_results.gap(link.edges(graph), direct, link.gap_errors(graph)[int(direct)])
        link.runner().warnings(graph.sigma)  # a number has no place for them
        return found

    @computes
    def quasiparticles(
        self,
        kpts: ArrayLike | None = None,
        bands: BandNumbers | None = None,
        dyson: bool = False,
        spin: int = 0,
    ) -> Quasiparticles:
        """Quasiparticle energies from the diagonal of Σ, at any k-points.

        Args:
            kpts: fractional k-points; by default the irreducible ones of the grid
            bands: band numbers from 0; by default those near the gap
            dyson: solve E = ε + Σ(E) - V_xc in place of linearising it with Z
            spin: 0 for up or 1 for down, in a magnet with soc=False
        """
        point_ki = None if kpts is None else self._points("kpts", kpts)
        solution = Solution(dyson)
        channel = self._channel(spin)
        band_n = self._bands(bands)
        run = self.link.runner()
        graph = self.link.graph()
        whole_zone = point_ki is None and solution is Solution.LINEARIZED
        point_ki = self.link.stars().irreducible_pi if point_ki is None else point_ki
        listed = self._listed(point_ki, band_n)
        found = ListedQuasiparticles.of(graph, listed, solution)
        filled_s = listed.filled(self.link.occupations().filled)
        beyond = None
        if holds_the_gap(band_n, filled_s) and whole_zone and self.link.looks_between_the_points():
            both = (self.link.dft.edges(), self.link.edges())
            beyond = gw_results.beyond_the_table(*both, self.link.gap_errors())
        elif holds_the_gap(band_n, filled_s) and listed.is_split:
            both = gw_results.edges_of_both_spins(found, listed)
            beyond = gw_results.beyond_the_table(*both, np.full(2, np.inf))
        return Quasiparticles(
            kpts=point_ki,
            bands=band_n,
            **gw_results.quasiparticles(found, channel, graph.sigma.scheme),
            iterations=gw_results.iterations(graph.fixed_point, run) if graph.fixed_point else None,
            filled=None if filled_s is None else filled_s[channel],
            spin=channel if listed.is_split else None,
            beyond_the_table=beyond,
            vacuum_levels=self._vacuum_levels(),
            **self._about(run.warnings(*found.doubts), dyson=solution.value),
        )

    @computes
    def self_energy_matrix(
        self,
        kpt: ArrayLike,
        bands: BandNumbers | None = None,
        energies: str = "hermitized",
        dyson: bool = False,
        spin: int = 0,
    ) -> SelfEnergyMatrix:
        """Σ between the mean-field states of one k-point, in whole multiplets.

        Args:
            kpt: one fractional k-point
            bands: band numbers from 0; by default those near the gap
            energies: Σ_nm at the mean-field energy of the "row" or the "column", or "hermitized" as
                their mean
            dyson: iterate until energies and states are those of `diagonalize()`
            spin: 0 for up or 1 for down, in a magnet with soc=False
        """
        if dyson and energies != "hermitized":
            raise GwaseError('Dyson\'s equation is iterated with energies="hermitized" only.')
        k = self._points("kpt", kpt)[0]
        run = self.link.runner()
        point = self._at_one_point(k, bands, spin)
        return SelfEnergyMatrix(
            kpt=k,
            **gw_results.self_energy_matrix(sigma_matrices(run, point, Solution(dyson)), energies),
            **self._about(run.warnings(point), energies=energies, dyson=dyson),
        )

    @computes
    def spectral_function(
        self,
        kpt: ArrayLike,
        bands: BandNumbers | None = None,
        energies: ArrayLike | None = None,
        broadening: Energy = 0.05,
        spin: int = 0,
    ) -> SpectralFunction:
        """The complex Σ(ω) and A(ω) at one k-point. It needs frequency="contour-deformation".

        Args:
            kpt: one fractional k-point
            bands: band numbers from 0; by default those near the gap
            energies: in eV; by default from 25 eV below the Fermi level to 25 eV above
            broadening: added to |Im Σ|, in eV
            spin: 0 for up or 1 for down, in a magnet with soc=False
        """
        if self.parameters["frequency"] != Scheme.CONTOUR_DEFORMATION:
            raise GwaseError(
                "A spectral function needs the full frequency dependence. Use "
                'frequency="contour-deformation".'
            )
        if energies is None:
            energies = self.dft.get_fermi_level() + np.linspace(-25, 25, 1001)
        energy_w = np.asarray(energies)
        k = self._points("kpt", kpt)[0]
        run = self.link.runner()
        point = self._at_one_point(k, bands, spin)
        return SpectralFunction(
            kpt=k,
            energies=energy_w,
            broadening=float(broadening),
            **gw_results.spectral_function(sigma_of_energy(run, point, energy_w / Hartree)),
            **self._about(run.warnings(point)),
        )

    @computes
    def band_structure(
        self,
        path: BandPath | str | None = None,
        off_diagonal: bool | None = None,
        bands: BandNumbers | None = None,
        npoints: int | None = None,
        direct: bool = False,
    ) -> BandStructure:
        """Quasiparticle bands along a path, with those of the mean field.

        Args:
            path: a BandPath, a text like "LGX" or a path of pymatgen; by default the standard one
            off_diagonal: let the bands mix; by default only if they are inverted before GW or after
                it
            bands: the first and the last band; by default those near the gap
            npoints: points along the path; by default 25 per 1/Å
            direct: compute Σ at every point in place of interpolating
        """
        route = checked_path(self._bandpath if path is None else path, npoints, self.link.dft)
        listed = self._listed(route.kpts, self._bands(bands))
        run = self.link.runner()
        graph = self.link.graph()
        span = listed.span(graph.basis.nbands)
        asked = PathBands(route.kpts, span.start, span.stop)
        sigma, fixed_point = graph.sigma, graph.fixed_point
        mixed = off_diagonal
        if mixed is None:
            mixed = (
                not fixed_point and needed_elements(run, sigma, asked, direct) is Elements.MATRIX
            )
        if mixed:
            sigma.require_matrices("off_diagonal=True")
        elements = Elements.MATRIX if mixed else Elements.DIAGONAL
        found = quasiparticle_bands(run, sigma, fixed_point, asked, elements, direct, "path")
        found = found.shifted(graph.shift)
        filled = self.link.occupations().filled
        middle = mid_gap_along(asked, found, filled)
        fermi = self.get_fermi_level() if middle is None else middle
        mean_field_fermi = (
            self.get_fermi_level(True) if middle is None else self.dft.get_fermi_level()
        )
        of_the_grid = self.link.grid_levels()[0] if middle is None else []
        doubts: Doubts = [
            graph.field,
            sigma if direct else fixed_point or sigma,
            *found.warnings,
            *of_the_grid,
        ]
        return BandStructure(
            **path_fields(self._atoms, route, listed, found, filled),
            fermi_level=fermi,
            mean_field_fermi_level=mean_field_fermi,
            vacuum_levels=self._vacuum_levels(),
            **self._about(run.warnings(*doubts), off_diagonal=mixed, direct=direct),
        )

    @computes
    def dielectric_tensor(self) -> Array:
        """The static tensor ε∞ with local fields, on the GW grid; the interband part in a metal."""
        if self.link.expected_graph().dft.setup.crystal.layer is not None:
            raise GwaseError(
                "The dielectric tensor of a layer would depend on the vacuum. Use polarizability()."
            )
        return self.link.graph().screening.macroscopic_tensor(self.link.runner())

    @computes
    def polarizability(self) -> Array:
        """The static tensor α of a layer in Å, with local fields: its dipole per area and field."""
        layer = self.link.expected_graph().dft.setup.crystal.layer
        if layer is None:
            raise GwaseError("Only a layer has a polarizability. Use dielectric_tensor().")
        tensor_cc = self.link.graph().screening.macroscopic_tensor(self.link.runner())
        return (tensor_cc - np.eye(3)) * layer.height * Bohr / (4 * np.pi)

    @computes
    def converge(self) -> Convergence:
        """The runs by which kpts, ecut_screening and nbands were chosen, and their limit."""
        stage = self.link.limit()
        if stage is None:
            raise GwaseError(
                "With these keywords there is no search by default. Say how well the gaps should "
                "be converged, like GW(dft, accuracy=0.05)."
            )
        run = self.link.runner()
        found = run.get(stage)
        fields = gw_results.convergence(found.record, self.link.dft.setup.channels)
        fields["errors"] = found.error_g * Hartree
        if not found.record.metal:
            gaps = [self.gap(direct) for direct in (False, True)]
            fields |= {
                "gaps": np.array(gaps),
                "errors": np.array([gap.error for gap in gaps]),
                "kpts": np.array([gaps[0].valence_kpt, *(gap.conduction_kpt for gap in gaps)]),
            }
        sources: list[Specification] = [stage.search, *filter(None, [stage.fixed_point]), stage]
        return Convergence(
            accuracy=self.link.accuracy or 0.0, **fields, **self._about(run.warnings(*sources))
        )

    @computes
    def history(self) -> History:
        """The gaps and the residual of each iteration of a self-consistent scheme."""
        fixed_point = self.link.graph().fixed_point
        if fixed_point is None:
            raise GwaseError('One-shot GW has no iterations. Set self_consistency, like "qsgw".')
        run = self.link.runner()
        return history_of(
            gw_results.iterations(fixed_point, run),
            self.link.occupations().filled,
            **self._about(run.warnings(fixed_point)),
        )

    def plan(
        self, kpts: ArrayLike | None = None, bands: BandNumbers | None = None, *, path: Any = None
    ) -> Plan:
        """Sizes, memory, disk and time of any search and `quasiparticles`, without running them.

        Args:
            kpts: fractional k-points; by default the irreducible ones of the grid
            bands: band numbers from 0; by default those near the gap
            path: that of a band structure, which is then planned too
        """
        point_ki = None if kpts is None else self._points("kpts", kpts)
        band_n = None if bands is None else np.asarray(bands)
        return self.link.plan(Outputs(point_ki, band_n, self._planned_path(path)))

    def get_fermi_level(self, mean_field: bool = False) -> float:
        """The quasiparticles' Fermi level in eV. It is the middle of the gap in an insulator.

        Args:
            mean_field: that of the bands before GW, found in the same way
        """
        return self.link.fermi_level(mean_field) * Hartree

    def _bands(self, bands: BandNumbers | None) -> Array:
        return self.link.listed_bands() if bands is None else np.asarray(bands)

    def _at_one_point(self, k: Array, bands: BandNumbers | None, spin: int) -> OnePoint:
        channel = self._channel(spin)
        listed = self._listed(k[None], self._bands(bands))
        graph = self.link.graph()
        span = listed.span(graph.basis.nbands)
        if not listed.is_split:
            return OnePoint(graph.sigma, k, span.start, span.stop, None, graph.shift)
        position_n = listed.channels(listed.final).position_skn[channel, 0, listed.band_n]
        return OnePoint(
            graph.sigma, k, int(position_n[0]), int(position_n[-1]) + 1, channel, graph.shift
        )

    def _sources(self) -> dict[str, Chained]:
        return {"dft": self.dft}

    def _levels(self, lowest: float | None = -np.inf) -> tuple[Doubts, Array]:
        return self.link.levels(lowest)
