"""The first link of a chain whose ground state another code has made."""

from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import compare_atoms
from ase.data import chemical_symbols
from ase.units import Bohr, Hartree

from gwase.errors import GwaseError
from gwase.formats.berkeleygw import Wavefunctions
from gwase.formats.espresso import averaged_like_espresso, read_espresso
from gwase.formats.stored_field import StoredField
from gwase.inputs import keywords
from gwase.inputs.setup import ImportedDensity
from gwase.inputs.stored_setup import StoredSetup
from gwase.inputs.structure import as_crystal, fingerprint
from gwase.pseudo.potential import Potential
from gwase.workflow.chain import DFTLink, Latest, Parameters
from gwase.workflow.stages.mean_field import (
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
    """Uses the run's density while structure and keywords stay those of the run.

    Energy and forces always come from an SCF of our own, so that they are consistent with those of
    any other structure.
    """

    def __init__(self, parameters: Parameters, folder: Path) -> None:
        super().__init__(parameters)
        self._folder = folder
        self._source = source = read_espresso(folder)
        self._averaged: dict[Potential, Potential] = {}
        if source.functional not in FAMILIES:
            raise GwaseError(
                f"The run in {folder} uses the functional {source.functional}, and gwase has only "
                "LDA and PBE."
            )
        smearing = source.smearing
        of_the_run = {
            "xc": source.functional,
            "ecut": f"{source.cutoff!r} Ha",
            "kpts": source.grid and {"size": source.grid[0], "shift": source.grid[1]},
            "soc": source.spin_orbit,
            "smearing": None if smearing is None else smearing * Hartree or _TETRAHEDRA_SMEARING,
            "pseudopotentials": source.potentials,
        }
        parameters.update(keywords.checked(of_the_run, keywords.DFT, "DFT"))
        self.structure = Atoms(
            source.symbols, source.position_ac * Bohr, cell=source.cell * Bohr, pbc=True
        )
        self._of_the_run = self._density_inputs()

    def potentials(self) -> dict[str, Potential]:
        found = super().potentials()
        if self.parameters["soc"]:
            return found
        for potential in set(found.values()) - self._averaged.keys():
            self._averaged[potential] = averaged_like_espresso(potential)
        return {symbol: self._averaged[potential] for symbol, potential in found.items()}

    def stage(self) -> MeanFieldStage:
        if self._density_inputs() != self._of_the_run:
            return self.energy_stage()
        setup = self.kohn_sham_setup(ImportedDensity(self._source.density, self._source.fft_grid))
        return EspressoStage(setup, self.parameters["maxiter"], self._source, self._folder)

    def _density_inputs(self) -> tuple[Any, ...]:
        digests = [potential.digest for potential in self.potentials().values()]
        values = [self.parameters[name] for name in keywords.DFT if name not in _SAME_DENSITY]
        return fingerprint(self.atoms), digests, repr(values)


class BerkeleyGWLink(DFTLink):
    """Has only what the files hold: no total energy, and no states off their grid."""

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
        self._files: Latest[StoredField] = Latest()
        self._setup: Latest[StoredSetup] = Latest()

    def files(self) -> StoredField:
        if compare_atoms(self._of_file, self.atoms, tol=1e-6):
            raise GwaseError(
                f"The structure is not that of {self._wfn.path}, and the files cannot follow it."
            )
        return self._files.get(self.parameters["symprec"], self._open)

    def stage(self) -> MeanFieldStage:
        files = self.files()
        reduce = self.parameters["symmetry"]
        symprec = self.parameters["symprec"]

        def make() -> StoredSetup:
            self.team.log.info(
                f"{self.atoms.get_chemical_formula('metal')}: space group {files.symmetry.name}, "
                f"states of {self._wfn.path}"
            )
            return StoredSetup(files, reduce, symprec, self._wfn.path)

        return StoredStage(self._setup.get((reduce, symprec), make))

    def energy_stage(self) -> KohnShamStage:
        raise GwaseError(
            "BerkeleyGW's files hold no total energy or forces. Use DFT.from_espresso for those."
        )

    def _open(self) -> StoredField:
        try:
            crystal, symmetry = as_crystal(self._of_file, self.parameters["symprec"])
        except GwaseError as error:
            raise GwaseError(f"{self._wfn.path}: {error}") from None
        return StoredField(self._wfn, crystal, symmetry, *self._others)
