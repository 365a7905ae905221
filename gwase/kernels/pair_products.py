"""The product of two sets of states in real space, fused with its pruned transform."""

import math

import numpy as np

from gwase.arrays import Array
from gwase.kernels.compiled import compiled
from gwase.kernels.transform import aligned

# Bras times kets of one call: the intermediate of one x-plane stays in the second-level cache.
BRAS = 8
KETS = 16


@compiled
def _line(bra_zsn: Array, ket_zsm: Array, turned_sm: Array, line_znm: Array) -> None:
    """Form Σ_s conj(bra) ket on one line along z.

    The kets and the result hold real and imaginary parts in turn, which lets the loops vectorise.
    """
    spinors, width = ket_zsm.shape[1:]
    for z in range(len(ket_zsm)):
        for s in range(spinors):
            for m in range(width // 2):
                turned_sm[s, 2 * m] = ket_zsm[z, s, 2 * m + 1]
                turned_sm[s, 2 * m + 1] = -ket_zsm[z, s, 2 * m]
        for n in range(bra_zsn.shape[2]):
            up = bra_zsn[z, 0, n]
            if spinors == 1:
                for m in range(width):
                    line_znm[z, n, m] = up.real * ket_zsm[z, 0, m] + up.imag * turned_sm[0, m]
            else:
                down = bra_zsn[z, 1, n]
                for m in range(width):
                    line_znm[z, n, m] = (
                        up.real * ket_zsm[z, 0, m]
                        + up.imag * turned_sm[0, m]
                        + down.real * ket_zsm[z, 1, m]
                        + down.imag * turned_sm[1, m]
                    )


@compiled
def _planes(
    bra: Array,
    ket: Array,
    along_y: Array,
    along_z: Array,
    turned: Array,
    line: Array,
    lines: Array,
    planes: Array,
) -> None:
    """Form the products line by line, and transform them along z and y."""
    flat_line = line.reshape(len(line), -1)
    flat_lines = lines.reshape(len(lines), -1)
    for x in range(bra.shape[0]):
        for y in range(bra.shape[1]):
            _line(bra[x, y], ket[x, y], turned, line)
            np.dot(along_z, flat_line, lines[y])
        np.dot(along_y, flat_lines, planes[x])


class Contraction:
    """The sums of conj(bra) ket against cosines and sines, with one thread's scratch arrays."""

    def __init__(self) -> None:
        self._scratch: dict[str, Array] = {}

    def __call__(self, bra_xyzsn: Array, ket_xyzsm: Array, matrices: list[Array]) -> Array:
        """Return the sums as a wave box [x, y, z, (n, m)], which is valid until the next call.

        `kernels/transform.py` defines a wave box, and its `wave_matrices` gives the `matrices`.
        """
        nx, ny, nz, spinors, bras = bra_xyzsn.shape
        real = matrices[0].dtype
        width = 2 * ket_xyzsm.shape[4]
        wx, wy, wz = map(len, matrices)
        planes = self._array("planes", (nx, wy, wz * bras * width), real)
        _planes(
            bra_xyzsn,
            ket_xyzsm.view(real),
            matrices[1],
            matrices[2],
            self._array("turned", (spinors, width), real),
            self._array("line", (nz, bras, width), real),
            self._array("lines", (ny, wz, bras * width), real),
            planes,
        )
        waves = self._array("waves", (wx, planes[0].size), real)
        np.matmul(matrices[0], planes.reshape(nx, -1), out=waves)
        return waves.view(ket_xyzsm.dtype).reshape(wx, wy, wz, -1)

    def _array(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        size = math.prod(shape)
        if len(self._scratch.get(name, ())) < size:
            self._scratch[name] = aligned((size,), dtype)
        return self._scratch[name][:size].reshape(shape)
