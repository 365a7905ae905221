"""All that the Kohn-Sham potential is made from."""

from dataclasses import dataclass, field

import numpy as np

from gwase.arrays import Array


def nothing() -> Array:
    """Return the empty array that stands for an absent part of a density."""
    return np.zeros((0, 0), complex)


@dataclass(frozen=True, eq=False)
class Density:
    """The valence electrons per volume, and their magnetisation m = n↑ - n↓ if they have one.

    m has one component in a collinear magnet, and else three. `occupation_PP` is the density
    matrix of the shells that have a Hubbard U, over (atom, m, spin).
    """

    charge_G: Array
    spin_cG: Array = field(default_factory=nothing)
    occupation_PP: Array = field(default_factory=nothing)

    def __sub__(self, other: "Density") -> "Density":
        return self.like(self.flat - other.flat)

    @property
    def flat(self) -> Array:
        """All three parts as one vector, for the mixer."""
        return np.concatenate([self.charge_G, self.spin_cG.ravel(), self.occupation_PP.ravel()])

    def like(self, flat_x: Array) -> "Density":
        """Return the density of this shape whose `flat` vector is given."""
        charge_G, spin_x, occupation_x = np.split(
            flat_x, np.cumsum([len(self.charge_G), self.spin_cG.size])
        )
        return Density(
            charge_G,
            spin_x.reshape(self.spin_cG.shape),
            occupation_x.reshape(self.occupation_PP.shape),
        )
