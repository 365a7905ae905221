"""What is worked out once for an element, and then kept in the user's cache.

A file there is named after all that decides its content, and appears whole or not at all. So any
number of processes may make it at once. Without a cache that can be written, each makes its own.
"""

from collections.abc import Callable
from contextlib import suppress

from threadpoolctl import threadpool_limits

from gwase.errors import GwaseError
from gwase.parallel.log import Log
from gwase.pseudo.tables import cache
from gwase.storage.checkpoint import Piece
from gwase.storage.folder import Folder
from gwase.storage.keys import Key


def kept(name: str, key: Key, make: Callable[[], Piece]) -> Piece:
    """Return the piece of this name and key from the cache, or else make it and put it there."""
    folder = Folder(cache() / ".generated", key, Log(speaks=False))
    piece = None
    with suppress(GwaseError):
        piece = folder.load(name)
    if piece is None:
        with threadpool_limits(1):  # so that all ranks get the same last bits
            piece = make()
        with suppress(GwaseError):
            folder.save(name, piece)
    return piece
