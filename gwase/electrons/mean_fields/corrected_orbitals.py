"""The orbitals of a corrected mean field, which share their higher bands with its start."""

from copy import copy
from dataclasses import replace

from gwase.crystal.states import States
from gwase.electrons.held_states import HeldStates
from gwase.electrons.mean_fields.corrected import CorrectedField
from gwase.electrons.orbitals import Orbitals


class CorrectedOrbitals(Orbitals):
    """The orbitals of `start`, with the bands up to the top of the window corrected by `field`.

    `lowest_p` are the uncorrected states of those bands, which every rank must hold.
    """

    def __init__(self, start: Orbitals, field: CorrectedField, lowest_p: list[HeldStates]) -> None:
        vars(self).update(vars(start))
        self.mean_field = field
        self.energy_pn = list(self.energy_pn)
        self._low = dict(self._low)
        self._parts = list(self._parts)
        team = self._team

        def correct(held: HeldStates) -> States:
            return field.correction(held.get()).astype(self.dtype)

        for first in range(0, len(lowest_p), team.workers):
            batch = team.map(correct, lowest_p[first : first + team.workers])
            for p, lowest in enumerate(batch, first):
                self._replace(p, lowest, field)

    def _replace(self, p: int, lowest: States, field: CorrectedField) -> None:
        kept = self._team.kept
        self.energy_pn[p] = field.levels(lowest, self.energy_pn[p])
        before = self.low(p)
        low = States.joined([lowest, before[len(lowest) :]])
        low = replace(low, energy_n=self.energy_pn[p][: len(low)])
        self._low[p] = HeldStates(low.window(0, len(before)), kept)
        higher = [copy(block) for block in self._parts[p]]
        for block in higher:
            block.drop_below(len(lowest), self.energy_pn[p])
        self._parts[p] = [HeldStates(lowest, kept), *higher]
