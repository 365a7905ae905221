"""The screening of several nested bases for the price of the largest.

χ is summed shell by shell over the bands at the largest cutoff. Each smaller basis is a partial sum
and a leading block of that.
"""

from dataclasses import dataclass
from functools import partial

from gwase.arrays import Array
from gwase.parallel.team import Team
from gwase.screening.dielectric import Response, dielectric_matrix
from gwase.screening.matrices import Screening
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.sources import Sources, TransitionSets
from gwase.screening.stage import ResponseSums, transfers_of
from gwase.storage.checkpoint import Checkpoint


@dataclass(frozen=True, eq=False)
class Rung:
    """One basis of the ladder, with the screening to be filled."""

    count: int
    screening: Screening
    checkpoint: Checkpoint


def screen_nested(
    rungs: list[Rung], missing: list[int], sources: Sources, limit: OpticalLimit, team: Team
) -> None:
    """The rungs go from small to large."""
    largest = rungs[-1].screening

    def finish(rung: Rung, totals: dict[int, Array], q: int) -> None:
        transfer = transfers_of(rung.screening, [q])[q]
        block_wGG = totals[q][:, : transfer.size, : transfer.size].copy()
        response = Response(block_wGG[0], block_wGG[1:])
        found = dielectric_matrix(
            transfer, response, largest.settings.frequencies, limit, sources.bands.dtype
        )
        rung.screening.add(q, found, rung.checkpoint)

    with team.log.progress("screening", len(missing) * len(rungs)) as advance:
        for batch in largest.batches(missing, copies=2):
            transfers = transfers_of(largest, batch)
            totals: dict[int, Array] = {}
            below = 0
            for rung in rungs:
                in_shell = sources.truncated(rung.count, below)
                shell = TransitionSets(in_shell, largest.settings.cutoff, team)
                parts = ResponseSums(shell, largest, transfers, team, advance).direct()
                totals = {q: part + totals.get(q, 0) for q, part in parts.items()}
                team.run(partial(finish, rung, totals), list(totals))
                below = rung.count
