"""Where a stage keeps its finished pieces, so that a killed run resumes."""

from gwase.arrays import Array

Piece = dict[str, Array]


class Checkpoint:
    """Keeps nothing. The calculators' store derives from this."""

    def load(self, name: str) -> Piece | None:
        return None

    def save(self, name: str, piece: Piece) -> None:
        pass


NOWHERE = Checkpoint()
