"""DFT calculators for ground states that other codes made."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import compare_atoms
from ase.data import chemical_symbols
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.calculators.dft import DFT
from gwase.crystal.fields import Field
from gwase.crystal.kpoints import Grid
from gwase.electrons.protocol import MeanField
from gwase.errors import GwaseError
from gwase.formats.berkeleygw import Wavefunctions
from gwase.formats.espresso import averaged_like_espresso, read_espresso
from gwase.formats.stored_field import StoredField
from gwase.inputs import keywords, values
from gwase.inputs.setup import Setup, grid_settings
from gwase.inputs.structure import as_crystal
from gwase.pseudo.choice import FAMILIES
from gwase.pseudo.potential import Potential

_TETRAHEDRA_SMEARING = 0.1  # eV
_BANDS_AGREE = 0.01 / Hartree


class EspressoDFT(DFT):
    """Uses the run's density for as long as structure and physical keywords stay those of the run."""

    def __init__(self, folder: Path, **kwargs: Any) -> None:
        self._folder_of_run, self._run = folder, read_espresso(folder)
        run = self._run
        if run.functional not in FAMILIES:
            raise GwaseError(
                f"The run in {folder} uses the functional {run.functional}, and gwase has only LDA and PBE."
            )
        self._averaged: dict[Potential, Potential] = {}
        super().__init__(
            Atoms(run.symbols, run.position_ac * Bohr, cell=run.cell * Bohr, pbc=True),
            xc=run.functional,
            ecut=f"{run.cutoff!r} Ha",
            kpts=run.grid and {"size": run.grid[0], "shift": run.grid[1]},
            soc=run.spin_orbit,
            smearing=None if run.smearing is None else run.smearing * Hartree or _TETRAHEDRA_SMEARING,
            pseudopotentials=run.potentials,
        )
        self._valid_for: tuple[Any, ...] | None = self._inputs()
        self.set(**kwargs)

    def _potentials(self) -> dict[str, Potential]:
        found = super()._potentials()
        if self.parameters["soc"]:
            return found
        return {
            s: self._averaged.get(p) or self._averaged.setdefault(p, averaged_like_espresso(p))
            for s, p in found.items()
        }

    def _frozen_density(self) -> Field | None:
        return self._run.density if self._inputs() == self._valid_for else None

    def _adopt(self, setup: Setup) -> Setup:
        assert setup.system is not None
        key = setup.key | {"imported": [self._run.density.digest, list(self._run.fft_grid)]}
        return replace(setup, system=replace(setup.system, xc_grid=self._run.fft_grid), key=key)

    def _energy_and_forces(self) -> dict[str, Any]:
        """From an SCF of our own, so that they are consistent with those of any other structure."""
        self._crew()
        if self._frozen_density() is None:
            return super()._energy_and_forces()
        own = self._stage("own", dict(self.parameters), lambda: copy.copy(self))
        if own._valid_for is not None:
            own._valid_for, own._stages, own.dft = None, {"team": self._stages["team"]}, own
        own._structure = self._atoms
        return own._energy_and_forces()

    def _mean_field(self, spinors: int | None = None) -> MeanField:
        own, sample_n = super()._mean_field(), self._run.sample_n

        def check() -> None:
            """Whatever the run did that gwase does not know of shows here."""
            miss_n = self._team.once(
                lambda: own.states(self._run.sample_k, len(sample_n)).energy_n[: len(sample_n)] - sample_n
            )
            if np.ptp(miss_n) > _BANDS_AGREE:
                raise GwaseError(
                    f"The bands rebuilt from {self._folder_of_run} differ from that run's by "
                    f"{np.ptp(miss_n) * Hartree:.3f} eV. "
                    "Converge it better, and leave out fields, constraints and other terms that gwase lacks."
                )

        if self._frozen_density() is not None and len(sample_n):
            self._stage("check", self._setup().key, check)
        return super()._mean_field(spinors)


class BerkeleyGWDFT(DFT):
    """Has only what the files hold: no total energy, and no states off their grid."""

    _keywords = {name: keywords.DFT[name] for name in ("symmetry", "symprec")}  # noqa: RUF012

    def __init__(self, wfn: Any, wfnq: Any, rho: Any, vxc: Any, **kwargs: Any) -> None:
        self._wfn = Wavefunctions(Path(values.parse("wfn", wfn, values.path)))
        given = {"wfnq": wfnq, "rho": rho, "vxc": vxc}
        self._paths = [None if x is None else Path(values.parse(name, x, values.path)) for name, x in given.items()]
        if not ((self._wfn.number_a > 0) & (self._wfn.number_a < len(chemical_symbols))).all():
            raise GwaseError(f"{wfn} is damaged: it names atoms that are no elements.")
        self._of_file = Atoms(self._wfn.number_a, self._wfn.position_ac * Bohr, cell=self._wfn.cell * Bohr, pbc=True)
        super().__init__(self._of_file.copy(), **kwargs)
        self._stored()

    def _stored(self) -> StoredField:
        if compare_atoms(self._of_file, self._atoms, tol=1e-6):
            raise GwaseError(f"The structure is not that of {self._wfn.path}, and the files cannot follow it.")
        symprec = self.parameters["symprec"]
        try:
            crystal, symmetry = self._stage("crystal", symprec, lambda: as_crystal(self._of_file, symprec))
        except GwaseError as error:
            raise GwaseError(f"{self._wfn.path}: {error}") from None
        return self._stage("files", symprec, lambda: StoredField(self._wfn, crystal, symmetry, *self._paths))

    def _setup(self) -> Setup:
        stored, reduce = self._stored(), self.parameters["symmetry"]

        def compute() -> Setup:
            self._team.log.info(
                f"{self._atoms.get_chemical_formula('metal')}: space group {stored.symmetry.name}, "
                f"states of {self._wfn.path}"
            )
            settings = {
                "wfn": str(self._wfn.path),
                "kpts": grid_settings(stored.grid),
                "soc": stored.spinors == 2,
                "symmetry": reduce,
            }
            key = {"files": stored.digest, "symmetry": reduce, "symprec": self.parameters["symprec"]}
            setup = Setup(
                stored.crystal,
                stored.symmetry,
                reduce,
                stored.grid,
                stored.cutoff,
                stored.spinors,
                stored.filling,
                None,
                key,
                settings,
            )
            self._check_gap(setup, self._wfn.energy_kn)
            return setup

        return self._stage("setup", (reduce, self.parameters["symprec"]), compute)

    def _mean_field(self, spinors: int | None = None) -> MeanField:
        return self._stored()  # type: ignore[return-value]

    def _energy_and_forces(self) -> dict[str, Any]:
        raise GwaseError("BerkeleyGW's files hold no total energy or forces. Use DFT.from_espresso for those.")

    def _default_bands(self, cutoff: float) -> int:
        return self._stored().most_bands()

    def _check_bands(self, grid: Grid, count: int) -> None:
        if count > self._stored().most_bands():
            raise GwaseError(
                f"nbands = {count}, but {self._wfn.path} has {self._stored().most_bands()} in whole multiplets. "
                "Lower it."
            )

    def _require_velocity(self, direction_jc: Array, cure: str) -> None:
        if not np.allclose(direction_jc @ self._stored().known_cc, direction_jc, atol=1e-6):
            lack = "does not give" if self._paths[0] else "is missing, so nothing gives"
            raise GwaseError(
                f"WFNq {lack} the limit q → 0 in the directions needed. {cure}, or give a wfnq with a general shift."
            )

    def _require_potential(self, what: str) -> None:
        if not self._stored().has_potential:
            raise GwaseError(f"{what} needs V_xc off the diagonal. Give the file VXC in place of vxc.dat.")
