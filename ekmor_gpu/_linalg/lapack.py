"""LAPACK's routines that NumPy lacks, for large matrices on the host.

SciPy's wrappers hold the interpreter lock, so two nets would take turns. These call the same library without it.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ekmor_gpu._types import Array

_FORTRAN_TYPES = {int: "intc", float: "double", str: "S1"}


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = (vars(cython_lapack)["__pyx_capi__"] | vars(cython_blas)["__pyx_capi__"])[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.CFUNCTYPE(None)(opened(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name_of(capsule)))


def call(name: str, *arguments: Array | str | float) -> int:
    """Passes all by reference, as Fortran does, and gives the status.

    A matrix must have its columns in one piece each. It is followed by its leading dimension, which is not given.
    """
    held = []
    for value in arguments:
        held.append(value if isinstance(value, np.ndarray) else np.array([value], _FORTRAN_TYPES[type(value)]))
        if held[-1].ndim == 2:
            (rows, columns), (down, across) = held[-1].shape, held[-1].strides
            assert down == held[-1].itemsize or rows <= 1 or not columns
            held.append(np.array([max(across // held[-1].itemsize if columns > 1 else 0, rows, 1)], np.intc))
    status = np.zeros(1, np.intc)
    held += [status] if name in vars(cython_lapack)["__pyx_capi__"] else []
    _routine(name)(*(ctypes.c_void_p(array.ctypes.data) for array in held))
    if status[0] < 0:
        raise np.linalg.LinAlgError(f"{name} refused its argument {-status[0]}")
    return int(status[0])


def pivoted_cholesky(gram: Array, least_pivot: float) -> tuple[Array, Array]:
    """The factor of gram[chosen][:, chosen], and `chosen`: each vector is the farthest from those before it.

    Only the upper triangle is read. The factor takes its place, and is the lower triangle of the view that is returned.
    """
    size, factor = len(gram), gram.T
    pivots, rank = np.empty(size, np.intc), np.zeros(1, np.intc)
    call("dpstrf", "L", size, factor, pivots, rank, float(least_pivot), np.empty(2 * size))
    return factor[: rank[0], : rank[0]], pivots[: rank[0]] - 1


def lower_solve(lower: Array, right: Array) -> None:
    """`right`, which is stored by rows, becomes lower^-1 right."""
    call("dtrsm", "R", "L", "T", "N", right.shape[1], len(right), 1.0, lower, right.T)
