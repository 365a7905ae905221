"""The state behind a `DFT` calculator whose ground state another code has made."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import compare_atoms
from ase.data import chemical_symbols
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.calculators.links.dft import DFTLink, Parameters
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.space_group import lattice_symmetry
from gwase.crystal.zone.kpoints import Grid
from gwase.crystal.zone.listed_grid import grid_behind
from gwase.dft.moments import atomic_moments
from gwase.errors import GwaseError
from gwase.formats.berkeleygw import Wavefunctions
from gwase.formats.espresso import EspressoRun, averaged_like_espresso, read_espresso
from gwase.formats.stored_field import StoredField
from gwase.inputs import keywords
from gwase.inputs.layers import open_axis, periodic_axes, recognised_pbc, with_layer_cell
from gwase.inputs.setup import (
    Imported,
    ImportedDensity,
    ImportedHubbard,
    ImportedMagnet,
    KohnShamSetup,
)
from gwase.inputs.stored_setup import StoredSetup
from gwase.inputs.structure import as_crystal, fingerprint
from gwase.pseudo.potential import Potential
from gwase.workflow.dft.graph import Latest
from gwase.workflow.dft.mean_field import (
    EspressoStage,
    KohnShamStage,
    MeanFieldStage,
    StoredStage,
)
from gwase.xc.functionals import FAMILIES

_TETRAHEDRA_SMEARING = 0.1  # eV
# A change of any other keyword asks for another density than the imported one. The potentials
# are compared by their content.
_SAME_DENSITY = ("symmetry", "symprec", "maxiter", "allow_ghosts", "pseudopotentials")


class EspressoLink(DFTLink):
    """The link of a pw.x run, whose density is used while structure and keywords stay its own.

    Energy and forces always come from an SCF of our own, so that they are consistent with those of
    any other structure.
    """

    is_imported = True

    def __init__(self, parameters: Parameters, folder: Path, named_potentials: Any) -> None:
        """`named_potentials` stand for the run's own if its folder has no copies of those."""
        super().__init__(parameters)
        self._folder = folder
        self._source = source = read_espresso(folder)
        self._averaged: dict[Potential, Potential] = {}
        if source.functional not in FAMILIES:
            raise GwaseError(
                f"The run in {folder} uses the functional {source.functional}, and gwase has only "
                "LDA, PBE and PBEsol."
            )
        missing = [file.name for file in source.potentials.values() if not file.is_file()]
        if missing and named_potentials is None:
            raise GwaseError(
                f"{folder} holds no copy of {', '.join(missing)}, as after disk_io='nowf'. Name "
                "the run's files or their folder with pseudopotentials."
            )
        self.structure = Atoms(
            source.symbols, source.position_ac * Bohr, cell=source.cell * Bohr, pbc=True
        )
        if source.spin_c:
            self.structure.set_initial_magnetic_moments(_moments(source))
        grid = source.grid or self._listed_grid()
        self.structure.pbc = periodic_axes(2) if source.isolated_layer else _pbc(self.atoms, grid)
        width = _TETRAHEDRA_SMEARING if source.smearing is None else source.smearing * Hartree
        of_the_run = {
            "xc": source.functional,
            "ecut": f"{source.cutoff!r} Ha",
            "kpts": grid and {"size": list(grid.size), "shift": list(grid.shift)},
            "soc": source.spin_orbit or len(source.spin_c) == 3,
            "smearing": None if source.occupations == "fixed" else width,
            "pseudopotentials": named_potentials if missing else source.potentials,
            "hubbard": source.hubbard and source.hubbard.shells,
        }
        parameters.update(keywords.checked(of_the_run, keywords.DFT, "DFT"))
        self._smearing = parameters["smearing"]
        self._kpts = parameters["kpts"]
        self._with_images: Latest[KohnShamSetup] = Latest()
        self._in_stack: Latest[KohnShamSetup] = Latest()
        self._of_the_run = self._density_inputs()

    def doubts(self) -> list[str]:
        source = self._source
        found = [f"The pw.x run uses {what}." for what in source.left_out]
        inherited = self.parameters["smearing"] == self._smearing
        if inherited and source.occupations not in ("fixed", "gaussian"):
            found.append(
                f"The pw.x run has the occupations {source.occupations[:40]!r}. Here they are a "
                f"Gaussian smearing of {self._smearing:.3g} eV, so a metal's Fermi level and "
                "energy differ a little."
            )
        if self.parameters["kpts"] is None:
            found.append(
                "The k-points of the pw.x run are no regular grid, so one is chosen from the cell. "
                "Give GW its kpts."
            )
        return [*super().doubts(), *found]

    def potentials(self) -> dict[str, Potential]:
        found = super().potentials()
        # A magnet has spinors also where the run had no spin-orbit coupling.
        uncoupled = len(self._source.spin_c) == 3 and not self._source.spin_orbit
        if self.parameters["soc"] and not uncoupled:
            return found
        for potential in set(found.values()) - self._averaged.keys():
            self._averaged[potential] = averaged_like_espresso(potential)
        return {symbol: self._averaged[potential] for symbol, potential in found.items()}

    def stage(self) -> MeanFieldStage:
        stage = self._imported()
        if stage is None or stage.felt_its_images(self.runner().get(stage)):
            return self._own(super().stage())
        return stage

    def expected_stage(self) -> MeanFieldStage:
        return self._imported() or super().expected_stage()

    def energy_stage(self) -> KohnShamStage:
        if any(what.startswith("a van der Waals") for what in self._source.left_out):
            raise GwaseError(
                "The pw.x run has a van der Waals correction, which the energy and the forces of "
                "gwase would lack. Take those from pw.x, or start DFT from the structure."
            )
        return self._own(super().energy_stage())

    def _imported(self) -> EspressoStage | None:
        """Return the stage of the run's density, or None if structure or keywords have changed."""
        if self._density_inputs() != self._of_the_run:
            return None
        source = self._source
        imported: Imported = ImportedDensity(source.density, source.fft_grid)
        if source.hubbard:
            imported = ImportedHubbard(
                source.density, source.fft_grid, source.spin_c, source.hubbard
            )
        elif source.spin_c:
            imported = ImportedMagnet(source.density, source.fft_grid, source.spin_c)
        setup = self.kohn_sham_setup(imported)
        if setup.open_axis is not None and not self._source.isolated_layer:
            setup = self._in_stack.get(setup, partial(replace, setup, stacked=True))
        return EspressoStage(setup, self.parameters["maxiter"], self._source, self._folder)

    def _own(self, stage: MeanFieldStage) -> KohnShamStage:
        """Return our own ground state on the k-points that pw.x would take.

        Without those, a shifted grid biases the forces.
        """
        assert isinstance(stage, KohnShamStage)
        if not self._source.uses_symmetry or self.parameters["kpts"] != self._kpts:
            return stage
        return replace(
            stage, setup=self._with_images.get(stage.setup, stage.setup.with_lattice_images)
        )

    def _listed_grid(self) -> Grid | None:
        """Return the grid behind the run's list of k-points, if there is one.

        pw.x takes a list for an irreducible part under the symmetry of the bare lattice.
        """
        symprec = self.parameters["symprec"]
        crystal, symmetry = as_crystal(self.atoms, symprec)
        groups = (symmetry, lattice_symmetry(crystal, symprec / Bohr))
        found = (grid_behind(self._source.point_ki, self._source.weight_k, x) for x in groups)
        return next((grid for grid in found if grid is not None), None)

    def _density_inputs(self) -> tuple[Any, ...]:
        digests = [potential.digest for potential in self.potentials().values()]
        values = [self.parameters[name] for name in keywords.DFT if name not in _SAME_DENSITY]
        # The density of a periodic run serves the layer and the stack alike.
        atoms = self.atoms.copy()
        if not self._source.isolated_layer and _keeps_its_cell(atoms):
            atoms.pbc = True
        return fingerprint(atoms), digests, repr(values)


class BerkeleyGWLink(DFTLink):
    """The link of BerkeleyGW's files, which hold no total energy and no states off their grid."""

    is_imported = True

    def __init__(
        self,
        parameters: Parameters,
        wfn: Path,
        wfnq: Path | None,
        rho: Path | None,
        vxc: Path | None,
    ) -> None:
        super().__init__(parameters)
        self._wfn = header = Wavefunctions(wfn)
        self._others = (wfnq, rho, vxc)
        if not ((header.number_a > 0) & (header.number_a < len(chemical_symbols))).all():
            raise GwaseError(f"{wfn} is damaged: it names atoms that are no elements.")
        self._of_file = Atoms(
            header.number_a, header.position_ac * Bohr, cell=header.cell * Bohr, pbc=True
        )
        self.structure = self._of_file.copy()
        grid = Grid(tuple(header.size.tolist()), tuple(header.shift.tolist()))
        self.structure.pbc = _pbc(self._of_file, grid)
        self._files: Latest[StoredField] = Latest()
        self._setup: Latest[StoredSetup] = Latest()

    def files(self) -> StoredField:
        """Return the mean field of the files, and refuse a structure that is no longer theirs."""
        self._of_file.pbc = self.atoms.pbc
        if compare_atoms(self._of_file, self.atoms, tol=1e-6) or not _keeps_its_cell(self.atoms):
            raise GwaseError(
                f"The structure is not that of {self._wfn.path}, and the files cannot follow it."
            )
        return self._files.get((self.parameters["symprec"], open_axis(self.atoms)), self._open)

    def stage(self) -> MeanFieldStage:
        files = self.files()
        reduce = self.parameters["symmetry"]
        symprec = self.parameters["symprec"]

        def make() -> StoredSetup:
            self.team.log.info(
                f"{self.atoms.get_chemical_formula('metal')}: space group {files.symmetry.name}, "
                f"states of {self._wfn.path}"
            )
            return StoredSetup(files, reduce, symprec, self._wfn.path, axis)

        axis = files.crystal.open_axis
        return StoredStage(self._setup.get((reduce, symprec, axis), make))

    def energy_stage(self) -> KohnShamStage:
        raise GwaseError(
            "BerkeleyGW's files hold no total energy or forces. Use DFT.from_espresso for those."
        )

    def expected_stage(self) -> MeanFieldStage:
        return self.stage()

    def request(self) -> tuple[Any, ...]:
        return (self.stage().key,)

    def _open(self) -> StoredField:
        try:
            crystal, symmetry = as_crystal(self._of_file, self.parameters["symprec"])
        except GwaseError as error:
            raise GwaseError(f"{self._wfn.path}: {error}") from None
        return StoredField(self._wfn, crystal, symmetry, *self._others)


def _moments(source: EspressoRun) -> Array:
    """Return the atomic moments of the run's own density, whose symmetry they then stand for."""
    position_ai = source.position_ac @ np.linalg.inv(source.cell)
    crystal = Crystal(source.cell, tuple(source.symbols), position_ai)
    miller_Gi = np.unique(source.density.miller_Gi, axis=0)
    spin_cG = np.array([field.at(miller_Gi) for field in source.spin_c])
    moment_ac = atomic_moments(crystal, miller_Gi, spin_cG)
    # So that the smallest moments still count as magnetic.
    moment_ac *= max(1.0, 0.1 / abs(moment_ac).max())
    return moment_ac if len(spin_cG) == 3 else moment_ac[:, 0]


def _pbc(atoms: Atoms, grid: Grid | None) -> list[bool]:
    """Return the periodic axes of a run.

    It is a layer if it has a vacuum along one axis, and one k-point along that.
    """
    layer = atoms.copy()
    layer.pbc = recognised_pbc(atoms)
    axis = open_axis(layer)
    if axis is None or grid is None or grid.size[axis] > 1 or grid.shift[axis]:
        return periodic_axes(None)
    return periodic_axes(axis if _keeps_its_cell(layer) else None)


def _keeps_its_cell(atoms: Atoms) -> bool:
    """Return whether the cell is kept as it is, which for a layer needs a normal open axis.

    Another code's functions hold only in their own cell.
    """
    return np.allclose(with_layer_cell(atoms).cell.array, atoms.cell.array, atol=1e-6)
