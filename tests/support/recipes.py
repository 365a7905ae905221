"""Recipes of potentials other than the default ones."""

from dataclasses import replace

from ase.data import atomic_numbers

from gwase.atom.all_electron import all_electron_atom
from gwase.atom.dirac import bound_state
from gwase.atom.shells import Shell, waves
from gwase.pseudo.files import read_potential
from gwase.pseudo.oncv.recipe import ChannelRecipe, Recipe
from gwase.text import read_text

POWERS = {3: (0, 4, 5, 6), 5: (0, 2, 4, 6)}  # by the option of the local potential


def with_smaller_radii(recipe, factor):
    """A third projector is left out, since its energy suits only its own radius."""
    channels = tuple(
        replace(x, radius=factor * x.radius, wave_number=x.wave_number / factor)
        for x in (replace(x, states=x.states[:2]) for x in recipe.channels)
    )
    radius, cutoff = factor * recipe.local_radius, recipe.cutoff / factor**2
    return replace(recipe, channels=channels, local_radius=radius, cutoff=cutoff)


def dojo_recipe(path):
    """From the parameters of a PseudoDojo potential, which its file repeats."""
    text = read_text(path).split("<PP_INPUTFILE>")[1].split("</PP_INPUTFILE>")[0]
    lines = [line.split() for line in text.splitlines() if line.strip()[:1] not in "#"]
    symbol, _, in_core, in_valence, *_ = lines.pop(0)

    def rows(count, width):
        return [[float(x) for x in lines.pop(0)[:width]] for _ in range(int(count))]

    shells = [(Shell(int(n), int(l)), f) for n, l, f in rows(int(in_core) + int(in_valence), 3)]
    core, valence = shells[: int(in_core)], shells[int(in_core) :]
    count = rows(1, 1)[0][0] + 1
    radial, ((_, form, radius, shift),), projectors = rows(count, 6), rows(1, 4), rows(count, 3)
    ((has_core, *factors),) = rows(1, 3)
    potential = read_potential(path)
    atom = all_electron_atom(atomic_numbers[symbol], dict(shells), potential.functional)

    def states(l, energy, count, spacing):
        """The file has the energies of j = l + 1/2, also where they are those of shells."""
        found, before = [], 0.0
        n = l + 1 + sum(shell.l == l for shell, _ in core)
        for i, wanted in enumerate([energy, energy + spacing][:count]):
            levels = [bound_state(atom.mesh, atom.potential_r, n + i, x, -0.1)[0] for x in waves(l)]
            is_shell = abs(levels[0] - wanted) < 1e-4 or Shell(n + i, l) in dict(valence)
            found.append(Shell(n + i, l) if is_shell else round(wanted - before, 3) + 0.0)
            before = sum(x.share * e for x, e in zip(waves(l), levels)) if is_shell else wanted
        return tuple(found)

    channels = tuple(
        ChannelRecipe(rc, int(matched), int(size), q, states(int(l), energy, int(count), spacing))
        for (l, rc, energy, matched, size, q), (_, count, spacing) in zip(radial, projectors)
    )
    local = (radius, POWERS[form], shift)
    model = tuple(factors) if has_core else ()
    return Recipe(symbol, potential.cutoff_hint, tuple(sorted(valence)), channels, *local, model)
