"""The default potentials, which are generated on first use and then kept in the user's cache."""

import functools
from dataclasses import replace

from gwase.errors import GwaseError
from gwase.pseudo.kept import kept
from gwase.pseudo.oncv.generator import blank_potential, generate
from gwase.pseudo.oncv.recipe import table
from gwase.pseudo.potential import Channel, Orbital, Potential
from gwase.storage.checkpoint import Piece

_FIELDS = ("local_r", "core_r", "valence_r")


@functools.cache
def generated(symbol: str, functional: str) -> Potential:
    if symbol not in table():
        raise GwaseError(
            f"The default potentials cover H to Rn, and not {symbol}. Give a file with "
            f"pseudopotentials={{'{symbol}': path, ...}}."
        )
    recipe = table()[symbol]
    blank = blank_potential(recipe, functional)
    name = f"{symbol}-{functional}-{blank.digest[:16]}"
    piece = kept(
        name, {"parameters": blank.parameters}, lambda: _as_piece(generate(recipe, functional))
    )
    return replace(
        blank,
        channels=tuple(
            Channel(l, piece[f"beta{l}"], piece[f"h{l}"], piece[f"k{l}"])
            for l in range(len(recipe.channels))
        ),
        orbitals=tuple(
            Orbital(str(x), x.l, dict(recipe.valence).get(x, 0.0), piece[str(x)])
            for x in recipe.shells
        ),
        local_r=piece["local_r"],
        core_r=piece.get("core_r"),
        valence_r=piece["valence_r"],
    )


def _as_piece(potential: Potential) -> Piece:
    piece = {name: x_r for name in _FIELDS if (x_r := getattr(potential, name)) is not None}
    for x in potential.channels:
        piece |= {f"beta{x.l}": x.beta_ir, f"h{x.l}": x.h_ij, f"k{x.l}": x.k_ij}
    return piece | {orbital.name: orbital.radial_r for orbital in potential.orbitals}
