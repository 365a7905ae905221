"""The screening of several nested bases for the price of the largest.

χ is summed shell by shell over the bands at the largest cutoff; each smaller basis is a partial sum and
a leading block of that.
"""

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.average import Coulomb
from gwase.electrons.orbitals import Library
from gwase.parallel.team import Team
from gwase.screening.dielectric import invert
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.stage import Screening, Stage, batches
from gwase.screening.transitions import Transfer, Transitions
from gwase.storage.checkpoint import Checkpoint


def screen_nested(
    library: Library,
    counts: list[int],
    screenings: list[Screening],
    checkpoints: list[Checkpoint],
    coulomb: Coulomb,
    limit: OpticalLimit,
    team: Team,
) -> None:
    """Fill the empty `screenings`, which like their band `counts` go from small to large."""
    largest, crystal = screenings[-1], coulomb.crystal
    frequencies, point_qi = largest.settings.frequencies, largest.stars.irreducible_pi
    shells = [library.truncated(count, below) for count, below in zip(counts, [0, *counts])]
    missing = sorted(
        {q for screening, checkpoint in zip(screenings, checkpoints) for q in screening.restore(checkpoint)}
    )
    each = 32 * (1 + len(frequencies.points)) * crystal.sphere_size(largest.settings.cutoff) ** 2
    with team.log.progress("screening", len(missing) * len(shells)) as advance:
        for batch in batches(missing, each, team):
            transfers = {q: Transfer(point_qi[q], largest.settings.cutoff, library.stars, crystal) for q in batch}
            totals: dict[int, Array] = {}
            for shell, screening, checkpoint in zip(shells, screenings, checkpoints):
                stage = Stage(Transitions(shell, largest.settings.cutoff, team), largest, coulomb, limit, team, advance)
                totals = {q: part + totals.get(q, 0) for q, part in stage.responses(transfers).items()}

                def finish(
                    q: int,
                    screening: Screening = screening,
                    checkpoint: Checkpoint = checkpoint,
                    totals: dict[int, Array] = totals,
                ) -> None:
                    transfer = Transfer(point_qi[q], screening.settings.cutoff, library.stars, crystal)
                    static_GG, *others = totals[q][:, : transfer.size, : transfer.size]
                    piece = vars(
                        invert(transfer, static_GG.copy(), np.array(others), None, frequencies, limit, library.dtype)
                    )
                    checkpoint.save(f"q{q}", piece)
                    screening.keep(q, piece)

                team.run(finish, list(totals))
