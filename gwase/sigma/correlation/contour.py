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
from gwase.screening.dielectric import Dielectric
from gwase.screening.settings import Frequencies
from gwase.sigma.correlation.kernel import ProductKernel, quadratic_forms

# The range of poles of W for which the quadrature is fitted.
_LOWEST_POLE = 0.01
_HIGHEST_POLE = 50.0
_SHORTEST_REAL_GRID = 8 / Hartree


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
    return int(_SHORTEST_REAL_GRID * 2**doublings / step) + 5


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


class ContourKernel(ProductKernel):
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
        # W(ω + iη) has Lorentzian tails, which would give a width to states at the gap. One Taylor
        # step back to the real axis leaves a line shape that is still positive and causal, with
        # tails as 1/x⁴.
        real_wbb = above_wbb[1:-1] - 0.5j * (above_wbb[2:] - above_wbb[:-2])
        self._induced_wbb = np.concatenate([static_bb[None], imaginary_wbb, real_wbb])
        self._complete = basis_Gb.shape[0] == basis_Gb.shape[1] or not static_bb.any()
        self._rest_GG = self.static_GG - self._basis_Gb @ static_bb @ self._basis_Gb.conj().T
        strength_b = static_bb.diagonal().real
        weak_b = np.flatnonzero(strength_b <= 1.5 * abs(strength_b).min())
        trace_w = self._induced_wbb[:, weak_b, weak_b].sum(axis=1)
        self._rest_w = trace_w / trace_w[0].real if trace_w[0].real > 1e-30 else 0 * trace_w
        self._axis = 1 + len(frequencies.imaginary)

    def diagonal(self, pair_Gp: Array, x_wp: Array, empty_p: Array) -> tuple[Array, Array]:
        reduced_bp = self._basis_Gb.T @ pair_Gp
        rest_p = np.zeros(x_wp.shape[1])
        if not self._complete:
            rest_p = quadratic_forms(self._rest_GG[None], pair_Gp)[0].real

        def forms(frequencies: Array, pairs: Array | slice) -> Array:
            inside = quadratic_forms(self._induced_wbb[frequencies], reduced_bp[:, pairs])
            return inside + np.outer(self._rest_w[frequencies], rest_p[pairs])

        axis_jp = forms(np.arange(self._axis), slice(None)).real
        value_wp = np.einsum("wpj,jp->wp", self._axis_weights(x_wp), axis_jp).astype(complex)
        resonant = np.flatnonzero((x_wp < 0).any(axis=0))
        if len(resonant):
            nodes_4wp, weight_4wp = self._real_weights(x_wp[:, resonant])
            needed, position = np.unique(nodes_4wp, return_inverse=True)
            form_jp = forms(needed, resonant)
            real_4wp = form_jp[position.reshape(nodes_4wp.shape), np.arange(len(resonant))]
            value_wp[:, resonant] += (weight_4wp * real_4wp).sum(axis=0)
        return value_wp, axis_jp[0]

    def apply(self, pair_Gp: Array, x_p: Array, empty_p: Array) -> Array:
        weight_pw = np.zeros((len(x_p), len(self._induced_wbb)), pair_Gp.real.dtype)
        weight_pw[:, : self._axis] = self._axis_weights(x_p)
        nodes_4p, weight_4p = self._real_weights(x_p)
        np.add.at(weight_pw, (np.arange(len(x_p)), nodes_4p), weight_4p)
        reduced_bp = self._basis_Gb.T @ pair_Gp
        image_bp = np.zeros_like(reduced_bp)
        for w in np.flatnonzero(weight_pw.any(axis=0)):
            pairs = np.flatnonzero(weight_pw[:, w])
            hermitian_bb = (self._induced_wbb[w].T + self._induced_wbb[w].conj()) / 2
            image_bp[:, pairs] += hermitian_bb @ reduced_bp[:, pairs] * weight_pw[pairs, w]
        rest_p = weight_pw @ self._rest_w.real
        return self._basis_Gb.conj() @ image_bp + self._rest_GG.T @ pair_Gp * rest_p

    def flops(self, energies: int) -> float:
        return 8.0 * (
            self._axis * self._induced_wbb[0].size + self._basis_Gb.size + self._rest_GG.size
        )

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
        steps = np.maximum(-x, 0) / self.frequencies.step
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
        return np.where(node_4 > 0, node_4 + self._axis - 1, 0), weight_4


class _OddKernel(ContourKernel):
    """The kernel of the odd part (A(z) - A(-z))/2, which has no static term.

    On the imaginary axis that part is held divided by i.
    """

    def _axis_weights(self, x: Array) -> Array:
        return _quadrature(self.frequencies.imaginary, _odd_shape)(np.log(abs(x) + _LOWEST_POLE))


class SignedContourKernel(ProductKernel):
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

    def apply(self, pair_Gp: Array, x_p: Array, empty_p: Array) -> Array:
        sign_p = (2 * empty_p - 1).astype(pair_Gp.real.dtype)
        odd_Gp = self._odd.apply(pair_Gp, x_p, empty_p)
        return self._even.apply(pair_Gp, x_p, empty_p) + sign_p * odd_Gp

    def flops(self, energies: int) -> float:
        return 2 * self._even.flops(energies)
