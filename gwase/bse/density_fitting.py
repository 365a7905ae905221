"""Pair densities of a whole grid from their values at a few points in the cell.

M(G) ≈ Σ_μ ζ_μ(G) f(r_μ), where f is the periodic part of conj(ψ_nk) ψ_n'k'. This is interpolative
separable density fitting (Lu and Ying, J. Comput. Phys. 302, 329 (2015)), here fitted to random pairs,
with points chosen for what they explain of M, and separate ζ for each region of q.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Grid
from gwase.crystal.states import States
from gwase.errors import GwaseError
from gwase.pairs.densities import PairBox

Source = Callable[[int], States]
_MIXTURES = 4  # random combinations of the bands of a k-point, on each side of a pair
_SAMPLES_PER_POINT = 12
_MOST_POINTS = 1500
_FEW_TRANSFERS = 27


def regions(grid: Grid) -> Array:
    """A label for each q of the grid: 27 boxes, with number 13 around q = 0."""
    return (np.rint(2.999 * grid.transfers.points).astype(int) + 1) @ [9, 3, 1]


class Sampler:
    """`weight` turns squared errors of M at wave vectors into errors of the kernel."""

    def __init__(self, source: Source, grid: Grid, box: PairBox, weight: Callable[[Array], Array]) -> None:
        self.source, self.grid, self.box, self.weight = source, grid, box, weight
        self._region_q = regions(grid)

    def choose_points(self, spheres: dict[int, Array], tolerance: float) -> Array:
        """Greedily add the box point that explains most of what is left of M, on pairs with small q.

        A coarse grid has so few of those that the points would suit them alone, so two far regions join in.
        """
        chosen = self._add_points([], 13, spheres[13], tolerance)
        if np.count_nonzero(self._region_q == 13) < _FEW_TRANSFERS:
            for region in sorted({min(spheres), max(spheres)} - {13}):
                chosen = self._add_points(chosen, region, spheres[region], tolerance)
        return np.array(chosen)

    def _add_points(self, known: list[int], region: int, miller_Gi: Array, tolerance: float) -> list[int]:
        most = max(160, len(known) + 40)
        while True:
            value_xr, pair_xG = self._samples(region, miller_Gi, most * _SAMPLES_PER_POINT, None)
            chosen = _greedy(value_xr, pair_xG * self._roots(region, miller_Gi), tolerance, most, known)
            if len(chosen) < most:
                return chosen
            most *= 2
            if most > _MOST_POINTS:
                raise GwaseError(
                    f"The kernel needs more than {most // 2} sampling points. Use fewer bands, a larger "
                    'kernel_tolerance, or kernel="exact".'
                )

    def fit(self, region: int, miller_Gi: Array, point_m: Array) -> tuple[Array, float]:
        """ζ[μ, G], and its relative error on pairs that the fit has not seen."""
        count = max(len(point_m), 40) * _SAMPLES_PER_POINT
        value_xm, pair_xG = self._samples(region, miller_Gi, count + count // 8, point_m)
        value_xm, unseen = value_xm.astype(complex), slice(count, None)
        gram_mm = value_xm[:count].conj().T @ value_xm[:count]
        gram_mm += 1e-10 * np.trace(gram_mm).real / len(gram_mm) * np.eye(len(gram_mm))
        zeta_mG = np.linalg.solve(gram_mm, value_xm[:count].conj().T @ pair_xG[:count])
        root_G = self._roots(region, miller_Gi)
        miss = np.linalg.norm((value_xm[unseen] @ zeta_mG - pair_xG[unseen]) * root_G)
        return zeta_mG.astype(self.box.dtype), float(miss / np.linalg.norm(pair_xG[unseen] * root_G))

    def _roots(self, region: int, miller_Gi: Array) -> Array:
        centre = (np.array(list(product(range(3), repeat=3)))[region] - 1) / 3
        return np.sqrt(self.weight(miller_Gi + centre)).astype(np.finfo(self.box.dtype).dtype)

    def _samples(self, region: int, miller_Gi: Array, count: int, point_m: Array | None) -> tuple[Array, Array]:
        """f at the given points (or all), and M, for random pairs with q in a region."""
        random, grid, shape = np.random.default_rng([region, point_m is None]), self.grid, self.box.shape
        transfer_qi, values, pairs = grid.transfers.points[self._region_q == region], [], []

        def waves(k: int, label: Array) -> Array:
            states = self.source(k).relabelled(label)
            mix_nm = random.standard_normal((len(states), 2 * _MIXTURES)).view(complex)
            return self.box.values(states.mixed(mix_nm, np.zeros(_MIXTURES)).coeff_Gsn, states.miller_Gi)

        for _ in range(-(-count // _MIXTURES**2)):
            k, q = random.integers(len(grid)), transfer_qi[random.integers(len(transfer_qi))]
            ket_k = grid.points[k]
            bra, ket = waves(int(grid.index(ket_k + q)), ket_k + q).conj(), waves(int(k), ket_k)
            bra, ket = (np.ascontiguousarray(np.moveaxis(side, (3, 4), (0, 1))) for side in (bra, ket))
            value = (bra[:, :, None] * ket[:, None]).sum(axis=0).reshape(-1, *shape)
            pairs.append(self.box.coefficients(value, -miller_Gi))
            values.append(value.reshape(len(value), -1)[:, slice(None) if point_m is None else point_m])
        return np.concatenate(values), np.concatenate(pairs)


def _greedy(value_xr: Array, target_xG: Array, tolerance: float, most: int, known: list[int]) -> list[int]:
    """Orthogonal least squares: the `known` columns, and more until they span the target to the tolerance."""
    norm_r = np.square(np.linalg.norm(value_xr, axis=0)).astype(float)
    floor, left = 1e-5 * norm_r + 1e-9 * norm_r.max(), float(np.linalg.norm(target_xG)) ** 2
    goal, chosen = tolerance**2 * left, list[int]()
    shared_rG = (target_xG.conj().T @ value_xr).conj().T.copy()
    basis_mx = np.zeros((most, len(value_xr)), value_xr.dtype)
    while len(chosen) < len(known) or (left > goal and len(chosen) < most and (norm_r > floor).any()):
        parts_rG = shared_rG.view(shared_rG.real.dtype)
        gain_r = np.einsum("rG,rG->r", parts_rG, parts_rG) / np.where(norm_r > floor, norm_r, np.inf)
        chosen.append(known[len(chosen)] if len(chosen) < len(known) else int(gain_r.argmax()))
        if norm_r[chosen[-1]] <= floor[chosen[-1]]:  # a known point that adds nothing here
            continue
        new_x, old_mx = value_xr[:, chosen[-1]], basis_mx[: len(chosen) - 1]
        for _ in range(2):
            new_x = new_x - (old_mx @ new_x.conj()).conj() @ old_mx
        basis_mx[len(chosen) - 1] = new_x = new_x / np.linalg.norm(new_x)
        along_r, along_G = new_x.conj() @ value_xr, new_x.conj() @ target_xG
        shared_rG -= np.outer(along_r.conj(), along_G)
        norm_r -= abs(along_r) ** 2
        norm_r[chosen[-1]] = 0
        left -= float(np.linalg.norm(along_G)) ** 2
    return chosen
