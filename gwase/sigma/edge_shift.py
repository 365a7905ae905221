"""What the limits of the basis and of the k-grid add to the levels of a crystal with a gap.

A search finds those limits for the two band edges. All levels on one side of the gap converge much
as their edge does, so they move with it:

    E → E + δ_v below the middle of the gap, and E + δ_c above it.
"""

from dataclasses import dataclass, replace

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.sigma.dyson import SMALLEST_Z
from gwase.sigma.levels import LIMIT, Levels

# The levels are shifted to the limit of a gap wider than this. Those beside a narrower one mix, and
# do not move rigidly.
RIGID_GAP = 0.5 / Hartree


@dataclass(frozen=True)
class EdgeShift:
    """The shifts δ_v and δ_c, and the middle of the gap before them. The default moves nothing."""

    valence: float = 0.0
    conduction: float = 0.0
    middle: float = 0.0

    def __call__(self, energy_x: Array) -> Array:
        """The shifted quasiparticle energies."""
        return energy_x + self.at(energy_x)

    def at(self, energy_x: Array) -> Array:
        """The shift of each quasiparticle energy."""
        return np.where(energy_x < self.middle, self.valence, self.conduction)

    def static_term(self, levels: Levels) -> Array:
        """The term of Σ that shifts these levels, which follow Σ with their weight Z."""
        return self.at(levels.energy_n) / np.clip(levels.z_n, SMALLEST_Z, 1)

    def applied(self, levels: Levels, linearized: bool) -> Levels:
        """The shifted levels, with a term of Σ that accounts for the shift."""
        term_n = self.static_term(levels) if linearized else self.at(levels.energy_n)
        return replace(levels.with_term(LIMIT, term_n), energy_n=self(levels.energy_n))


NO_SHIFT = EdgeShift()
