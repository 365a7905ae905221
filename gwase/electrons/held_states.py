"""States whose coefficients lie within a memory budget, or on disk."""

from dataclasses import replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.parallel.budget import MemoryBudget


class HeldStates:
    """States that hand their coefficients to a `MemoryBudget`, from which `get` fetches them."""

    def __init__(self, states: States, budget: MemoryBudget) -> None:
        self._frame = replace(states, coeff_Gsn=states.coeff_Gsn[:0].copy())
        self._coefficients = budget.hold(states.coeff_Gsn)
        self._skipped = 0

    @property
    def band_n(self) -> Array:
        return self._frame.band_n

    @property
    def energy_n(self) -> Array:
        return self._frame.energy_n

    def get(self) -> States:
        coeff_Gsn = self._coefficients.get()
        if self._skipped:
            coeff_Gsn = np.ascontiguousarray(coeff_Gsn[:, :, self._skipped :])
        return replace(self._frame, coeff_Gsn=coeff_Gsn)

    def drop_below(self, first: int, level_m: Array) -> None:
        """Drop the bands below number `first`, and give the others new energies.

        `level_m` has the energies of all bands, from band 0. The stored coefficients are left as
        they are, so copies of this object can share them.
        """
        kept = self._frame[np.flatnonzero(self.band_n >= first)]
        self._skipped += len(self.band_n) - len(kept)
        self._frame = replace(kept, energy_n=level_m[kept.band_n])
