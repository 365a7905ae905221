"""The calculator of the mean field."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
from ase.dft.kpoints import BandPath
from ase.units import Hartree
from numpy.typing import ArrayLike

from gwase.analysis.path import PathBands
from gwase.arrays import Array
from gwase.calculators import gw_results
from gwase.calculators.annotations import AnyStructure, BandNumbers, Energy, FilePath, KGrid
from gwase.calculators.band_paths import checked_path, mid_gap_along, path_fields
from gwase.calculators.base import computes, sets_keywords
from gwase.calculators.levels import WithLevels
from gwase.calculators.links.dft import DFTLink
from gwase.calculators.links.imported import BerkeleyGWLink, EspressoLink
from gwase.inputs import keywords
from gwase.results import BandStructure
from gwase.results.gaps import Gap
from gwase.workflow.band_structure import mean_field_bands
from gwase.workflow.dft.points import band_energies, channel_bands
from gwase.workflow.stage import Doubts


class DFT(WithLevels):
    """Plane-wave density-functional theory with norm-conserving potentials.

    Nothing runs until a result is asked for. An energy may be given with a unit, like "30 Ry".

    Args:
        atoms: ASE Atoms or a pymatgen Structure; by default the Atoms whose `calc` it becomes
        xc: LDA, PBE or PBEsol (or the LDAs PZ, PW, Teter); by default that of the potentials, which
            is PBE for the default ones
        ecut: wave-function cutoff in eV; by default the potentials' recommendation
        kpts: a Γ-centred grid, or one of ASE's dictionaries; by default steps of 0.5/Å (0.4 in a
            layer, 0.3 with smearing), less if a gap is small, and kept while the cell is strained
        soc: spinor states with spin-orbit coupling, or scalar ones
        pseudopotentials: a folder, an installed table, files by element, or "hgh" for a first look;
            by default gwase's own
        smearing: Gaussian width in eV, or 0 to fill the lowest bands; by default 0.1 in a metal,
            and else 0
        symmetry: reduce sums over k by symmetry
        symprec: tolerance of the symmetry search in Å
        maxiter: most iterations of the self-consistent field
        allow_ghosts: go on although a potential has a ghost state
        hubbard: U - J in eV by element or shell, like {"Ni": 6} or {"Ni-3d": 6}; by default no U
        directory: where stages are stored; by default nothing is stored
        memory: budget of each rank in GB; by default 80% of its share of the machine
        threads: threads of each rank; by default its share of the cores
        quiet: show warnings only
    """

    _role = "dft"
    _keywords = keywords.DFT
    default_parameters = keywords.defaults(keywords.DFT | keywords.RUN)
    link: DFTLink

    @sets_keywords
    def __init__(
        self,
        atoms: AnyStructure | None = None,
        *,
        xc: Literal["LDA", "PBE", "PBEsol", "PZ", "PW", "Teter"] | None = None,
        ecut: Energy | None = None,
        kpts: KGrid | None = None,
        soc: bool = True,
        pseudopotentials: FilePath | Mapping[str, FilePath] | None = None,
        smearing: Energy | None = None,
        symmetry: bool = True,
        symprec: float = 0.0002,
        maxiter: int = 100,
        allow_ghosts: bool = False,
        hubbard: Mapping[str, Energy] | None = None,
        directory: FilePath | None = None,
        memory: float | str | None = None,
        threads: int | None = None,
        quiet: bool = False,
    ) -> None:
        super().__init__()
        self.dft = self
        self.link = DFTLink(self.parameters)
        if atoms is not None:
            self.set_atoms(atoms)
            self._attach()

    @classmethod
    def from_espresso(cls, path: FilePath, **kwargs: Any) -> "DFT":
        """The ground state of a finished pw.x run. Further keywords are those of DFT.

        Args:
            path: the run's .save folder
        """
        dft = DFT()
        dft.link = EspressoLink(dft.parameters, Path(path), kwargs.get("pseudopotentials"))
        dft.link.atoms.calc = dft
        dft.set(**kwargs)
        return dft

    @classmethod
    def from_berkeleygw(
        cls,
        wfn: FilePath,
        wfnq: FilePath | None = None,
        rho: FilePath | None = None,
        vxc: FilePath | None = None,
        **kwargs: Any,
    ) -> "DFT":
        """The states of BerkeleyGW's files.

        Further keywords are symmetry, symprec, directory, memory, threads and quiet.

        Args:
            wfn: the file WFN, binary or HDF5
            wfnq: the file WFNq, for the limit q → 0
            rho: the file RHO, for the pole of Hybertsen and Louie
            vxc: the file VXC or vxc.dat; Σ as a matrix needs the rows off its diagonal
        """
        others = [None if x is None else Path(x) for x in (wfnq, rho, vxc)]
        dft = StoredDFT(**kwargs)
        dft.link = link = BerkeleyGWLink(dft.parameters, Path(wfn), *others)
        link.atoms.calc = dft
        link.files()  # so that faulty files are named at once
        return dft

    def get_number_of_electrons(self) -> float:
        """The valence electrons of the cell."""
        return self.link.expected_stage().setup.filling.electrons

    def get_fermi_level(self) -> float:
        """The Fermi level in eV. It is the middle of the gap in an insulator."""
        return self.link.fermi_level() * Hartree

    @computes
    def gap(self, direct: bool = False) -> Gap:
        """The gap of the mean field in eV, over the whole zone and both spins.

        Args:
            direct: take the smallest gap at one k-point
        """
        return gw_results.gap(self.link.edges(), direct)

    @computes
    def band_energies(self, kpts: ArrayLike, nbands: int | None = None, spin: int = 0) -> Array:
        """The lowest bands at any k-points, as [k, band] in eV.

        Args:
            kpts: fractional k-points
            nbands: how many; by default up to the end of the bands near the gap
            spin: 0 for up or 1 for down, in a magnet with soc=False
        """
        point_ki = self._points("kpts", kpts)
        channel = self._channel(spin)
        return self._energies(point_ki, nbands)[1][channel] * Hartree

    @computes
    def band_structure(
        self,
        path: BandPath | str | None = None,
        bands: BandNumbers | None = None,
        npoints: int | None = None,
    ) -> BandStructure:
        """The bands along a path.

        Args:
            path: a BandPath, a text like "LGX" or a path of pymatgen; by default the standard one
            bands: the first and the last band; by default those near the gap
            npoints: points along the path; by default 25 per 1/Å
        """
        link = self.link
        run = self.link.runner()
        route = checked_path(self._bandpath if path is None else path, npoints, self.link.dft)
        band_n = self._default_bands() if bands is None else np.asarray(bands)
        listed = self._listed(route.kpts, band_n)
        span = listed.span()
        asked = PathBands(route.kpts, span.start, span.stop)
        found = mean_field_bands(run, link.stage(), asked)
        filled = run.get(link.stage()).occupations.filled
        middle = mid_gap_along(asked, found, filled)
        fields = path_fields(self._atoms, route, listed, found, filled)
        fields["mean_field"] = None  # they are that themselves
        return BandStructure(
            **fields,
            fermi_level=self.get_fermi_level() if middle is None else middle,
            mean_field_fermi_level=self.get_fermi_level(),
            vacuum_levels=self._vacuum_levels(),
            **self._about(run.warnings(link.stage(), *found.warnings)),
        )

    def _default_bands(self) -> Array:
        return self.link.listed_bands(self.link.default_bands())

    def _energies(self, point_ki: Array, count: int | None = None) -> tuple[Doubts, Array]:
        """As [channel, k, band]."""
        run = self.link.runner()
        stage = self.link.stage()
        count = count or int(self._default_bands()[-1]) + 1
        if stage.setup.channels == 2:
            return [stage], channel_bands(run, stage, point_ki, count).energy_skn
        return [stage], band_energies(run, stage, point_ki, count)[None]

    def _levels(self, lowest: float | None = -np.inf) -> tuple[Doubts, Array]:
        return self._energies(self.get_ibz_k_points())


class StoredDFT(DFT):
    """On BerkeleyGW's files, which leave most keywords nothing to choose."""

    _keywords = {name: keywords.DFT[name] for name in ("symmetry", "symprec")}  # noqa: RUF012
