"""States whose coefficients lie within a memory budget, or on disk."""

from dataclasses import replace

import numpy as np

from gwase.crystal.states import States
from gwase.parallel.budget import MemoryBudget


class HeldStates:
    def __init__(self, states: States, budget: MemoryBudget) -> None:
        self.band_n = states.band_n
        self.energy_n = states.energy_n
        self._frame = replace(states, coeff_Gsn=np.zeros(0))
        self._coefficients = budget.hold(states.coeff_Gsn)

    def get(self) -> States:
        return replace(self._frame, coeff_Gsn=self._coefficients.get())
