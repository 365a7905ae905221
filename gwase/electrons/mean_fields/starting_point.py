"""A mean field with the filling of its bands: what the many-body stages start from."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.dft.scf.iteration import GroundState
from gwase.electrons.mean_fields.corrected import CorrectedField
from gwase.electrons.mean_fields.kohn_sham import KohnSham
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.electrons.occupations import Occupations


@dataclass(frozen=True, eq=False)
class StartingPoint:
    """A mean field with its occupations, and its `ground_state` if that is at hand."""

    mean_field: MeanField
    occupations: Occupations  # on the grid of the density
    ground_state: GroundState | None
    doubts: tuple[str, ...] = field(default=(), kw_only=True)

    def with_spinors(self, spinors: int) -> MeanField:
        """The mean field for this number of spinor components.

        If that is not its own, the result has the same density with spin-orbit coupling switched on
        or off.
        """
        return self.mean_field if spinors == self.mean_field.spinors else self._switched

    @cached_property
    def vacuum_levels(self) -> tuple[float, float] | None:
        """The vacuum levels below and above a layer, or None in bulk or without the potential."""
        mean_field = self.mean_field
        if mean_field.crystal.layer is None or not isinstance(
            mean_field, KohnSham | CorrectedField
        ):
            return None
        return mean_field.system.vacuum_levels(mean_field.density.value_G)

    def unbound_warnings(self, energy_kn: Array, band_n: Array) -> list[str]:
        """Warn of mean-field levels that lie above the vacuum level, and so are not bound."""
        if self.vacuum_levels is None or energy_kn.max() < min(self.vacuum_levels):
            return []
        first = band_n[np.argmax(energy_kn.max(axis=0) >= min(self.vacuum_levels))]
        return [
            f"From band {first} on, some levels lie above the vacuum level. Those are not bound to "
            "the layer, and depend on the height of the cell."
        ]

    @cached_property
    def _switched(self) -> MeanField:
        assert isinstance(self.mean_field, KohnSham)
        return self.mean_field.with_spinors(3 - self.mean_field.spinors)
