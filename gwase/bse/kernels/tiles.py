"""The states of a patch in a few small bases, between which all pair densities are known."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.bse.transitions.window import TransitionWindow
from gwase.crystal.cell import MillerIndex
from gwase.crystal.states import States
from gwase.crystal.zone.first_zone import shortest_vectors
from gwase.dft.eigen.algebra import adjoint_product
from gwase.pairs.densities import PairBox

_RADIUS = 0.45  # in 1/bohr. Larger tiles have larger bases, and smaller ones more pairs.
_POINTS_AT_ONCE = 16
_OFF_CENTRE = 0.35  # how far the plane waves of a state may lie from its own sphere, in 1/bohr
_SAMPLES = 24  # points of each tile, whose pairs show which densities occur


@dataclass(frozen=True, eq=False)
class Tile:
    """Points of a window that lie close together, by their numbers and unfolded about a centre."""

    index_k: Array
    point_ki: Array
    centre: Array
    radius: float


def tiles_of(window: TransitionWindow) -> list[Tile]:
    """Cover the points of a window with tiles.

    Each tile is centred on the point with the lowest transition that is left, and among equals on
    an irreducible one.
    """
    crystal = window.sampling.crystal
    stars = window.stars
    left_k = np.lexsort(
        (~np.isin(range(len(window.point_ki)), stars.chosen_p), window.gap_k.round(7))
    )
    tiles = []
    while len(left_k):
        centre = window.point_ki[left_k[0]]
        apart_ki = shortest_vectors(window.point_ki[left_k] - centre, crystal)
        distance_k = np.linalg.norm(apart_ki @ crystal.reciprocal, axis=1).round(9)
        # The furthest first, so that a basis is nearly complete when it meets the others.
        near_k = np.argsort(-distance_k, kind="stable")[np.count_nonzero(distance_k > _RADIUS) :]
        tiles.append(Tile(left_k[near_k], centre + apart_ki[near_k], centre, distance_k[near_k[0]]))
        left_k = left_k[distance_k > _RADIUS]
    return tiles


@dataclass(frozen=True, eq=False)
class Compressed:
    """The valence or conduction states of a tile in a small basis.

    Their periodic parts are u_nk = Σ_b basis_b amplitude[k, b, n].
    """

    basis: States
    amplitude_kbn: Array

    @classmethod
    def of(cls, window: TransitionWindow, side: int, tile: Tile, tolerance: float) -> "Compressed":
        """Build the basis, which grows by any part of a state with a norm above `tolerance`."""
        mean_field = window.mean_field
        shift = window.momentum * side
        radius = np.sqrt(2 * mean_field.cutoff) + tile.radius + _OFF_CENTRE
        miller_Gi = mean_field.crystal.sphere(tile.centre + shift, radius**2 / 2)
        index = MillerIndex(miller_Gi)
        count = (window.valence, window.conduction)[side]
        # Plane waves get their rows as they are first met, so that the others cost nothing.
        row_G = np.full(len(miller_Gi), -1)
        basis = np.zeros((0, 0), window.dtype)
        amplitudes = []
        for start in range(0, len(tile.index_k), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            states_k = [
                window.side(side, k).relabelled(point + shift)
                for k, point in zip(tile.index_k[part], tile.point_ki[part])
            ]
            place_kG = [index(states.miller_Gi) for states in states_k]
            met_G = np.unique(np.concatenate(place_kG))
            new_G = met_G[row_G[met_G] < 0]
            row_G[new_G] = row_G.max() + 1 + np.arange(len(new_G))
            shape = (row_G.max() + 1, mean_field.spinors, len(states_k), count)
            coeff_Gskn = np.zeros(shape, window.dtype)
            for k, (states, place_G) in enumerate(zip(states_k, place_kG)):
                coeff_Gskn[row_G[place_G], :, k] = states.coeff_Gsn
            columns = coeff_Gskn.reshape(-1, len(states_k) * count)
            if len(new_G):
                basis = np.pad(basis, ((0, len(columns) - len(basis)), (0, 0)))
            basis, amplitude_bx = _grown(basis, columns, tolerance)
            amplitudes.append(amplitude_bx)
        size = basis.shape[1]
        amplitude_bx = np.hstack([np.pad(x, ((0, size - len(x)), (0, 0))) for x in amplitudes])
        used_G = np.argsort(row_G)[np.count_nonzero(row_G < 0) :]
        coeff_Gsb = basis.reshape(len(used_G), mean_field.spinors, size)
        return cls(
            States(tile.centre + shift, miller_Gi[used_G], coeff_Gsb, *np.zeros((2, size))),
            np.ascontiguousarray(amplitude_bx.reshape(size, -1, count).swapaxes(0, 1)),
        )


def _grown(basis: Array, columns: Array, tolerance: float) -> tuple[Array, Array]:
    """An orthonormal basis that holds the columns too, and their amplitudes in it."""
    amplitude_bx = adjoint_product(basis, columns)
    missing_x = np.square(np.linalg.norm(columns, axis=0)) - np.square(abs(amplitude_bx)).sum(
        axis=0
    )
    if missing_x.max() < tolerance**2:
        return basis, amplitude_bx
    rest = (columns - basis @ amplitude_bx).astype(complex)
    weight_x, axes = np.linalg.eigh(adjoint_product(rest, rest))
    kept_x = weight_x > tolerance**2 / 2
    fresh = (rest @ (axes[:, kept_x] / np.sqrt(weight_x[kept_x]))).astype(basis.dtype)
    fresh -= basis @ adjoint_product(basis, fresh)
    return np.hstack([basis, fresh]), np.vstack([amplitude_bx, adjoint_product(fresh, columns)])


@dataclass(frozen=True, eq=False)
class PairDensities:
    """The pair densities between the states of two tiles, in a few functions ζ_μ of G.

        M_nn'(G) = Σ_μ ζ[G, μ] Σ_ab conj(x[k, a, n]) core[a, μ, b] x'[k', b, n'],

    where x and x' are the amplitudes of `Compressed`.
    """

    zeta_Gm: Array
    core_amb: Array

    @classmethod
    def between(
        cls,
        bras: Compressed,
        kets: Compressed,
        miller_Gi: Array,
        weight_G: Array,
        box: PairBox,
        tolerance: float,
    ) -> "PairDensities":
        """Keep as few μ as leave an error below the `tolerance`, with each G weighted as given."""
        bra_waves = box.real_space(bras.basis)
        ket_waves = box.real_space(kets.basis)
        pair_Gab = box.contract(bra_waves, ket_waves, miller_Gi)
        pair_Gab *= (weight_G / box.points).astype(box.dtype)[:, None, None]

        left_ax, right_bx = (_sampled(x.amplitude_kbn) for x in (bras, kets))
        sample_Gx = (left_ax.conj().T @ pair_Gab @ right_bx).reshape(len(miller_Gi), -1)
        sample_Gx = sample_Gx.astype(complex)
        # A state has about one partner among the bands of another point.
        samples = sample_Gx.shape[1] / bras.amplitude_kbn.shape[2]
        square_m, axes_Gm = np.linalg.eigh(sample_Gx @ sample_Gx.conj().T / samples)
        dropped = min(np.count_nonzero(np.cumsum(square_m) < tolerance**2), len(square_m) - 1)
        axes_Gm = axes_Gm[:, dropped:].astype(box.dtype)
        core_mab = np.tensordot(axes_Gm.conj().T, pair_Gab, 1)
        zeta_Gm = (axes_Gm / weight_G[:, None]).astype(box.dtype)
        return cls(zeta_Gm, np.ascontiguousarray(core_mab.swapaxes(0, 1)))

    def __call__(self, bra_an: Array, ket_kbn: Array) -> Array:
        """The coefficients [k', μ, (n, n')] of ζ, for one point of the first tile."""
        size, count = ket_kbn.shape[1:]
        half_xb = np.tensordot(bra_an.conj().T, self.core_amb, 1).reshape(-1, size)
        found_nmkn = (half_xb @ ket_kbn.swapaxes(0, 1).reshape(size, -1)).reshape(
            count, -1, len(ket_kbn), count
        )
        return found_nmkn.transpose(2, 1, 0, 3).reshape(len(ket_kbn), -1, count**2)


def _sampled(amplitude_kbn: Array) -> Array:
    chosen_k = np.random.default_rng(0).permutation(len(amplitude_kbn))[:_SAMPLES]
    return np.hstack(list(amplitude_kbn[chosen_k]))
