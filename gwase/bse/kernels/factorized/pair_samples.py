"""Random pair densities of a grid, to fit on and to test with."""

from collections.abc import Callable

import numpy as np

from gwase.arrays import Array
from gwase.bse.kernels.factorized.regions import Regions
from gwase.crystal.cell import integers
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import fold
from gwase.kernels.lines import lanes
from gwase.kernels.pair_products import chosen_products, pair_sums
from gwase.kernels.transform import InBox
from gwase.pairs.densities import PairBox

Source = Callable[[int], States]  # the bands of one side at each point of the grid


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
        self._wave_xsr = np.ascontiguousarray(np.concatenate(waves), box.dtype)
        self._one = InBox.of(np.ones((*box.shape, 1, 1), box.dtype))
        self._k_xi = np.repeat(regions.grid.points[points], counts, axis=0)
        q_xx = regions.grid.transfers.index(self._k_xi[:, None] - self._k_xi)
        self._label_xx = regions.label_q[q_xx]

    def samples(self, label: int, count: int, point_m: Array) -> tuple[Array, Array]:
        """Return up to `count` random pairs whose q lies in the region `label`.

        Each comes as its product f at the points `point_m`, and as its M(G).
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
        index_uGi = box.indices((miller_Gi - umklapp_ui[:, None]).reshape(-1, 3))
        index_uGi = index_uGi.reshape(len(umklapp_ui), -1, 3)
        phase_um = np.exp(-2j * np.pi * umklapp_ui @ box.positions(point_m).T).astype(box.dtype)
        value_xm = np.empty((len(pair_x2), len(point_m)), box.dtype)
        pair_xG = np.empty((len(pair_x2), len(miller_Gi)), box.dtype)
        # In this order, the pairs of a line mostly share their G-vectors and some of their bras.
        which_x = which_x.ravel()
        order_x = np.lexsort((pair_x2[:, 0], which_x))
        for start in range(0, len(order_x), lanes(box.dtype)):
            x = order_x[start : start + lanes(box.dtype)]
            products = chosen_products(self._wave_xsr, pair_x2[x], box.shape)
            pair_xG[x] = pair_sums(self._one, products, index_uGi[which_x[x]])[:, 0].T / box.points
            product_ml = products.value_bxyzsl.reshape(box.points, -1)[point_m, : len(x)]
            value_xm[x] = product_ml.T * phase_um[which_x[x]]
        return value_xm, pair_xG
