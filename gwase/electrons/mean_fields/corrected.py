"""A mean field plus a static correction: the Hamiltonian of self-consistent quasiparticles."""

from copy import copy
from dataclasses import dataclass, replace
from enum import Enum
from typing import Protocol

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import LARGEST_MULTIPLET
from gwase.crystal.states import States
from gwase.dft.filling import Filling
from gwase.electrons.mean_fields.kohn_sham import KohnSham
from gwase.electrons.mean_fields.protocol import AtHand, MeanField
from gwase.parallel.team import Team

_SQUEEZE = 0.25  # of the spacing of higher levels that the top of the window would overtake


class Mixing(Enum):
    """What a correction does to the states. The value is the stiffness of `Moved.growth`."""

    NONE = 0.01 / Hartree  # it only shifts the levels
    # It mixes them. It follows them as they turn with k, but not across a smaller gap than this,
    # which is about what the bands gain over the range of the screened exchange in k.
    FULL = 4 / Hartree


class Correction(Protocol):
    """A static correction Δ to a mean field.

    It acts as a matrix on the bands of its `window`, and shifts all others rigidly.
    """

    @property
    def window(self) -> range: ...

    @property
    def mixing(self) -> Mixing: ...

    def mixed(self) -> "Correction":
        """The same correction, set to mix the states between the points of its grid."""
        ...

    @property
    def above(self) -> float:
        """The rigid shift of the bands above the window."""
        ...

    def known(self, k: Array) -> States | None:
        """The mean-field states up to the top of the window, if they are at hand."""
        ...

    def __call__(self, states: States) -> States:
        """Turn mean-field states into as many eigenstates of H + Δ, in rising order.

        The states are all those up to the top of the window, or those of the window alone.
        """
        ...


@dataclass(frozen=True, eq=False)
class Moved:
    """The levels E of quasiparticles, and their expectation values ε of the mean field's H."""

    energy_n: Array
    reference_n: Array

    def growth(self, ket: "Moved", mixing: Mixing) -> Array:
        """The factor on ⟨n|∂H/∂k|m⟩ from the correction.

        (E_n - E_m)/(ε_n - ε_m) keeps the position elements those of the mean field. Across a small
        or inverted gap they are singular, and the factor is bounded instead.
        """
        reference_nm = self.reference_n[:, None] - ket.reference_n
        opening_nm = self.energy_n[:, None] - ket.energy_n - reference_nm
        wide_nm = abs(reference_nm) > mixing.value
        relative_nm = opening_nm / np.where(wide_nm, reference_nm, 1.0)
        return 1 + np.where(wide_nm, relative_nm, abs(opening_nm) / mixing.value)


class CorrectedField:
    """The mean field H + Δ of the Kohn-Sham `start` H and a correction. Implements `MeanField`.

    `change_G` is its density less that of H.
    """

    has_density = True
    is_divisible = False

    def __init__(
        self, start: KohnSham, correction: Correction, change_G: Array, filling: Filling
    ) -> None:
        self.start = start
        self.correction = correction
        self.filling = filling
        self.system = start.system
        self.crystal = start.crystal
        self.symmetry = start.symmetry
        self.spinors = start.spinors
        self.cutoff = start.cutoff
        self.density = self.system.space.field(start.density.value_G + change_G)
        self._hartree = self.system.field_of_change(start.density.value_G, change_G)

    def uncorrected(self, k: Array, count: int, team: Team | None = None) -> States:
        """The lowest states of H at k: at least `count` bands, and at least the whole window."""
        stop = self.correction.window.stop
        known = self.correction.known(k) if count <= stop else None
        return known or self.start.states(k, max(count, stop), team)

    def corrected(self, states: States) -> States:
        """Turn the lowest states of H, which must cover the window, into those of H + Δ."""
        lowest = self.correction(states.window(0, self.correction.window.stop))
        energy_n = self.levels(lowest, states.energy_n)
        return replace(States.joined([lowest, states[len(lowest) :]]), energy_n=energy_n)

    def levels(self, lowest: States, reference_n: Array) -> Array:
        """The levels of the corrected states `lowest`, followed by the shifted higher levels of H.

        `reference_n` are all the levels of H. The higher ones are raised further where that is
        needed to keep the order rising.
        """
        count = len(lowest)
        higher_n = reference_n[count:]
        least_n = lowest.energy_n[-1] + _SQUEEZE * (higher_n - reference_n[:count][-1])
        return np.append(lowest.energy_n, np.maximum(higher_n + self.correction.above, least_n))

    def states(self, k: Array, count: int, team: Team | None = None) -> States:
        return self.corrected(self.uncorrected(k, count, team)).window(0, count)

    def solve(self, k: Array, count: int, precise: int, team: Team) -> AtHand:
        return AtHand(self.states(k, count, team))

    def velocity(self, bra: States, ket: States) -> Array:
        left = self._moved(bra)
        right = left if ket is bra else self._moved(ket)
        return self.start.velocity(bra, ket) * left.growth(right, self.correction.mixing)

    def unshifted(self, states: States) -> tuple[States, MeanField]:
        if self.correction.mixing is Mixing.FULL:
            return states, self
        return replace(states, energy_n=self._moved(states).reference_n), self.start

    def mixed(self) -> "CorrectedField":
        """The same field with a correction that mixes the states.

        It has the effective masses that belong to its gap, even if this field's own states are
        those of H.
        """
        field = copy(self)
        field.correction = self.correction.mixed()
        return field

    def exchange_correlation(self, states: States) -> Array:
        """All that stands for Σ in H + Δ, between its eigenstates: V_xc + Δ - δV_Hartree."""
        correction_nn = np.diag(states.energy_n) - self.start.hamiltonian(states)
        hartree_nn = self._hartree.expectation(states.miller_Gi, states.coeff_Gsn)
        return self.start.exchange_correlation(states) + correction_nn - hartree_nn

    def diagonal_exchange_correlation(self, states: States) -> Array:
        return self.exchange_correlation(states).diagonal()

    def _moved(self, states: States) -> Moved:
        """The levels of these corrected states, with their expectation values of H."""
        reference_n = states.energy_n - self.correction.above
        mixed_n = np.flatnonzero(states.band_n < self.correction.window.stop + LARGEST_MULTIPLET)
        if len(mixed_n):
            reference_n[mixed_n] = self.start.hamiltonian(states[mixed_n]).diagonal().real
        return Moved(states.energy_n, reference_n)
