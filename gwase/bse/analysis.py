"""What an exciton is made of: bands, k-points, spin, and its shape in real space."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.bse.optics.oscillators import dipole_weight
from gwase.bse.transitions.window import CONDUCTION, VALENCE, TransitionWindow
from gwase.crystal.symmetry.operations import PAULI
from gwase.kernels.transform import to_box
from gwase.parallel.team import Team


def _padded(window: TransitionWindow, amplitude_ts: Array) -> Array:
    return window.padded(amplitude_ts / np.linalg.norm(amplitude_ts, axis=0))


@dataclass(frozen=True, eq=False)
class BandWeights:
    """The weights of the hole and of the electron of each exciton s, by k-point and band.

    The bands are numbered in quasiparticle order.
    """

    band_n: Array
    hole_skn: Array
    electron_skn: Array


def band_weights(window: TransitionWindow, amplitude_ts: Array) -> BandWeights:
    """Return |A_cvk|² of each exciton, summed over the bands of the other particle."""
    square_kcvs = abs(_padded(window, amplitude_ts)) ** 2
    star_k = window.stars.star_k
    offset_ps = [[int(levels.band_n.min()) for levels in both] for both in window.levels_p]
    first = min(offset[VALENCE] + v.start for offset, (v, _) in zip(offset_ps, window.sides_p))
    last = max(offset[CONDUCTION] + c.stop for offset, (_, c) in zip(offset_ps, window.sides_p))
    weights = np.zeros((2, amplitude_ts.shape[1], len(star_k), last - first), np.float32)
    for side, sum_kns in enumerate((square_kcvs.sum(axis=1), square_kcvs.sum(axis=2))):
        for k, p in enumerate(star_k):
            used = window.sides_p[p][side]
            start = offset_ps[p][side] + used.start - first
            count = used.stop - used.start
            weights[side, :, k, start : start + count] = sum_kns[k, :count].T
    return BandWeights(np.arange(first, last), weights[0], weights[1])


def singlet_weights(window: TransitionWindow, amplitude_ts: Array, team: Team) -> Array:
    """Return each exciton's expectation of the singlet projector (1 + σ_electron·σ_valence)/4."""
    amplitude_kcvs = _padded(window, amplitude_ts)
    stars = window.stars

    def star(p: int) -> Array:
        valence_avv, conduction_acc = (
            np.tensordot(
                PAULI, np.tensordot(x.coeff_Gsn.conj(), x.coeff_Gsn, (0, 0)), ((1, 2), (0, 2))
            )
            for x in window.irreducible(p)
        )
        total_s = np.zeros(amplitude_ts.shape[1])
        for k in np.flatnonzero(stars.star_k == p).tolist():
            # Rotations leave σ·σ alone, and time reversal conjugates it.
            here_scv = np.moveaxis(amplitude_kcvs[k], 2, 0)
            here_scv = here_scv.conj() if stars.operation(k).antiunitary else here_scv
            turned_scv = sum(c @ here_scv @ v for c, v in zip(conduction_acc, valence_avv))
            total_s += (here_scv.conj() * turned_scv).real.sum(axis=(1, 2))
        return total_s

    return 0.25 + 0.25 * np.sum(team.map(star, range(len(stars))), axis=0)


def largest_strength(window: TransitionWindow, dipole_ta: Array) -> float:
    """The largest oscillator strength 2Δ|d|²/3 per cell among the transitions themselves."""
    square_t = np.square(abs(dipole_ta)).sum(axis=1)
    return float(2 / 3 * dipole_weight(window) * np.max(window.energy_t * square_t))


def electron_density(
    window: TransitionWindow, amplitude_ts: Array, hole: Array, cells: Array, team: Team
) -> Array:
    """Return the density of the electron around a fixed hole, in a block of so many `cells`.

    It is Σ_S |Ψ_S(r, hole)|², with Ψ = Σ A_cvk ψ_ck(r) conj(ψ_vk(hole)). The block starts at
    floor(hole) - cells // 2, and `hole` is fractional.
    """
    reach_i = window.mean_field.crystal.extent(np.sqrt(2 * window.mean_field.cutoff))
    shape = tuple(2 * int(reach) + 1 for reach in reach_i)
    amplitude_kcvs = _padded(window, amplitude_ts)
    point_ki = window.point_ki
    corner = np.floor(hole) - cells // 2
    axes = [np.arange(n) / n for n in shape]

    def one(k: int) -> Array:
        v, c = window.states(k)
        hole_sv = np.tensordot(
            np.exp(2j * np.pi * (v.miller_Gi + v.k) @ hole), v.coeff_Gsn, 1
        ).conj()
        mix_cx = np.einsum("cvS,sv->cSs", amplitude_kcvs[k], hole_sv).reshape(len(c), -1)
        periodic = to_box(
            (c.columns @ mix_cx.astype(c.columns.dtype)).reshape(len(c.miller_Gi), -1),
            c.miller_Gi,
            shape,
        )
        x, y, z = np.ix_(
            *(np.exp(2j * np.pi * axis * component) for axis, component in zip(axes, c.k))
        )
        return (periodic * (x * y * z)[..., None].astype(periodic.dtype)).ravel()

    cell_Ri = np.indices(cells.tolist()).reshape(3, -1).T + corner
    mine = team.mine(range(len(point_ki)))
    columns = amplitude_ts.shape[1] * window.mean_field.spinors**2
    total_Rx = np.zeros((len(cell_Ri), int(np.prod(shape)) * columns), window.dtype)
    for start in range(0, -(-len(point_ki) // team.comm.size), 64):
        points = mine[start : start + 64]
        waves = team.run(one, points)
        if points:
            phase_Rk = np.exp(2j * np.pi * cell_Ri @ point_ki[points].T)
            total_Rx += phase_Rk.astype(waves[0].dtype) @ np.array(waves)
    density = np.square(abs(team.comm.sum(total_Rx))).reshape(*cells, *shape, columns).sum(axis=-1)
    return density.transpose(0, 3, 1, 4, 2, 5).reshape(cells * shape)
