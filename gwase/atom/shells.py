"""The shells of an atom, and the electrons in them."""

from collections.abc import Iterable
from typing import NamedTuple

from ase.data import chemical_symbols

LETTERS = "spdf"


class Shell(NamedTuple):
    n: int
    l: int

    @classmethod
    def named(cls, name: str) -> "Shell":
        """From a name like "3d"."""
        return cls(int(name[0]), LETTERS.index(name[1]))

    def __str__(self) -> str:
        return f"{self.n}{LETTERS[self.l]}"

    @property
    def room(self) -> int:
        """The electrons that fill it."""
        return 4 * self.l + 2


class Wave(NamedTuple):
    """An angular momentum l with j = l ± 1/2, given as 2j."""

    l: int
    twice_j: int

    @property
    def kappa(self) -> int:
        """Dirac's quantum number."""
        return self.l if self.twice_j < 2 * self.l else -self.l - 1

    @property
    def share(self) -> float:
        """Of all states with its l."""
        return (self.twice_j + 1) / (4 * self.l + 2)

    @property
    def spin_orbit(self) -> float:
        """The value of L·S."""
        return -(self.kappa + 1) / 2


def waves(l: int) -> list[Wave]:
    """That with the larger j comes first."""
    return [Wave(l, twice_j) for twice_j in (2 * l + 1, 2 * l - 1) if twice_j > 0]


# The electrons of each shell. They spread evenly over its states, so the atom is spherical.
Configuration = dict[Shell, float]


def configuration(text: str) -> Configuration:
    """From words like "3d10 4s2"."""
    return {Shell.named(word): float(word[2:]) for word in text.split()}


_MADELUNG = sorted((Shell(n, l) for n in range(1, 8) for l in range(min(n, 4))), key=sum)
# Where the measured ground state is not that of Madelung's rule.
_EXCEPTIONS = {
    "Cr": "3d5 4s1",
    "Cu": "3d10 4s1",
    "Nb": "4d4 5s1",
    "Mo": "4d5 5s1",
    "Ru": "4d7 5s1",
    "Rh": "4d8 5s1",
    "Pd": "4d10 5s0",
    "Ag": "4d10 5s1",
    "La": "4f0 5d1",
    "Ce": "4f1 5d1",
    "Gd": "4f7 5d1",
    "Pt": "5d9 6s1",
    "Au": "5d10 6s1",
    "Ac": "5f0 6d1",
    "Th": "5f0 6d2",
    "Pa": "5f2 6d1",
    "U": "5f3 6d1",
    "Np": "5f4 6d1",
    "Cm": "5f7 6d1",
}


def ground_state(number: int) -> Configuration:
    """Of the neutral atom, in rising order of n and l."""
    room = {shell: float(shell.room) for shell in _MADELUNG}
    filled = _first_electrons(room, _MADELUNG, number)
    filled |= configuration(_EXCEPTIONS.get(chemical_symbols[number], ""))
    return {shell: count for shell, count in sorted(filled.items()) if count}


def _first_electrons(whole: Configuration, order: Iterable[Shell], count: float) -> Configuration:
    """So many electrons of a configuration, taken from its shells in this order."""
    taken: Configuration = {}
    for shell in order:
        if electrons := min(whole.get(shell, 0.0), count - sum(taken.values())):
            taken[shell] = electrons
    return taken


def core_and_valence(number: int, charge: float) -> list[tuple[Configuration, Configuration]]:
    """The ways in which an atom can have so many valence electrons, the usual one first.

    A core fills up by n and then by l, which puts 4f before 5s. Or else it leaves out its last f
    shell. A lanthanide may also keep an open 4f shell in its core, and the rest in 6s and 5d.
    """
    whole = ground_state(number)
    count = number - charge
    f_last = sorted(whole, key=lambda x: (x.n + 1, 1.5) if x.l == 3 else x)
    found = []
    for order in (sorted(whole), f_last):
        core = _first_electrons(whole, order, count)
        split = (core, {shell: x for shell, x in whole.items() if shell not in core})
        if all(x == shell.room for shell, x in core.items()) and split not in found:
            found.append(split)
    if 58 <= number <= 71 and charge in (2, 3, 10, 11):
        outer = {Shell(6, 0): 2.0, Shell(5, 2): charge % 2}
        whole |= outer | {Shell(4, 3): number - 56 - charge % 2}
        core = _first_electrons(whole, sorted(whole.keys() - outer.keys()), count)
        found.append((core, {shell: x for shell, x in whole.items() if x and shell not in core}))
    return found


def period(number: int) -> int:
    """The row of the periodic table, which is the n of the outermost s and p shells."""
    return 1 + sum(number > noble for noble in (2, 10, 18, 36, 54, 86))
