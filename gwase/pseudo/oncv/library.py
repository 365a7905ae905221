"""The default potentials, which are generated on first use and then kept in the user's cache.

A file there is named after all that decides its content, and appears whole or not at all. So any
number of processes may make it at once. Without a cache that can be written, each makes its own.
"""

import functools
from contextlib import suppress
from dataclasses import replace

from threadpoolctl import threadpool_limits

from gwase.errors import GwaseError
from gwase.parallel.log import Log
from gwase.pseudo.oncv.generator import blank_potential, generate
from gwase.pseudo.oncv.recipe import table
from gwase.pseudo.potential import Channel, Orbital, Potential
from gwase.pseudo.tables import cache
from gwase.storage.checkpoint import Piece
from gwase.storage.folder import Folder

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
    folder = Folder(cache() / ".generated", {"parameters": blank.parameters}, Log(speaks=False))
    name = f"{symbol}-{functional}-{blank.digest[:16]}"
    piece = None
    with suppress(GwaseError):
        piece = folder.load(name)
    if piece is None:
        with threadpool_limits(1):  # so that all ranks get the same last bits
            piece = _as_piece(generate(recipe, functional))
        with suppress(GwaseError):
            folder.save(name, piece)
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
