"""Where a stage keeps its finished pieces, so that a killed run resumes."""

from collections.abc import Callable

from gwase.arrays import Array
from gwase.parallel.team import Team

Piece = dict[str, Array]  # the named arrays that are stored together in one file


class Checkpoint:
    """A store of pieces by name. This base class keeps nothing; `folder.Folder` uses the disk."""

    def load(self, name: str) -> Piece | None:
        return None

    def save(self, name: str, piece: Piece) -> None:
        pass

    def cached(self, name: str, compute: Callable[[], Piece]) -> Piece:
        """Load a piece, or else compute and save it on this rank alone."""
        piece = self.load(name)
        if piece is None:
            piece = compute()
            self.save(name, piece)
        return piece

    def shared(self, name: str, compute: Callable[[], Piece], team: Team) -> Piece:
        """Load a piece for all ranks, or else compute it on all together and save it once."""
        stored = team.once(lambda: self.load(name))
        if stored is not None:
            return stored
        piece = compute()
        team.once(lambda: self.save(name, piece))
        return piece


NOWHERE = Checkpoint()
