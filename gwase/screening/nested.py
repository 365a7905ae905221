"""The screening of several nested bases for the price of the largest.

χ is summed shell by shell over the bands at the largest cutoff. Each smaller basis is a partial sum
and a leading block of that.
"""

from dataclasses import dataclass
from functools import partial

from gwase.arrays import Array
from gwase.parallel.helpers import Helpers
from gwase.parallel.team import Team
from gwase.screening.chi0.sources import Sources, TransitionSets
from gwase.screening.dielectric import Response
from gwase.screening.dyson import DysonEquation
from gwase.screening.matrices import Screening
from gwase.screening.sums import ResponseSums, transfers_of
from gwase.storage.checkpoint import Checkpoint


@dataclass(frozen=True, eq=False)
class NestedBasis:
    """The number of bands of one basis, with the screening that is to be filled for it."""

    count: int
    screening: Screening
    checkpoint: Checkpoint


def screen_nested(
    bases: list[NestedBasis], missing: list[int], sources: Sources, dyson: DysonEquation, team: Team
) -> None:
    """Add the `missing` q-points to the screening of each basis. They go from small to large."""
    largest = bases[-1].screening

    def finish(basis: NestedBasis, totals: dict[int, Array], q: int, helpers: Helpers) -> None:
        transfer = transfers_of(basis.screening, [q])[q]
        block_wGG = totals[q][:, : transfer.size, : transfer.size]
        response = Response.of_wedge(block_wGG, transfer, dyson.frequencies, dyson.dtype, helpers)
        basis.screening.add(q, dyson(transfer, response, helpers), basis.checkpoint)

    with team.log.progress("screening", len(missing) * len(bases)) as advance:
        for batch in largest.batches(missing, copies=2):
            transfers = transfers_of(largest, batch)
            totals: dict[int, Array] = {}
            below = 0
            for basis in bases:
                in_shell = sources.truncated(basis.count, below)
                shell = TransitionSets(in_shell, largest.settings.cutoff, team)
                parts = ResponseSums(shell, largest, transfers, team, advance).over_the_wedges(
                    dyson.frequencies
                )
                totals = {q: part + totals.get(q, 0) for q, part in parts.items()}
                basis.screening.on_owners(partial(finish, basis, totals), batch)
                below = basis.count
