"""Loops over the plane waves of a state, for which NumPy would need many passes."""

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled


def mapped_indices(miller_Gi: Array, matrix_ii: Array, shift_i: Array) -> Array:
    """The integers matrix·G + shift for each G."""
    return _mapped(*(np.ascontiguousarray(x, np.int64) for x in (miller_Gi, matrix_ii, shift_i)))


def phases(miller_Gi: Array, position_i: Array) -> Array:
    """exp(-2πi G·x) at a fractional position."""
    return _phases(np.ascontiguousarray(miller_Gi, np.int64), np.array(position_i, float))


def turned(coeff_Gsn: Array, phase_G: Array, spin_ss: Array, conjugate: bool) -> Array:
    """phase(G) Σ_t spin[s, t] c(G, t), with c conjugated first if asked. Scalars have no spin."""
    dtype = coeff_Gsn.dtype
    factors = (np.array(x, dtype, order="C") for x in (phase_G, spin_ss))
    return _turned(np.ascontiguousarray(coeff_Gsn), *factors, bool(conjugate))


def columns_of(coeff_Gsn: Array, column_m: Array) -> Array:
    """A copy of some columns, which must exist."""
    return _columns_of(np.ascontiguousarray(coeff_Gsn), np.array(column_m, np.uint64))


def column_sums(left_Gn: Array, right_Gn: Array) -> Array:
    """Re ⟨left|right⟩ for each column, summed in double precision."""
    dtype = np.result_type(left_Gn, right_Gn)
    real = np.finfo(dtype).dtype
    sum_x = _column_sums(*(np.ascontiguousarray(x, dtype).view(real) for x in (left_Gn, right_Gn)))
    return sum_x[::2] + sum_x[1::2] if dtype.kind == "c" else sum_x


@compiled
def _columns_of(coeff_Gsn: Array, column_m: Array) -> Array:
    chosen_Gsm = np.empty((len(coeff_Gsn), coeff_Gsn.shape[1], len(column_m)), coeff_Gsn.dtype)
    for G in range(len(coeff_Gsn)):
        for s in range(coeff_Gsn.shape[1]):
            for m in range(len(column_m)):
                chosen_Gsm[G, s, m] = coeff_Gsn[G, s, column_m[m]]
    return chosen_Gsm


@compiled
def _column_sums(left_Gx: Array, right_Gx: Array) -> Array:
    sum_x = np.zeros(left_Gx.shape[1])
    for G in range(len(left_Gx)):
        for x in range(len(sum_x)):
            sum_x[x] += left_Gx[G, x] * right_Gx[G, x]
    return sum_x


@compiled
def _mapped(miller_Gi: Array, matrix_ii: Array, shift_i: Array) -> Array:
    image_Gi = np.empty_like(miller_Gi)
    for G in range(len(miller_Gi)):
        x, y, z = miller_Gi[G, 0], miller_Gi[G, 1], miller_Gi[G, 2]
        for i in range(3):
            image_Gi[G, i] = (
                matrix_ii[i, 0] * x + matrix_ii[i, 1] * y + matrix_ii[i, 2] * z + shift_i[i]
            )
    return image_Gi


@compiled
def _phases(miller_Gi: Array, position_i: Array) -> Array:
    reach = 0
    for G in range(len(miller_Gi)):
        reach = max(reach, abs(miller_Gi[G, 0]), abs(miller_Gi[G, 1]), abs(miller_Gi[G, 2]))
    factor_ig = np.empty((3, 2 * reach + 1), np.complex128)
    for i in range(3):
        for g in range(-reach, reach + 1):
            angle = -2 * np.pi * g * position_i[i]
            factor_ig[i, g] = complex(np.cos(angle), np.sin(angle))
    phase_G = np.empty(len(miller_Gi), np.complex128)
    for G in range(len(miller_Gi)):
        x, y, z = miller_Gi[G, 0], miller_Gi[G, 1], miller_Gi[G, 2]
        phase_G[G] = factor_ig[0, x] * factor_ig[1, y] * factor_ig[2, z]
    return phase_G


@compiled
def _turned(coeff_Gsn: Array, phase_G: Array, spin_ss: Array, conjugate: bool) -> Array:
    image_Gsn = np.empty_like(coeff_Gsn)
    for G in range(len(coeff_Gsn)):
        phase = phase_G[G]
        if coeff_Gsn.shape[1] == 1:
            for n in range(coeff_Gsn.shape[2]):
                value = coeff_Gsn[G, 0, n]
                image_Gsn[G, 0, n] = phase * (value.conjugate() if conjugate else value)
            continue
        a, b = phase * spin_ss[0, 0], phase * spin_ss[0, 1]
        c, d = phase * spin_ss[1, 0], phase * spin_ss[1, 1]
        for n in range(coeff_Gsn.shape[2]):
            up, down = coeff_Gsn[G, 0, n], coeff_Gsn[G, 1, n]
            if conjugate:
                up, down = up.conjugate(), down.conjugate()
            image_Gsn[G, 0, n] = a * up + b * down
            image_Gsn[G, 1, n] = c * up + d * down
    return image_Gsn


@compiled
def outer_products(
    radial_Gi: Array,
    slope_Gi: Array,
    direction_Gc: Array,
    angular_xGm: Array,
    start: int,
    out_xGp: Array,
) -> None:
    """Write f_i(|K|) Y_m(K) into the columns (i, m) from `start` on.

    Any further x are the components of the gradient, of Y as well as of the product.
    """
    orders = angular_xGm.shape[2]
    for x in range(len(out_xGp)):
        for G in range(len(radial_Gi)):
            for i in range(radial_Gi.shape[1]):
                radial = radial_Gi[G, i]
                slope = slope_Gi[G, i] * direction_Gc[G, x - 1] if x else 0.0
                for m in range(orders):
                    value = radial * angular_xGm[x, G, m] + slope * angular_xGm[0, G, m]
                    out_xGp[x, G, np.uint64(start + i * orders + m)] = value
