"""LAPACK's routines that NumPy lacks, for large matrices on the host.

SciPy's wrappers hold the interpreter lock, so two nets would take turns. These call the same library without it.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ekmor_gpu._types import Array

# Columns of workspace, which LAPACK's blocked routines need at most.
_BLOCK_COLUMNS = 64
_FORTRAN_TYPES = {int: "intc", float: "double", str: "S1"}


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = (vars(cython_lapack)["__pyx_capi__"] | vars(cython_blas)["__pyx_capi__"])[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.CFUNCTYPE(None)(opened(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name_of(capsule)))


def _call(name: str, *arguments: Array | str | float) -> int:
    """Passes all by reference, as Fortran does, and gives the status. Matrices must be in column order."""

    def held(value: Array | str | float) -> Array:
        return value if isinstance(value, np.ndarray) else np.array([value], _FORTRAN_TYPES[type(value)])

    status = np.zeros(1, np.intc)
    arrays = [*map(held, arguments), *([status] if name in vars(cython_lapack)["__pyx_capi__"] else [])]
    assert all(array.flags.f_contiguous for array in arrays)
    _routine(name)(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
    if status[0] < 0:
        raise np.linalg.LinAlgError(f"{name} refused its argument {-status[0]}")
    return int(status[0])


def pivoted_cholesky(gram: Array, least_pivot: float) -> tuple[Array, Array]:
    """The lower factor of gram[chosen][:, chosen], and `chosen`: each vector is the farthest from those before it."""
    size, factor = len(gram), np.array(gram.T, order="F")
    pivots, rank = np.empty(size, np.intc), np.zeros(1, np.intc)
    _call("dpstrf", "L", size, factor, size, pivots, rank, float(least_pivot), np.empty(2 * size))
    return np.tril(factor[: rank[0], : rank[0]]), pivots[: rank[0]] - 1


def lower_solve(lower: Array, right: Array) -> Array:
    """lower^-1 right."""
    (size, columns), upper, solution = right.shape, np.asfortranarray(lower.T), np.array(right.T, order="F")
    _call("dtrsm", "R", "U", "N", "N", columns, size, 1.0, upper, size, solution, columns)
    return solution.T


def whitened(symmetric: Array, lower: Array) -> Array:
    """lower^-1 symmetric lower^-T, in half the work of two solves. It may overwrite `symmetric`."""
    size, result = len(lower), np.asfortranarray(symmetric.T)
    _call("dsygst", 1, "U", size, result, size, np.asfortranarray(lower.T), size)
    np.copyto(result, result.T, where=np.tri(size, k=-1, dtype=bool))
    return result.T


def spectrum(symmetric: Array, B: Array) -> tuple[Array, Array]:
    """The rising eigenvalues, and V^T B for the eigenvectors V, which are never formed."""
    size, columns = B.shape
    reflectors, turned = np.array(symmetric.T, order="F"), np.array(B, order="F")
    diagonal, beside, weights = np.empty((3, size))
    work = np.empty(max(size * (size + 4) + 1, _BLOCK_COLUMNS * max(size, columns)))
    _call("dsytrd", "L", size, reflectors, size, diagonal, beside, weights, work, _BLOCK_COLUMNS * size)
    _call("dormtr", "L", "L", "T", size, columns, reflectors, size, weights, turned, size, work, len(work))
    # Those of the tridiagonal matrix take the reflectors' place.
    vectors, indices = reflectors, np.empty(5 * size + 3, np.intc)
    if _call("dstedc", "I", size, diagonal, beside, vectors, size, work, len(work), indices, len(indices)):
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return diagonal, vectors.T @ turned
