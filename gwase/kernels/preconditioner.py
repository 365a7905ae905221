"""The preconditioner of Teter, Payne and Allan, Phys. Rev. B 40, 12255 (1989)."""

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled


@compiled
def mean_kinetic(columns: Array, kinetic: Array) -> Array:
    """The kinetic energy of each column."""
    own_n = np.zeros(columns.shape[1])
    for G in range(len(kinetic)):
        for n in range(len(own_n)):
            own_n[n] += kinetic[G] * (columns[G, n].real ** 2 + columns[G, n].imag ** 2)
    return own_n


@compiled
def precondition_in_place(residuals: Array, scale_n: Array, kinetic: Array) -> None:
    """Damp the plane waves of each residual whose kinetic energy exceeds 1 / `scale_n`."""
    real = kinetic.dtype.type
    for G in range(len(kinetic)):
        for n in range(len(scale_n)):
            x = kinetic[G] * scale_n[n]
            series = real(27) + x * (real(18) + x * (real(12) + real(8) * x))
            residuals[G, n] *= series / (series + real(16) * (x * x) * (x * x))
