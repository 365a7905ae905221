"""Random pair densities of a grid, to fit on and to test with."""

from collections.abc import Callable

import numpy as np

from gwase.arrays import Array
from gwase.bse.kernels.factorized.regions import Regions
from gwase.crystal.cell import integers
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import fold
from gwase.pairs.densities import PairBox

Source = Callable[[int], States]  # the bands of one side at each point of the grid
_PAIRS_AT_ONCE = 64


class Pool:
    """Random combinations of the bands at some k-points, in real space.

    Any two make a sample, so a few hundred transforms give pairs from all over the grid.
    """

    def __init__(
        self, source: Source, point_x: Array, regions: Regions, box: PairBox, seed: int
    ) -> None:
        self._regions = regions
        self._box = box
        self._seed = seed
        random = np.random.default_rng(seed)
        points, counts = np.unique(point_x, return_counts=True)
        waves = []
        for k, count in zip(points.tolist(), counts.tolist()):
            states = source(k)
            mix_nm = random.standard_normal((len(states), 2 * count)).view(complex)
            mix_nm /= np.linalg.norm(mix_nm, axis=0)
            mixed = states.mixed(mix_nm, np.zeros(count))
            waves.append(
                box.values(mixed.coeff_Gsn, states.miller_Gi).reshape(box.points, -1, count).T
            )
        self._wave_xsr = np.concatenate(waves)
        self._k_xi = np.repeat(regions.grid.points[points], counts, axis=0)
        q_xx = regions.grid.transfers.index(self._k_xi[:, None] - self._k_xi)
        self._label_xx = regions.label_q[q_xx]

    def samples(self, label: int, count: int, point_m: Array | None = None) -> tuple[Array, Array]:
        """Return up to `count` random pairs whose q lies in the region `label`.

        Each comes as its product f at the points `point_m`, or at all, and as its M(G).
        """
        box = self._box
        miller_Gi = self._regions.spheres[label]
        pair_x2 = np.argwhere(self._label_xx == label)
        pair_x2 = np.random.default_rng([self._seed, label]).permutation(pair_x2)[:count]
        # The bra is written about k + q, which may lie a reciprocal lattice vector from its own k.
        apart_xi = self._k_xi[pair_x2[:, 0]] - self._k_xi[pair_x2[:, 1]]
        umklapp_ui, which_x = np.unique(
            integers(apart_xi - fold(apart_xi)), axis=0, return_inverse=True
        )
        position_ri = box.positions(np.arange(box.points))
        phase_ur = np.exp(-2j * np.pi * umklapp_ui @ position_ri.T).astype(box.dtype)
        values = []
        pairs = []
        for start in range(0, len(pair_x2), _PAIRS_AT_ONCE):
            block = slice(start, start + _PAIRS_AT_ONCE)
            bra_xsr, ket_xsr = self._wave_xsr[pair_x2[block].T]
            value_xr = (bra_xsr.conj() * ket_xsr).sum(axis=1) * phase_ur[which_x.ravel()[block]]
            pairs.append(box.coefficients(value_xr.reshape(-1, *box.shape), -miller_Gi))
            values.append(value_xr if point_m is None else value_xr[:, point_m])
        return np.concatenate(values), np.concatenate(pairs)
