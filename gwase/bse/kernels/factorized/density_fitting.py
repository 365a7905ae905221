"""Pair densities of a whole grid from their values at a few points in the cell.

M(G) ≈ Σ_μ ζ_μ(G) f(r_μ), where f is the periodic part of conj(ψ_nk) ψ_n'k'. This is interpolative
separable density fitting (Lu and Ying, J. Comput. Phys. 302, 329 (2015)), here fitted to random
pairs, with points chosen for what they explain of M, and a separate ζ for each region of q.
"""

import threading
from dataclasses import dataclass
from functools import partial

import numpy as np

from gwase.arrays import Array
from gwase.bse.kernels.factorized.pair_samples import Pool, Source
from gwase.bse.kernels.factorized.point_choice import Regression, add_points, error_of
from gwase.bse.kernels.factorized.regions import Regions
from gwase.errors import GwaseError
from gwase.pairs.densities import PairBox
from gwase.parallel.team import Team
from gwase.storage.checkpoint import Checkpoint, Piece

_POOL = 384  # random states, enough for a fit with the first number of points
_EDGE_SHARE = 0.25  # further ones at the band edge, in proportion to those
_TEST_POOL = 160
_TESTS = 200  # test pairs in each region
_SAMPLES_PER_POINT = 12  # a least-squares fit then misses its best by 4%
_CHOICE_SAMPLES_PER_POINT = 6
_CHOICE_REGIONS = 5  # regions in which points are chosen. More gained nothing in Si and GaAs.
_CANDIDATES = 4096  # points of the box to choose among, at least
_FIRST_MOST_POINTS = 160
_MOST_POINTS = 1280
_AIM = 0.93  # share of the tolerance, since the other regions do a little worse
_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Fit:
    """The sampling points r_μ of the electron or the hole, and ζ[μ, G] for each region of q.

    Errors are those of M on states that the fit has not seen, relative to its size. Each G counts
    with 1/(|q + G|² + 1 bohr⁻²), roughly as it does in the kernel.
    """

    point_m: Array
    position_mi: Array
    zeta: dict[int, Array]
    errors: dict[int, float]  # by region
    error: float  # over all q, where a region counts by the size of its pair densities


def fit_densities(
    sources: list[Source],
    edge_k: Array,
    regions: Regions,
    box: PairBox,
    tolerance: float,
    team: Team,
    checkpoint: Checkpoint,
) -> list[Fit]:
    """Return a fit within the tolerance for each source. One that misses it gets more points.

    The points `edge_k` of the grid make up the lowest excitons, and count more in the fit.
    """
    fitters = [Fitter(source, edge_k, regions, box, tolerance) for source in sources]
    fits: dict[int, Fit] = {}
    open_sides = list(range(len(sources)))

    def points(name: str, side: int) -> Array:
        choose = partial(fitters[side].choose_points, fits.get(side))
        return checkpoint.cached(f"points-{name}-{side}", choose)["points"]

    def fit(name: str, chosen: dict[int, Array], task: tuple[int, int]) -> Piece:
        side, label = task
        compute = partial(fitters[side].fit, label, chosen[side])
        return checkpoint.cached(f"fit-{name}-{side}-{label}", compute)

    for attempt in range(_ROUNDS):
        name = f"{box.name}-{attempt}"
        chosen = dict(zip(open_sides, team.map(partial(points, name), open_sides)))
        tasks = [(side, label) for label in regions.shares for side in open_sides]
        pieces = dict(zip(tasks, team.map(partial(fit, name, chosen), tasks, "kernel fit")))
        for side in open_sides:
            own = {label: pieces[side, label] for label in regions.shares}
            fits[side] = fitters[side].assemble(chosen[side], own)
        open_sides = [side for side in open_sides if not fits[side].error <= tolerance]
        if not open_sides:
            return [fits[side] for side in range(len(sources))]
    reached = max(fits[side].error for side in open_sides)
    raise GwaseError(
        f"The factorized kernel reaches an error of {reached:.2g}, and not kernel_tolerance = "
        f'{tolerance:g}. Raise that, or use precision="double" or kernel="exact".'
    )


class Fitter:
    """Fits the pair densities of one source. Its random numbers are seeded, so ranks agree."""

    def __init__(
        self, source: Source, edge_k: Array, regions: Regions, box: PairBox, tolerance: float
    ) -> None:
        self._source = source
        self._edge_k = edge_k
        self._regions = regions
        self._box = box
        self._tolerance = tolerance
        self._candidate_r = np.random.default_rng(0).permutation(box.points)
        self._pools: dict[int, Pool] = {}
        self._lock = threading.Lock()

    def choose_points(self, last: Fit | None) -> Piece:
        """Choose the sampling points, or add to those of the `last` fit.

        The first choice is made in regions all over the zone, and later ones in the regions where
        the last fit was worst.
        """
        labels = self._regions.spread(_CHOICE_REGIONS)
        chosen: list[int] = []  # by their places among the candidates
        goal = _AIM * self._tolerance
        if last is not None:
            labels = sorted(last.errors, key=last.errors.__getitem__)[-_CHOICE_REGIONS:]
            chosen = np.argsort(self._candidate_r)[last.point_m].tolist()
        most = _room_for(len(chosen))
        while most <= _MOST_POINTS:
            regressions = [self._regression(label, most, chosen) for label in labels]
            if last is not None:
                goal = error_of(regressions) * _AIM * self._tolerance / last.error
                last = None
            chosen += add_points(regressions, goal, most - len(chosen))
            if len(chosen) < most:
                return {"points": self._candidate_r[chosen]}
            most *= 2
        raise GwaseError(
            f"The kernel needs more than {len(chosen)} sampling points. Use fewer bands, a larger "
            'kernel_tolerance, or kernel="exact".'
        )

    def fit(self, label: int, point_m: Array) -> Piece:
        """Fit ζ[μ, G] of one region by least squares; add its error and the mean square of M."""
        count = max(len(point_m), 40) * _SAMPLES_PER_POINT
        value_xm, pair_xG = self._training(_room_for(len(point_m))).samples(label, count, point_m)
        value_xm = value_xm.astype(complex)
        gram_mm = value_xm.conj().T @ value_xm
        gram_mm += 1e-10 * np.trace(gram_mm).real / len(gram_mm) * np.eye(len(gram_mm))
        zeta_mG = np.linalg.solve(gram_mm, value_xm.conj().T @ pair_xG)

        value_xm, pair_xG = self._pool(_TEST_POOL, 0).samples(label, _TESTS, point_m)
        root_G = self._roots(label)
        miss = np.linalg.norm((value_xm @ zeta_mG - pair_xG) * root_G)
        size = np.linalg.norm(pair_xG * root_G)
        return {
            "zeta": zeta_mG.astype(self._box.dtype),
            "error": np.array(miss / size),
            "square": np.array(size**2 / len(pair_xG)),
        }

    def assemble(self, point_m: Array, pieces: dict[int, Piece]) -> Fit:
        """Join the fits of the single regions, and weigh their errors into one."""
        errors = {label: float(piece["error"]) for label, piece in pieces.items()}
        weights = [self._regions.shares[label] * piece["square"] for label, piece in pieces.items()]
        square = np.average(np.square(list(errors.values())), weights=weights)
        zeta = {label: piece["zeta"] for label, piece in pieces.items()}
        return Fit(point_m, self._box.positions(point_m), zeta, errors, float(np.sqrt(square)))

    def _regression(self, label: int, most: int, chosen: list[int]) -> Regression:
        candidate_r = self._candidate_r[: max(_CANDIDATES, 8 * most)]
        count = most * _CHOICE_SAMPLES_PER_POINT
        value_xr, pair_xG = self._training(most).samples(label, count, candidate_r)
        regression = Regression(value_xr, pair_xG * self._roots(label), most)
        for place in chosen:
            regression.add(place)
        return regression

    def _roots(self, label: int) -> Array:
        """Return the square root of the weight of each G in a region."""
        regions = self._regions
        vector_Gc = (regions.spheres[label] + regions.centre(label)) @ regions.crystal.reciprocal
        weight_G = 1 / (np.square(vector_Gc).sum(axis=1) + 1)
        return np.sqrt(weight_G).astype(np.finfo(self._box.dtype).dtype)

    def _training(self, most: int) -> Pool:
        """Return the pool for up to `most` points. Its pairs grow as the square of its size."""
        size = round(_POOL * np.sqrt(most / _FIRST_MOST_POINTS))
        return self._pool(size, round(_EDGE_SHARE * size))

    def _pool(self, size: int, at_edge: int) -> Pool:
        """Return a pool of `size` states from the whole grid, and `at_edge` from the band edge."""
        with self._lock:
            if size not in self._pools:
                point_k = np.random.default_rng(size).permutation(len(self._regions.grid))
                point_x = np.append(np.resize(point_k, size), np.resize(self._edge_k, at_edge))
                self._pools[size] = Pool(self._source, point_x, self._regions, self._box, seed=size)
            return self._pools[size]


def _room_for(points: int) -> int:
    """Return the first of the doubling limits on the sampling points that exceeds `points`."""
    most = _FIRST_MOST_POINTS
    while most <= points:
        most *= 2
    return most
