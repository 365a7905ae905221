"""The calculator of the Bethe-Salpeter equation."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from ase.dft.kpoints import BandPath
from ase.units import Bohr, Hartree
from numpy.typing import ArrayLike

from gwase.arrays import Array
from gwase.bse.optics.absorption import Light
from gwase.bse.optics.lineshape import Line
from gwase.bse.transitions.valleys import Valley
from gwase.calculators import bse_results
from gwase.calculators.annotations import AnyStructure, Energy, FilePath, KGrid
from gwase.calculators.band_paths import path_of, sparse_path
from gwase.calculators.base import Chained, computes, sets_keywords
from gwase.calculators.dft import DFT
from gwase.calculators.gw import GW
from gwase.calculators.levels import WithLevels
from gwase.calculators.links.bse import BSELink
from gwase.errors import GwaseError
from gwase.formats.cube import cube_text
from gwase.inputs import keywords, values
from gwase.inputs.layers import default_polarization, with_layer_cell
from gwase.results import BandStructure, ExcitonBands, Excitons, Spectrum
from gwase.results.base import write_text
from gwase.results.gaps import Gap
from gwase.workflow.stage import Doubts

# The default hole lies this far from the last atom in Å, off the nodes of p and d states.
_HOLE_OFFSET = np.array([0.7, 0.6, 0.5]) * Bohr
_MOST_CELLS = 6  # of the default block, along each axis
_STEP = 0.01  # of the default axis, in eV
_DAMPING = 0.1  # of the Drude term by default, in eV. Common metals have 0.02 to 0.6.
_NO_CARRIERS = "This crystal has no free carriers, and so no Drude term."


class BSE(WithLevels):
    """Excitons and optical spectra from the Bethe-Salpeter equation.

    Nothing runs until a result is asked for. An energy may be given with a unit, like "30 meV". The
    last four keywords belong to the whole chain, and stay as they are unless they are given.

    Args:
        gw: a GW calculator, or a DFT calculator or a structure for a default one
        valence: valence bands; by default those that a spectrum's axis or the lowest excitons need
        conduction: conduction bands; by default those that a spectrum's axis or the lowest excitons
            need
        kpts: a finer grid, which may be shifted, or its patch within a window in eV; by default
            refined until the result is converged, and with plain sums the grid of GW
        accuracy: in eV: excitons come from patches that converge their binding to this; by default
            10% of that, from 1 to 50 meV, unless kpts is given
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
        transfer = self._momentum(momentum)
        found = self.link.excitons(count, transfer)
        return Excitons(
            momentum=transfer,
            **bse_results.excitons(found, self.link.dft.setup),
            **self._about(found.warnings, self.link.settings(found.graph)),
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
        checked = sparse_path(self._bandpath if path is None else path, npoints, self.link.dft)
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
        polarization: Sequence[complex] | None = None,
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
            energies: photon energies in eV; by default in steps of 0.01 up to 5 above the direct
                gap, 2 in a layer, and up to 6 in a metal
            broadening: in eV: a Gaussian's standard deviation, or a Lorentzian's half-width
            polarization: Cartesian, like (1, 1j, 0) for circular light; by default x, or in a
                layer's plane
            interaction: include the interaction of electron and hole
            shape: gaussian or lorentzian
            tensor: solve for the whole tensor
            drude: damping in eV of the free carriers' term, or 0 to leave that out; by default 0.1
            valley: a fractional k-point: only the half of the zone that is nearer to it than to its
                negative absorbs
            momentum: fractional, as k-points are: ε and the loss are then those along it
            integrate: between the points of the grid too; by default in a bulk crystal on a fine
                grid
        """
        energy_w = None if energies is None else np.asarray(energies)
        line = Line(float(broadening), shape)
        if polarization is None:
            polarization = values.polarization(default_polarization(self._atoms))
        unit_c = np.asarray(polarization)
        damping = None if drude is None else float(drude)
        transfer = self._momentum(momentum)
        part = None if valley is None else Valley(self._points("valley", valley)[0])
        call: dict[str, Any] = {"interaction": interaction}
        if transfer is not None:
            if tensor or damping or part:
                raise GwaseError("A spectrum with a momentum has no tensor, valley or Drude term.")
            vector_c = transfer @ self.link.dft.setup.crystal.reciprocal
            unit_c = vector_c / np.linalg.norm(vector_c)
            call["momentum"] = transfer.tolist()
        elif part is not None:
            if tensor or damping or integrate:
                raise GwaseError(
                    "The spectrum of a valley has no tensor, Drude term or integration."
                )
            integrate = False
            call["valley"] = part.k.tolist()

        spectra = self.link.spectra(transfer)
        if energy_w is None:
            energy_w = _STEP * np.arange(1, round(spectra.top * Hartree / _STEP) + 1)
        if damping is None and transfer is None and part is None and spectra.takes_a_drude_term:
            damping = _DAMPING
        if damping and spectra.has_carriers and not energy_w.all():
            raise GwaseError(
                "The Drude term diverges at zero. Leave out that energy, or set drude=0."
            )
        in_hartree = Line(line.width / Hartree, line.shape)
        light = Light(
            energy_w / Hartree, in_hartree, unit_c, call["interaction"], tensor, part, integrate
        )
        found = spectra.converged(light)
        if found.absorption.integrated:
            call["integrate"] = True
        in_vain = bool(damping) and not spectra.has_carriers
        warnings = [*found.absorption.warnings, *[_NO_CARRIERS] * in_vain]
        return Spectrum(
            polarization=unit_c,
            **bse_results.spectrum(found, self.link.polar_axis(), energy_w, line, damping or None),
            **self._about(warnings, self.link.settings(found.graph), **call),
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
        atoms = with_layer_cell(self._atoms)
        optics = self.link.optics()
        if hole is None:
            hole = atoms.cell.scaled_positions(atoms.positions[-1] + _HOLE_OFFSET)
        if cells is None:
            cells = [min(size, _MOST_CELLS) for size in optics.graph.grid.size]
        hole_i = np.array(hole)
        cells_i = np.array(cells)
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

    def gap(self, direct: bool = False, mean_field: bool = False) -> Gap:
        """That of the GW calculator, in eV.

        Args:
            direct: take the smallest gap at one k-point
            mean_field: take the energies before GW
        """
        return self.gw.gap(direct, mean_field)

    def get_fermi_level(self) -> float:
        """That of the GW calculator, in eV."""
        return self.gw.get_fermi_level()

    def _momentum(self, momentum: Sequence[float] | None) -> Array | None:
        """None for zero."""
        if momentum is None:
            return None
        k = self._points("momentum", momentum)[0]
        return k if abs(k).max() > 1e-6 else None

    def _sources(self) -> dict[str, Chained]:
        return {"gw": self.gw}

    def _levels(self, lowest: float | None = -np.inf) -> tuple[Doubts, Array]:
        return self.link.gw.levels(lowest)
