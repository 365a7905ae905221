"""The setup of a mean field that is nothing but BerkeleyGW's files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.zone.kpoints import Grid
from gwase.errors import GwaseError
from gwase.formats.stored_field import StoredField
from gwase.inputs.layers import vacuum_warnings
from gwase.inputs.setup import Setup
from gwase.storage.keys import NotInKey


@dataclass(frozen=True, eq=False)
class StoredSetup(Setup):
    files: StoredField
    reduce: bool
    symprec: float
    wfn: Annotated[Path, NotInKey("The content of the files counts, and not their place.")]
    open_axis: int | None = None

    def __post_init__(self) -> None:
        files = self.files
        vars(self).update(
            grid=files.grid,
            cutoff=files.cutoff,
            spinors=files.spinors,
            crystal=files.crystal,
            space_group=files.symmetry,
            symmetry=files.symmetry,
            filling=files.filling,
            system=None,
            warnings=tuple(vacuum_warnings(files.crystal)),
        )

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "wfn": str(self.wfn),
            "kpts": self.grid.as_keyword(),
            "soc": self.spinors == 2,
            "symmetry": self.reduce,
        }

    def default_bands(self, screening_cutoff: float) -> int:
        return self.files.most_bands()

    def require_bands(self, grid: Grid, count: int) -> None:
        if count > self.files.most_bands():
            raise GwaseError(
                f"nbands = {count}, but {self.wfn} has {self.files.most_bands()} in whole "
                "multiplets. Lower it."
            )

    def require_velocity(self, direction_jc: Array, cure: str) -> None:
        known_cc = self.files.known_cc
        if not np.allclose(direction_jc @ known_cc, direction_jc, atol=1e-6):
            lack = "does not give" if known_cc.any() else "is missing, so nothing gives"
            raise GwaseError(
                f"WFNq {lack} the limit q → 0 in the directions needed. {cure}, or give a wfnq "
                "with a general shift."
            )

    def require_potential(self, what: str) -> None:
        if not self.files.has_potential:
            raise GwaseError(
                f"{what} needs V_xc off the diagonal. Give VXC, or a vxc.dat with those rows."
            )
