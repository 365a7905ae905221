"""How a magnet turns the polarisation of light that falls on it along its polar axis n.

Fields go as exp(-iωt), and the light comes from the side to which n points. All matrices act on the
two components across n. An angle is the rotation plus i times the ellipticity, in radians, both
counted anticlockwise about n.
"""

import numpy as np

from gwase.arrays import Array
from gwase.bse.optics.gyration import transverse_axes

_ONE = np.eye(2)


def index_matrix(epsilon_wcc: Array, axis_c: Array) -> Array:
    """√ε for transverse waves, whose field along n keeps D·n at zero."""
    frame_xc = np.vstack([transverse_axes(axis_c), axis_c])
    turned_wxx = frame_xc @ epsilon_wcc @ frame_xc.T
    along_wxx = turned_wxx[:, :2, 2:] * turned_wxx[:, 2:, :2] / turned_wxx[:, 2:, 2:]
    across_wxx = turned_wxx[:, :2, :2] - along_wxx
    # The root of a 2×2 matrix, from those of its eigenvalues that decay into the crystal.
    root_wx = np.sqrt(np.linalg.eigvals(across_wxx))
    root_wx = np.where(root_wx.imag < -root_wx.real, -root_wx, root_wx)
    product_w, sum_w = (x[:, None, None] for x in (root_wx.prod(axis=1), root_wx.sum(axis=1)))
    return (across_wxx + product_w * _ONE) / sum_w


def sheet_matrix(polarizability_wcc: Array, axis_c: Array, wave_number_w: Array) -> Array:
    """-4πi (ω/c) α, which a layer adds to the refractive index of what lies behind it."""
    frame_xc = transverse_axes(axis_c)
    return -4j * np.pi * wave_number_w[:, None, None] * (frame_xc @ polarizability_wcc @ frame_xc.T)


def reflection(index_wxx: Array) -> Array:
    return np.linalg.solve(_ONE + index_wxx, _ONE - index_wxx)


def transmission(index_wxx: Array) -> Array:
    return 2 * np.linalg.inv(_ONE + index_wxx)


def turning_angle(matrix_wxx: Array) -> Array:
    """Of the light that a matrix gives. It is the part that does not come from birefringence."""
    turning_w = matrix_wxx[:, 1, 0] - matrix_wxx[:, 0, 1]
    trace_w = np.trace(matrix_wxx, axis1=1, axis2=2)
    return np.arctan(turning_w / np.where(trace_w == 0, 1, trace_w))


def turning_rate(index_wxx: Array, wave_number_w: Array) -> Array:
    """The same for each length of its way through a crystal: i (ω/c) (N_yx - N_xy)/2."""
    return 0.5j * wave_number_w * (index_wxx[:, 1, 0] - index_wxx[:, 0, 1])
