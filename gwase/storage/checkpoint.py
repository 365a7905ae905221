"""Where a stage keeps its finished pieces, so that a killed run resumes."""

from collections.abc import Callable

from gwase.arrays import Array

Piece = dict[str, Array]


class Checkpoint:
    """Keeps nothing. The calculators' store derives from this."""

    def load(self, name: str) -> Piece | None:
        return None

    def save(self, name: str, piece: Piece) -> None:
        pass

    def cached(self, name: str, compute: Callable[[], Piece]) -> Piece:
        piece = self.load(name)
        if piece is None:
            piece = compute()
            self.save(name, piece)
        return piece


NOWHERE = Checkpoint()
