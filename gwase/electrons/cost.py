"""How many bands the sums will have at each k-point, for the cost models."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.zone.interleaving import Interleaving
from gwase.crystal.zone.kpoints import Stars
from gwase.crystal.zone.sampling import Sampling
from gwase.dft.cost import Sizes, solver_cost
from gwase.electrons.one_point import empty_bands_within, low_empty_bands
from gwase.electrons.windows import EDGES, Windows
from gwase.parallel.cost import Step
from gwase.parallel.team import Team

_FOUND_SHARE = 0.85  # of `empty_bands_within`, that really lie there


@dataclass(frozen=True, eq=False)
class PointBands:
    """The numbers of bands at each irreducible point: those solved for, and the empty ones in χ."""

    stars: Stars
    solved_p: Array
    empty_p: Array

    @classmethod
    def of(cls, sizes: Sizes, stars: Stars, count: int, windows: Windows) -> "PointBands":
        """Estimate the numbers for sums over `count` bands, with `windows` whose bottom is 0."""
        low = low_empty_bands(sizes.crystal, sizes.spinors)

        def within(energy: float) -> int:
            found = (
                count
                if np.isinf(energy)
                else empty_bands_within(sizes.crystal, sizes.spinors, energy)
            )
            return min(count - sizes.filled, max(low, found))

        start_l = np.array([0, *(_FOUND_SHARE * within(edge.start) for edge in EDGES)])
        end_l = np.array(
            [*(_FOUND_SHARE * within(edge.end) for edge in EDGES), count - sizes.filled]
        )
        band_n = np.arange(count - sizes.filled)[:, None]
        in_window_nl = (start_l <= band_n) & (band_n < end_l)
        empty_p = np.count_nonzero(in_window_nl @ windows.factor_lp, axis=0)
        return cls(stars, sizes.filled + np.array(list(map(within, windows.ceiling_p))), empty_p)

    def images(self, transfers: Stars) -> Array:
        """The number of pairs (k, q) that symmetry leaves distinct, for each star of k."""
        return distinct_transfers(self.stars.irreducible_pi, transfers)


@dataclass(frozen=True, eq=False)
class BandSums:
    """The numbers of bands in Σ and in χ on the grid, and on its shifted copies (`between`)."""

    sampling: Sampling
    in_sigma: PointBands
    in_chi: PointBands
    between: PointBands | None
    has_small_box: bool

    @classmethod
    def of(
        cls,
        sizes: Sizes,
        sampling: Sampling,
        count: int,
        shortcuts: bool,
        copies: Interleaving | None,
    ) -> "BandSums":
        stars = sampling.closed_stars
        windows = Windows.everywhere(0.0, len(stars))
        if shortcuts:
            windows = Windows.thinned(0.0, sampling, stars.irreducible_pi)
        on_grid = PointBands.of(sizes, stars, count, windows)
        if copies is None:
            return cls(sampling, on_grid, on_grid, None, shortcuts)
        in_chi = PointBands.of(sizes, stars, count, windows.with_lowest(copies.own_share))
        lowest = Windows.lowest(0.0, len(copies.transfers), 1.0)
        between = PointBands.of(sizes, copies.transfers, count, lowest)
        return cls(sampling, on_grid, in_chi, between, shortcuts)


def states_step(sizes: Sizes, sums: BandSums, item: int, team: Team) -> Step:
    """The cost of solving for the bands of GW, with `item` bytes for each coefficient."""
    precise = sizes.filled + low_empty_bands(sizes.crystal, sizes.spinors)
    sets = [x.solved_p for x in (sums.in_sigma, sums.between) if x is not None]
    costs = {
        count: solver_cost(sizes, count, precise, team) for count in np.unique(np.hstack(sets))
    }
    work = 0.0
    for count_p in sets:
        work_p = [costs[count].work for count in count_p]
        work += team.workers * team.longest(work_p, sizes.is_divisible and sizes.channels == 1)
    at_once = np.sort(sets[0])[:: -team.comm.size][: team.threads]
    points = sum(map(len, sets))
    return Step(
        name="states",
        sizes=f"{'up to ' * (len(costs) > 1)}{max(costs)} bands at {points} k-points",
        memory=sum(costs[count].memory for count in at_once),
        flexible=sum(costs[count].flexible for count in at_once),
        stored=sum(count_p.sum() for count_p in sets) * sizes.order * item,
        work=work,
        cure="{root:.0%} of nbands",
        threads=len(at_once),
    )


def distinct_transfers(point_ki: Array, transfers: Stars) -> Array:
    """The number of q-points that the little group of each k-point leaves distinct.

    By Burnside's lemma that is the mean number of q-points that one of its operations keeps.
    """
    matrix_gii = transfers.symmetry.matrices
    keeps_gk = _fixed(matrix_gii, point_ki)
    return _fixed(matrix_gii, transfers.point_ki).sum(axis=1) @ keeps_gk / keeps_gk.sum(axis=0)


def _fixed(matrix_gii: Array, point_ki: Array) -> Array:
    """Whether each operation keeps each point, as [g, k]."""
    moved_gki = point_ki @ matrix_gii.swapaxes(1, 2) - point_ki
    return abs(moved_gki - np.rint(moved_gki)).max(axis=2) < 1e-7
