"""The full-frequency kernel by contour deformation; `sigma/correlation/kernel.py` defines K(x).

For x ≥ 0, K is an integral of A = v - W along the imaginary axis. For x < 0 the contour encloses a
pole of the Green's function, and K(x) = A(|x|) - K(|x|) with A on the real axis.

Without time reversal the poles of A at positive frequencies, which empty bands meet, are not those
at negative ones, which occupied bands meet. The odd part of A then adds to one and takes from the
other.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from ase.units import Hartree
from scipy.interpolate import CubicSpline

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.kernels.plane_waves import column_sums
from gwase.screening.dielectric import Dielectric
from gwase.screening.settings import Frequencies

# The range of poles of W for which the quadrature is fitted.
_LOWEST_POLE = 0.01
_HIGHEST_POLE = 50.0
_SHORTEST_REAL_GRID = 8 / Hartree
_RANK_NOISE = 30  # times the rounding error: weaker directions among the weights are dropped


def imaginary_grid(count: int) -> tuple[float, ...]:
    """The imaginary frequencies, from 0.5 eV to 270 eV in even ratios.

    `count` includes the frequency zero, which is left out of the result.
    """
    return tuple(np.geomspace(0.02, 10.0, count - 1).tolist())


def real_points(reach: float, step: float) -> int:
    """The length of a real grid that covers `reach`, with room for a cubic interpolation.

    The ranges double, so that later requests can share the screening.
    """
    doublings = max(0, int(np.ceil(np.log2(reach / _SHORTEST_REAL_GRID + 1e-9))))
    return int(Frequencies(step=step).position(np.array(_SHORTEST_REAL_GRID * 2**doublings))) + 5


def _even_shape(pole: Array, frequency: Array) -> Array:
    return pole**2 / (pole**2 + frequency**2)


def _odd_shape(pole: Array, frequency: Array) -> Array:
    return pole * frequency / (pole**2 + frequency**2)


@functools.cache
def _quadrature(
    imaginary: tuple[float, ...], shape: Callable[[Array, Array], Array]
) -> CubicSpline:
    """Weights a_j such that K(x) = Σ_j a_j A(iω_j) holds for any single pole of this shape.

    They are functions of log(x + lowest pole).
    """
    pole_o = np.geomspace(_LOWEST_POLE, _HIGHEST_POLE, 300)[:, None]
    log_x = np.linspace(np.log(_LOWEST_POLE), np.log(10 * _HIGHEST_POLE), 200)
    target_ox = 0.5 * pole_o / (np.exp(log_x) - _LOWEST_POLE + pole_o)
    shape_oj = shape(pole_o, np.array([0.0, *imaginary]))
    # Little weight lies in the lowest and the highest poles.
    weight_o = 1 / (1 + 0.3 / pole_o + (pole_o / 8) ** 2)
    weight_jx = np.linalg.lstsq(weight_o * shape_oj, weight_o * target_ox, rcond=1e-6)[0]
    return CubicSpline(log_x, weight_jx.T)


class ContourKernel:
    """The full-frequency K(x), in the basis of the leading eigenvectors of the static response.

    What that basis leaves out gets the mean frequency dependence of its weakest vectors. `root_G`
    is √(v/V) at each q + G.
    """

    def __init__(self, dielectric: Dielectric, root_G: Array, frequencies: Frequencies) -> None:
        dtype = dielectric.static_GG.dtype
        basis_Gb = dielectric.basis_Gb
        assert basis_Gb is not None
        self.frequencies = frequencies
        self.static_GG = (dielectric.static_GG * np.outer(root_G, root_G)).astype(dtype)
        self._basis_Gb = (root_G[:, None] * basis_Gb).astype(dtype)
        static_bb = basis_Gb.conj().T @ dielectric.static_GG @ basis_Gb
        imaginary_wbb, above_wbb = np.split(dielectric.dynamic_wbb, [len(frequencies.imaginary)])
        axis_jbb = np.concatenate([static_bb[None], imaginary_wbb])
        self._axis_jbb = (axis_jbb + axis_jbb.conj().swapaxes(1, 2)) / 2
        # W(ω + iη) has Lorentzian tails, which would give a width to states at the gap. One Taylor
        # step back to the real axis leaves a line shape that is still positive and causal, with
        # tails as 1/x⁴.
        z_w = frequencies.points[len(frequencies.imaginary) : len(dielectric.dynamic_wbb)]
        back_w = (-1j * z_w[1:-1].imag / (z_w[2:] - z_w[:-2])).astype(dtype)
        real_wbb = above_wbb[1:-1] + back_w[:, None, None] * (above_wbb[2:] - above_wbb[:-2])
        self._real_wbb = np.concatenate([static_bb[None], real_wbb])
        self._complete = basis_Gb.shape[0] == basis_Gb.shape[1] or not static_bb.any()
        self._rest_GG = self.static_GG - self._basis_Gb @ static_bb @ self._basis_Gb.conj().T
        strength_b = static_bb.diagonal().real
        weak_b = np.flatnonzero(strength_b <= 1.5 * abs(strength_b).min())
        weakest = strength_b[weak_b].sum()
        self._rest_j, self._rest_w = (
            x_wbb[:, weak_b, weak_b].sum(axis=1) * (1 / weakest if weakest > 1e-30 else 0)
            for x_wbb in (self._axis_jbb, self._real_wbb)
        )

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        return self._sums(pair_Gp, x_wp, None)[:2]

    def with_image(
        self, pair_Gp: Array, x_wp: Array, empty_p: Array, share_p: Array
    ) -> tuple[Array, Array, Array]:
        return self._sums(pair_Gp, x_wp, share_p)

    def _sums(
        self, pair_Gp: Array, x_wp: Array, share_p: Array | None
    ) -> tuple[Array, Array, Array]:
        """The results of `with_image`, whose image is left empty without the shares."""
        reduced_bp = self._basis_Gb.T @ pair_Gp
        image_bp = None if share_p is None else np.zeros_like(reduced_bp)
        # The weights of the frequencies for each energy, for the static form, and for the image.
        weight_xpj = np.zeros((len(x_wp) + 2, x_wp.shape[1], len(self._axis_jbb)))
        weight_xpj[:-2] = self._axis_weights(x_wp)
        weight_xpj[-2, :, 0] = 1
        if share_p is not None:
            weight_xpj[-1] = weight_xpj[0] + share_p[:, None] * weight_xpj[-2]
        value_xp = self._along_the_axis(reduced_bp, weight_xpj, image_bp).astype(complex)
        rest_xp = weight_xpj @ self._rest_j

        resonant_p = np.flatnonzero((x_wp < 0).any(axis=0))
        if len(resonant_p):
            node_4wp, weight_4wp = self._real_weights(x_wp[:, resonant_p])
            value_xp[:-2, resonant_p] += self._at_the_poles(
                reduced_bp, resonant_p, node_4wp, weight_4wp, image_bp
            )
            rest_wp = (weight_4wp * self._rest_w[node_4wp]).sum(axis=0)
            rest_xp[:-2, resonant_p] += rest_wp
            rest_xp[-1, resonant_p] += rest_wp[0]

        image_Gp = pair_Gp[:0] if image_bp is None else self._basis_Gb.conj() @ image_bp
        if not self._complete:
            found_Gp = self._rest_GG.T @ pair_Gp
            value_xp += rest_xp * column_sums(pair_Gp, found_Gp)
            if image_bp is not None:
                image_Gp += found_Gp * rest_xp[-1].real.astype(found_Gp.real.dtype)
        return value_xp[:-2], value_xp[-2].real, image_Gp

    def _along_the_axis(
        self, reduced_bp: Array, weight_xpj: Array, image_bp: Array | None
    ) -> Array:
        """The forms of Σ_j weight_j A(iω_j). The image for the last weights goes to `image_bp`.

        The weights of pairs with like energies span few directions, so that a few sums of the
        matrices serve them all.
        """
        real = reduced_bp.real.dtype
        flat_yj = weight_xpj.reshape(-1, weight_xpj.shape[2])
        square_r, axes_jr = np.linalg.eigh(flat_yj.T @ flat_yj)
        axes_jr = axes_jr[:, square_r > (_RANK_NOISE * np.finfo(real).eps) ** 2 * square_r[-1]]
        weight_xpr = weight_xpj @ axes_jr
        size = len(reduced_bp)
        matrix_rx = axes_jr.T.astype(real) @ self._axis_jbb.view(real).reshape(len(axes_jr), -1)
        value_xp = np.zeros(weight_xpr.shape[:2])
        for r, matrix_bb in enumerate(matrix_rx.view(reduced_bp.dtype).reshape(-1, size, size)):
            found_bp = matrix_bb.T @ reduced_bp
            value_xp += weight_xpr[..., r] * column_sums(reduced_bp, found_bp)
            if image_bp is not None:
                found_bp *= weight_xpr[-1, :, r].astype(real)
                image_bp += found_bp
        return value_xp

    def _at_the_poles(
        self,
        reduced_bp: Array,
        resonant_p: Array,
        node_4wp: Array,
        weight_4wp: Array,
        image_bp: Array | None,
    ) -> Array:
        """The forms [w, p] of A on the real axis for the resonant pairs, by `_real_weights`.

        The image of its Hermitian part at the first energy is added to `image_bp`.
        """
        every_p = np.arange(len(resonant_p))
        is_used_jp = np.zeros((len(self._real_wbb) + 1, len(every_p)), bool)
        is_used_jp[np.where(weight_4wp == 0, -1, node_4wp), every_p] = True
        first_jp = np.zeros(is_used_jp.shape, reduced_bp.real.dtype)
        first_jp[node_4wp[:, 0], every_p] = weight_4wp[:, 0] / 2
        form_jp = np.zeros(is_used_jp.shape, reduced_bp.dtype)
        for j in np.flatnonzero(is_used_jp[:-1].any(axis=1)):
            used_p = np.flatnonzero(is_used_jp[j])
            part_bp = reduced_bp.take(resonant_p[used_p], axis=1)
            found_bp = self._real_wbb[j].T @ part_bp
            form_jp[j, used_p] = np.vecdot(part_bp.T, found_bp.T)
            if image_bp is not None:
                found_bp += (self._real_wbb[j] @ part_bp.conj()).conj()
                image_bp[:, resonant_p[used_p]] += found_bp * first_jp[j, used_p]
        return (weight_4wp * form_jp[node_4wp, every_p]).sum(axis=0)

    def flops(self, energies: int) -> float:
        return 8.0 * (self._axis_jbb.size / 2 + self._basis_Gb.size)

    def _axis_weights(self, x: Array) -> Array:
        """The weights of A at zero and at the imaginary frequencies in K(x), on a last axis."""
        weights = _quadrature(self.frequencies.imaginary, _even_shape)(
            np.log(abs(x) + _LOWEST_POLE)
        )
        return np.where(x < 0, -1, 1)[..., None] * weights

    def _real_weights(self, x: Array) -> tuple[Array, Array]:
        """The four stored frequencies, and their Lagrange weights, of a cubic for A(|x|).

        The weights vanish for x ≥ 0, where the contour encloses no pole.
        """
        steps = self.frequencies.position(np.maximum(-x, 0))
        if steps.max() > self.frequencies.reals - 2:
            raise GwaseError(
                "Dyson's equation has moved a level by over 6 eV, off the real frequency grid. "
                "Ask for a wider range of bands."
            )
        first = np.clip(steps.astype(int) - 1, 0, self.frequencies.reals - 5)
        t = steps - first
        node_4 = np.add.outer(np.arange(4), first)
        a, b, c, d = (t - node for node in range(4))
        weight_4 = np.array([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
        weight_4 *= x < 0
        return node_4, weight_4


class _OddKernel(ContourKernel):
    """The kernel of the odd part (A(z) - A(-z))/2, which has no static term.

    On the imaginary axis that part is held divided by i.
    """

    def _axis_weights(self, x: Array) -> Array:
        return _quadrature(self.frequencies.imaginary, _odd_shape)(np.log(abs(x) + _LOWEST_POLE))


class SignedContourKernel:
    """The full-frequency kernel of a W at `SignedFrequencies`.

    K is that of the even part of W, plus that of the odd part for empty bands, and minus it for
    occupied ones.
    """

    def __init__(self, dielectric: Dielectric, root_G: Array, frequencies: Frequencies) -> None:
        positive_wbb, negative_wbb = np.split(dielectric.dynamic_wbb, 2)
        even = replace(dielectric, dynamic_wbb=(positive_wbb + negative_wbb) / 2)
        odd_wbb = (positive_wbb - negative_wbb) / 2
        odd_wbb[: len(frequencies.imaginary)] *= -1j
        odd = replace(dielectric, static_GG=0 * dielectric.static_GG, dynamic_wbb=odd_wbb)
        self._even = ContourKernel(even, root_G, frequencies)
        self._odd = _OddKernel(odd, root_G, frequencies)
        self.static_GG = self._even.static_GG

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        even_wp, static_p = self._even.diagonal(pair_Gp, x_wp, empty_p)
        return even_wp + (2 * empty_p - 1) * self._odd.diagonal(pair_Gp, x_wp, empty_p)[0], static_p

    def with_image(
        self, pair_Gp: Array, x_wp: Array, empty_p: Array, share_p: Array
    ) -> tuple[Array, Array, Array]:
        sign_p = (2 * empty_p - 1).astype(pair_Gp.real.dtype)
        even_wp, static_p, even_Gp = self._even.with_image(pair_Gp, x_wp, empty_p, share_p)
        odd_wp, _, odd_Gp = self._odd.with_image(pair_Gp, x_wp, empty_p, share_p)
        return even_wp + sign_p * odd_wp, static_p, even_Gp + sign_p * odd_Gp

    def flops(self, energies: int) -> float:
        return 2 * self._even.flops(energies)
