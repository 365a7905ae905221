"""The radial states of the shells of an atom."""

from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.atom.shells import Configuration, Shell, Wave, waves

_SIGNIFICANT = 0.01  # of its largest value, from which on a state is clear of numerical noise


class RadialState(NamedTuple):
    """r times the large and the small component. That of a pseudo-atom has no small one."""

    energy: float
    large_r: Array
    small_r: Array

    @classmethod
    def of(cls, energy: float, large_r: Array, small_r: Array) -> "RadialState":
        sign = outer_sign(large_r)
        return cls(float(energy), sign * large_r, sign * small_r)

    def times(self, other: "RadialState") -> Array:
        """Their pair density, per radius."""
        return self.large_r * other.large_r + self.small_r * other.small_r


class ShellStates(dict[tuple[Shell, Wave], RadialState]):
    def charge(self, shells: Configuration) -> Array:
        """4πr²ρ of these electrons."""
        parts = (shells.get(shell, 0) * w.share * x.times(x) for (shell, w), x in self.items())
        return np.asarray(sum(parts))

    def level(self, shell: Shell) -> float:
        """The mean over its states."""
        return sum(wave.share * self[shell, wave].energy for wave in waves(shell.l))


def outer_sign(radial_r: Array) -> float:
    """That of its outermost lobe, in which a pseudo-wave and the true one agree."""
    return float(np.sign(radial_r[abs(radial_r) > _SIGNIFICANT * abs(radial_r).max()][-1]))
