"""BLAS and LAPACK routines that NumPy lacks, called so that other threads keep running.

SciPy's Python wrappers hold the interpreter lock; its exported C entry points, through ctypes, do
not.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from gwase.arrays import Array


@functools.cache
def _routine(name: str) -> Any:
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None)(pointer(capsule, signature(capsule)))


def _call(name: str, dtype: np.dtype[Any], *arguments: bytes | int | float | Array) -> None:
    """Call a routine in the precision `dtype`, with every argument by reference as in Fortran."""
    kinds: dict[type, Any] = {bytes: "S1", int: np.intc, float: np.finfo(dtype).dtype}
    held = [a if isinstance(a, np.ndarray) else np.array(a, kinds[type(a)]) for a in arguments]
    _routine({"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char] + name)(
        *(ctypes.c_void_p(a.ctypes.data) for a in held)
    )


def add_gram(sum_GG: Array, rows_Gp: Array) -> None:
    """Add Σ_p conj(rows[G, p]) rows[G', p] to a C-ordered matrix, which `gram_result` reads."""
    rows_Gp = np.ascontiguousarray(rows_Gp, sum_GG.dtype)
    size, count = rows_Gp.shape
    if count and size:
        name = "herk" if np.iscomplexobj(sum_GG) else "syrk"
        _call(name, sum_GG.dtype, b"L", b"C", size, count, 1.0, rows_Gp, count, 1.0, sum_GG, size)


def gram_result(sum_wGG: Array) -> Array:
    """The full Hermitian matrices of what `add_gram` accumulated."""
    full_wGG = np.conjugate(sum_wGG)
    full_wGG += sum_wGG.swapaxes(-1, -2)
    np.einsum("...GG->...G", full_wGG)[...] /= 2
    return full_wGG


def subtract_product(target: Array, left: Array, right: Array) -> None:
    """target -= left.T @ right in place. Each may be a block of a larger C-ordered matrix."""
    if target.size:
        one = np.ones(1, target.dtype)
        t, l, r = (x.strides[0] // x.itemsize for x in (target, left, right))
        sizes = (target.shape[1], len(target), len(left))
        _call("gemm", target.dtype, b"N", b"T", *sizes, -one, right, r, left, l, one, target, t)


def tridiagonal_eigenpairs(diagonal_x: Array, beside_x: Array) -> tuple[Array, Array]:
    """All eigenpairs of a real tridiagonal matrix by divide and conquer, in its precision."""
    size, dtype = len(diagonal_x), diagonal_x.dtype
    values, vectors = diagonal_x.copy(), np.empty((size, size), dtype)
    work, whole = np.empty(size**2 + 4 * size + 1, dtype), np.empty(5 * size + 3, np.intc)
    info = np.zeros(1, np.intc)
    beside_x = np.append(beside_x, 0).astype(dtype)
    _call(
        "stedc",
        dtype,
        b"I",
        size,
        values,
        beside_x,
        vectors,
        size,
        work,
        len(work),
        whole,
        len(whole),
        info,
    )
    if info[0]:
        raise np.linalg.LinAlgError(f"stedc failed with code {info[0]}")
    return values, vectors.T


def inverse(matrix: Array) -> Array:
    """Like numpy.linalg.inv, but in the precision of the matrix."""
    size = len(matrix)
    found = np.array(matrix, order="C")
    pivots = np.empty(size, np.intc)
    info = np.zeros(1, np.intc)
    if size:
        _call("getrf", found.dtype, size, size, found, size, pivots, info)
        _call(
            "getri",
            found.dtype,
            size,
            found,
            size,
            pivots,
            np.empty(64 * size, found.dtype),
            64 * size,
            info,
        )
    if info[0]:
        raise np.linalg.LinAlgError("Singular matrix")
    return found


def lowest_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The lowest `count` eigenvalues of a Hermitian matrix, and their vectors as columns.

    The matrix is overwritten.
    """
    matrix = np.ascontiguousarray(matrix)
    size = len(matrix)
    real = matrix.real.dtype
    values = np.empty(size, real)
    vectors = np.empty((count, size), matrix.dtype)
    found = np.zeros(1, np.intc)
    info = np.zeros(1, np.intc)
    name, work = _workspace(matrix, 80 * size, 24 * size, 10 * size)
    _call(
        name + "r", matrix.dtype, b"V", b"I", b"L", size, matrix, size, 0.0, 0.0, 1, int(count),
        0.0, found, values, vectors, size, np.empty(2 * size, np.intc), *work, info,
    )  # fmt: skip
    if info[0] or found[0] != count:
        raise np.linalg.LinAlgError(f"{name}r failed with code {info[0]}")
    return values[:count], np.ascontiguousarray(vectors.conj().T)


def all_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Like numpy.linalg.eigh, but in the precision of the matrix, which is overwritten."""
    matrix = np.ascontiguousarray(matrix)
    size = len(matrix)
    values = np.empty(size, matrix.real.dtype)
    info = np.zeros(1, np.intc)
    large = 2 * size**2 + 80 * size + 5000
    name, work = _workspace(matrix, large - size**2 * np.iscomplexobj(matrix), large, 5 * size + 3)
    _call(name + "d", matrix.dtype, b"V", b"L", size, matrix, size, values, *work, info)
    if info[0]:
        raise np.linalg.LinAlgError(f"{name}d failed with code {info[0]}")
    return values, np.conjugate(matrix, out=matrix).T


def _workspace(matrix: Array, own: int, real: int, whole: int) -> tuple[str, list[Array | int]]:
    """The stem of the eigensolver's name, and its work arrays with their lengths."""
    if np.iscomplexobj(matrix):
        return "heev", [
            np.empty(own, matrix.dtype),
            own,
            np.empty(real, matrix.real.dtype),
            real,
            np.empty(whole, np.intc),
            whole,
        ]
    return "syev", [np.empty(own, matrix.dtype), own, np.empty(whole, np.intc), whole]
