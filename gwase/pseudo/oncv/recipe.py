"""The parameters from which a potential is generated, and the table that has them for each element.

`table.txt` describes its own columns.
"""

import functools
from dataclasses import dataclass
from importlib.resources import files

from ase.data import atomic_numbers

from gwase.atom.shells import Configuration, Shell, configuration, core_and_valence


@dataclass(frozen=True)
class ChannelRecipe:
    """For one l, which gets a projector for each of its reference `states` and each j.

    A state is a shell of the atom, or else a scattering state. That is given by its energy if it
    is the first, and by its distance from the state before it if not.
    """

    radius: float
    matched: int  # the value of a wave at that radius, and so many derivatives less one
    functions: int  # spherical Bessel functions, of which a wave consists within the radius
    wave_number: float  # beyond which its kinetic energy is minimised
    states: tuple[Shell | float, ...]


@dataclass(frozen=True)
class Recipe:
    """In Hartree atomic units."""

    symbol: str
    cutoff: float
    valence: tuple[tuple[Shell, float], ...]
    channels: tuple[ChannelRecipe, ...]  # for l = 0, 1, ...
    local_radius: float
    local_powers: tuple[int, ...]  # of r, in the polynomial that replaces the potential within it
    local_shift: float  # of that polynomial at the nucleus
    # The height and the width of the model core, in units of the density and the radius at which
    # core and valence are equal. A potential without one has none.
    core: tuple[float, ...]

    @property
    def charge(self) -> float:
        return sum(electrons for _, electrons in self.valence)

    @property
    def shells(self) -> list[Shell]:
        """Those that it has orbitals for: the valence, and any empty ones among its references."""
        return sorted(x for c in self.channels for x in c.states if isinstance(x, Shell))

    @property
    def configuration(self) -> Configuration:
        """Of all electrons."""
        core, _ = core_and_valence(atomic_numbers[self.symbol], self.charge)[0]
        return dict(sorted([*core.items(), *self.valence]))


@functools.cache
def table() -> dict[str, Recipe]:
    text = files("gwase.pseudo.oncv").joinpath("table.txt").read_text(encoding="utf-8")
    recipes = (parse_recipe(line) for line in text.splitlines() if not line.startswith("#"))
    return {recipe.symbol: recipe for recipe in recipes}


def parse_recipe(line: str) -> Recipe:
    head, local, core, *channels = (group.split() for group in line.split("|"))
    return Recipe(
        symbol=head[0],
        cutoff=float(head[1]),
        valence=tuple(configuration(" ".join(head[2:])).items()),
        channels=tuple(map(_channel, channels)),
        local_radius=float(local[0]),
        local_powers=tuple(map(int, local[1])),
        local_shift=float(local[2]),
        core=tuple(map(float, core)),
    )


def _channel(words: list[str]) -> ChannelRecipe:
    radius, matched, functions, wave_number, *states = words
    return ChannelRecipe(
        float(radius),
        int(matched),
        int(functions),
        float(wave_number),
        tuple(Shell.named(x) if x[-1].isalpha() else float(x) for x in states),
    )
