"""The preconditioner of Teter, Payne and Allan, Phys. Rev. B 40, 12255 (1989)."""

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled


@compiled
def precondition_in_place(residuals: Array, columns: Array, kinetic: Array) -> None:
    """Damp the plane waves of each residual whose kinetic energy exceeds that of its state."""
    real = kinetic.dtype.type
    own_n = np.zeros(columns.shape[1])
    for G in range(len(kinetic)):
        for n in range(len(own_n)):
            own_n[n] += kinetic[G] * (columns[G, n].real ** 2 + columns[G, n].imag ** 2)
    scale_n = (1 / (1.5 * np.maximum(own_n, 0.3))).astype(kinetic.dtype)
    for G in range(len(kinetic)):
        for n in range(len(own_n)):
            x = kinetic[G] * scale_n[n]
            series = real(27) + x * (real(18) + x * (real(12) + real(8) * x))
            residuals[G, n] *= series / (series + real(16) * (x * x) * (x * x))
