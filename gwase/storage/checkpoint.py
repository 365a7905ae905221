"""Where a stage keeps its finished pieces, so that a killed run resumes."""

from collections.abc import Callable

from gwase.arrays import Array
from gwase.parallel.team import Team

Piece = dict[str, Array]


class Checkpoint:
    """Keeps nothing. `folder.Folder` keeps pieces on disk."""

    def load(self, name: str) -> Piece | None:
        return None

    def save(self, name: str, piece: Piece) -> None:
        pass

    def cached(self, name: str, compute: Callable[[], Piece]) -> Piece:
        """A piece that this rank computes alone."""
        piece = self.load(name)
        if piece is None:
            piece = compute()
            self.save(name, piece)
        return piece

    def shared(self, name: str, compute: Callable[[], Piece], team: Team) -> Piece:
        """A piece that all ranks compute together, and all get."""
        stored = team.once(lambda: self.load(name))
        if stored is not None:
            return stored
        piece = compute()
        team.once(lambda: self.save(name, piece))
        return piece


NOWHERE = Checkpoint()
