"""The calculator of the Bethe-Salpeter equation."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from ase.dft.kpoints import BandPath
from ase.units import Bohr, Hartree
from numpy.typing import ArrayLike

from gwase.arrays import Array
from gwase.bse.lineshape import SHAPES, Line
from gwase.bse.valleys import Valley
from gwase.calculators import bse_results
from gwase.calculators.annotations import AnyStructure, Energy, FilePath, KGrid
from gwase.calculators.band_paths import path_of, sparse_path
from gwase.calculators.base import Chained, computes, sets_keywords
from gwase.calculators.dft import DFT
from gwase.calculators.gw import GW
from gwase.crystal.kpoints import Stars
from gwase.dft.filling import Gaussian
from gwase.errors import GwaseError
from gwase.formats.cube import cube_text
from gwase.inputs import keywords, values
from gwase.inputs.layers import with_layer_cell
from gwase.results import BandStructure, ExcitonBands, Excitons, Spectrum
from gwase.results.base import write_text
from gwase.workflow.links.bse import BSELink
from gwase.workflow.stage import Specification

# The default hole lies this far from the last atom in Å, off the nodes of p and d states.
_HOLE_OFFSET = np.array([0.7, 0.6, 0.5]) * Bohr
_MOST_CELLS = 6  # of the default block, along each axis
_NO_CARRIERS = "The mean field is not a metal, so it has no free carriers and no Drude term."


class BSE(Chained):
    """Excitons and optical spectra from the Bethe-Salpeter equation.

    Nothing runs until a result is asked for. An energy may be given with a unit, like "30 meV". The
    last four keywords belong to the whole chain, and stay as they are unless they are given.

    Args:
        gw: a GW calculator, or a DFT calculator or a structure for a default one
        valence: valence bands; by default 3 per spin, or 1.5 per spin and atom if that is more
        conduction: conduction bands; by default 4 per spin, or 2 per spin and atom if that is more
        kpts: a finer grid, which may be shifted, or its patch within a window in eV; by default the
            grid of GW
        accuracy: in eV: excitons come from patches that converge their binding to this; by default
            they come from kpts
        scissor: a rigid shift of the empty bands in eV; by default GW energies
        tda: the Tamm-Dancoff approximation
        dipoles: commutator, or momentum without the non-local term
        spin: with soc=False: singlet or triplet; in a magnet singlet keeps the spin, and flip does
            not
        direct: the screened attraction; without it, the RPA with local fields
        kernel: auto, exact or factorized
        kernel_tolerance: largest relative error of the pair densities in the factorized kernel
        solver: auto, dense or iterative
        directory: where stages are stored; by default nothing is stored
        memory: budget of each rank in GB; by default 80% of its share of the machine
        threads: threads of each rank; by default its share of the cores
        quiet: show warnings only
    """

    _role = "bse"
    _keywords = keywords.BSE
    default_parameters = keywords.defaults(keywords.BSE)
    link: BSELink

    @sets_keywords
    def __init__(
        self,
        gw: GW | DFT | AnyStructure | None = None,
        *,
        valence: int | None = None,
        conduction: int | None = None,
        kpts: KGrid | None = None,
        accuracy: Energy | None = None,
        scissor: Energy | None = None,
        tda: bool = True,
        dipoles: Literal["commutator", "momentum"] = "commutator",
        spin: Literal["singlet", "triplet", "flip"] = "singlet",
        direct: bool = True,
        kernel: Literal["auto", "exact", "factorized"] = "auto",
        kernel_tolerance: float = 0.02,
        solver: Literal["auto", "dense", "iterative"] = "auto",
        directory: FilePath | None = None,
        memory: float | str | None = None,
        threads: int | None = None,
        quiet: bool = False,
    ) -> None:
        super().__init__()
        self._gw = gw if isinstance(gw, GW) else GW(gw)
        self.link = BSELink(self._gw.link, self.parameters)
        if gw is not None and not isinstance(gw, Chained):
            self._attach()

    @property
    def gw(self) -> GW:
        """The calculator of the quasiparticles and the screening."""
        return self._gw

    @gw.setter
    def gw(self, gw: GW) -> None:
        self._gw = gw
        self.link.gw = gw.link

    @property
    def dft(self) -> DFT:
        """The calculator of the mean field."""
        return self.gw.dft

    @computes
    def excitons(self, count: int | None = 20, momentum: Sequence[float] | None = None) -> Excitons:
        """The lowest excitons.

        Args:
            count: how many; None gives all
            momentum: fractional, as k-points are: the electron's less the hole's; by default zero
        """
        count = values.parse("count", count, values.optional(values.integer(1, 10**9)))
        transfer = self._momentum(momentum)
        found = self.link.excitons(count, transfer)
        return Excitons(
            momentum=transfer,
            **bse_results.excitons(found, self.link.dft.setup),
            **self._about(found.warnings),
        )

    @computes
    def exciton_bands(
        self, path: BandPath | str | None = None, count: int = 8, npoints: int | None = None
    ) -> ExcitonBands:
        """The lowest excitons along a path of momenta. Each point is a BSE of its own.

        Args:
            path: a BandPath, a text like "LGX" or a path of pymatgen; by default the standard one
            count: how many
            npoints: points along the path; by default 6 steps for each leg
        """
        count = values.parse("count", count, values.integer(1, 10**9))
        checked = sparse_path(self._bandpath if path is None else path, npoints, self._atoms)
        stars = self.link.dft.setup.orbits(checked.kpts)
        found_p = [self.link.excitons(count, momentum) for momentum in stars.irreducible_pi]
        return ExcitonBands(
            **path_of(self._atoms, checked),
            **bse_results.exciton_bands([found_p[p] for p in stars.star_k]),
            **self._about(list({x: None for found in found_p for x in found.warnings})),
        )

    @computes
    def spectrum(
        self,
        energies: ArrayLike | None = None,
        broadening: Energy = 0.15,
        polarization: Sequence[complex] = (1, 0, 0),
        interaction: bool = True,
        shape: str = "gaussian",
        tensor: bool = False,
        drude: Energy | None = None,
        valley: Sequence[float] | None = None,
        momentum: Sequence[float] | None = None,
        integrate: bool | None = None,
    ) -> Spectrum:
        """The macroscopic dielectric function ε(ω), with the symmetry of the crystal.

        For a layer it gives the polarizability and the absorbance.

        Args:
            energies: photon energies in eV; by default from 0.01 to 10 in steps of 0.01
            broadening: in eV: a Gaussian's standard deviation, or a Lorentzian's half-width
            polarization: Cartesian; (1, 1j, 0) is circular
            interaction: include the interaction of electron and hole
            shape: gaussian or lorentzian
            tensor: solve for the whole tensor
            drude: damping in eV of a metal's intraband term; by default no such term
            valley: a fractional k-point: only the half of the zone that is nearer to it than to its
                negative absorbs
            momentum: fractional, as k-points are: ε and the loss are then those along it
            integrate: between the points of the grid too; by default only in a bulk insulator on a
                fine grid
        """
        energies = np.linspace(0.01, 10, 1000) if energies is None else energies
        energy_w = values.parse("energies", energies, values.energies)
        width = values.parse("broadening", broadening, values.energy(1e-4, 10))
        unit_c = values.parse("polarization", polarization, values.polarization)
        shape = values.parse("shape", shape, values.choice(*SHAPES))
        damping = values.parse("drude", drude, values.optional(values.energy(1e-6, 10)))
        smeared = isinstance(self.link.dft.setup.filling, Gaussian)
        if damping is not None and not (smeared and energy_w.all()):
            raise GwaseError(
                "The Drude term needs a metal, with smearing, and energies other than zero."
            )
        transfer = self._momentum(momentum)
        integrate = values.parse("integrate", integrate, values.optional(values.flag))
        if valley is not None and integrate:
            raise GwaseError("The spectrum of a valley is not integrated. Leave out integrate.")
        optics = self.link.optics(transfer, integrate if valley is None else False)
        line = Line(width / Hartree, shape)
        call: dict[str, Any] = {"interaction": bool(interaction)}
        if optics.parts is not None:
            call["integrate"] = True
        if transfer is not None:
            if tensor or damping is not None or valley is not None:
                raise GwaseError("A spectrum with a momentum has no tensor, valley or Drude term.")
            found = optics.longitudinal(energy_w / Hartree, line, bool(interaction))
            vector_c = transfer @ found.window.sampling.crystal.reciprocal
            unit_c = vector_c / np.linalg.norm(vector_c)
            call["momentum"] = transfer.tolist()
        elif valley is not None:
            if tensor or damping is not None:
                raise GwaseError("The spectrum of a valley has neither a tensor nor a Drude term.")
            part = Valley(self._points("valley", valley)[0])
            call["valley"] = part.k.tolist()
            found = (
                optics.interacting_in(part, unit_c, energy_w / Hartree, line)
                if interaction
                else optics.independent_in(part, unit_c)
            )
        elif interaction:
            found = optics.interacting(unit_c, energy_w / Hartree, line, bool(tensor))
        else:
            found = optics.independent(unit_c)
        in_vain = damping is not None and found.plasma_cc is None
        return Spectrum(
            polarization=unit_c,
            **bse_results.spectrum(
                found, self.link.polar_axis(), energy_w, Line(width, shape), damping
            ),
            **self._about([*found.warnings, *[_NO_CARRIERS] * in_vain], **call),
        )

    @computes
    def write_exciton_cube(
        self,
        path: FilePath,
        index: int = 0,
        hole: Sequence[float] | None = None,
        cells: Sequence[int] | None = None,
    ) -> None:
        """Write the electron's density around a fixed hole, in 1/Å³, summed over a multiplet.

        Args:
            path: of the file
            index: the number of an exciton, from 0
            hole: its fractional position; by default near the last atom
            cells: the size of the block, at most that of the grid; by default up to 6 cells along
                each axis
        """
        index = values.parse("index", index, values.integer(0))
        atoms = with_layer_cell(self._atoms)
        optics = self.link.optics()
        if hole is None:
            hole = atoms.cell.scaled_positions(atoms.positions[-1] + _HOLE_OFFSET)
        if cells is None:
            cells = [min(size, _MOST_CELLS) for size in optics.graph.grid.size]
        hole_i = np.array(values.parse("hole", hole, values.triple(values.number())))
        cells_i = np.array(values.parse("cells", cells, values.triple(values.integer(1))))
        density_xyz = optics.electron_density(index, hole_i, cells_i)
        where = " ".join(f"{x:.4f}" for x in hole_i @ atoms.cell.array)
        comment = f"Exciton {index}, hole at {where} Angstrom"
        write_text(
            path, cube_text(atoms, np.floor(hole_i) - cells_i // 2, cells_i, density_xyz, comment)
        )

    def band_structure(self, path: BandPath | str | None = None, **options: Any) -> BandStructure:
        """That of the GW calculator, with the same options.

        Args:
            path: a BandPath, a text like "LGX" or a path of pymatgen; by default the standard one
        """
        return self.gw.band_structure(self._bandpath if path is None else path, **options)

    def get_fermi_level(self) -> float:
        """That of the GW calculator, in eV."""
        return self.gw.get_fermi_level()

    def _momentum(self, momentum: Sequence[float] | None) -> Array | None:
        """None for zero."""
        if momentum is None:
            return None
        point_ki = self._points("momentum", momentum)
        if len(point_ki) > 1:
            raise GwaseError("momentum takes one point. For many, use exciton_bands.")
        return point_ki[0] if abs(point_ki).max() > 1e-6 else None

    def _sources(self) -> dict[str, Chained]:
        return {"gw": self.gw}

    def _stars(self) -> Stars:
        return self.link.gw.stars()

    def _levels(self) -> tuple[Specification, Array]:
        return self.link.gw.levels()
