"""cuSOLVER's factor-once sparse Cholesky and QR. No Python package binds them, so ctypes does."""

import ctypes
import weakref
from ctypes import POINTER, byref, c_double, c_int, c_size_t, c_void_p
from functools import cache
from typing import Any

import cupy
import numpy as np
from cupyx import cusparse

from ekmor_gpu._backends.cuda.failure import SolverFailure

_P, _SIZES = c_void_p, (POINTER(c_size_t), POINTER(c_size_t))
# From cusolverSp.h and cusolverSp_LOWLEVEL_PREVIEW.h. Each returns a status.
PROTOTYPES: dict[str, tuple[Any, ...]] = {
    "cusolverSpCreate": (POINTER(_P),),
    "cusolverSpDestroy": (_P,),
    "cusolverSpSetStream": (_P, _P),
    "cusolverSpCreateCsrcholInfo": (POINTER(_P),),
    "cusolverSpDestroyCsrcholInfo": (_P,),
    "cusolverSpXcsrcholAnalysis": (_P, c_int, c_int, _P, _P, _P, _P),
    "cusolverSpDcsrcholBufferInfo": (_P, c_int, c_int, _P, _P, _P, _P, _P, *_SIZES),
    "cusolverSpDcsrcholFactor": (_P, c_int, c_int, _P, _P, _P, _P, _P, _P),
    "cusolverSpDcsrcholZeroPivot": (_P, _P, c_double, POINTER(c_int)),
    "cusolverSpDcsrcholSolve": (_P, c_int, _P, _P, _P, _P),
    "cusolverSpCreateCsrqrInfo": (POINTER(_P),),
    "cusolverSpDestroyCsrqrInfo": (_P,),
    "cusolverSpXcsrqrAnalysis": (_P, c_int, c_int, c_int, _P, _P, _P, _P),
    "cusolverSpDcsrqrBufferInfo": (_P, c_int, c_int, c_int, _P, _P, _P, _P, _P, *_SIZES),
    "cusolverSpDcsrqrSetup": (_P, c_int, c_int, c_int, _P, _P, _P, _P, c_double, _P),
    "cusolverSpDcsrqrFactor": (_P, c_int, c_int, c_int, _P, _P, _P, _P),
    "cusolverSpDcsrqrZeroPivot": (_P, _P, c_double, POINTER(c_int)),
    "cusolverSpDcsrqrSolve": (_P, c_int, c_int, _P, _P, _P, _P),
}
_ALLOC_FAILED = 2
_ZERO_PIVOT = 1e-15  # of a matrix whose entries are near one


def open_library() -> Any:
    from cuda.pathfinder import load_nvidia_dynamic_lib

    return ctypes.CDLL(load_nvidia_dynamic_lib("cusolver").abs_path)


@cache
def _library() -> Any:
    library = open_library()
    for name, arguments in PROTOTYPES.items():
        function = getattr(library, name)
        function.argtypes, function.restype = arguments, c_int
    return library


def _call(name: str, *arguments: Any) -> None:
    if status := getattr(_library(), f"cusolverSp{name}")(*arguments):
        raise SolverFailure("it ran out of memory" if status == _ALLOC_FAILED else f"{name} returned {status}")


def _release(library: Any, device: int, kind: str, handle: c_void_p, info: c_void_p) -> None:
    with cupy.cuda.Device(device):
        if info:
            getattr(library, f"cusolverSpDestroyCsr{kind}Info")(info)
        if handle:
            library.cusolverSpDestroy(handle)


class CusolverFactor:
    """`kind` is "chol" or "qr". Neither reorders: the matrix comes in a fill-reducing order."""

    def __init__(self, matrix: Any, kind: str) -> None:
        self._kind, self._matrix, self._handle, self._info = kind, matrix, c_void_p(), c_void_p()
        self._shape = matrix.shape[:1] if kind == "chol" else matrix.shape
        self._descriptor = cusparse.MatDescriptor.create()
        device = cupy.cuda.runtime.getDevice()
        self.close = weakref.finalize(self, _release, _library(), device, kind, self._handle, self._info)
        # At exit the driver may be gone already, and it frees everything itself.
        self.close.atexit = False
        try:
            self._factor()
        except BaseException:
            self.close()
            raise

    def _factor(self) -> None:
        kind, matrix, handle, info = self._kind, self._matrix, self._handle, self._info
        _call("Create", byref(handle))
        _call("SetStream", handle, cupy.cuda.get_current_stream().ptr)
        _call(f"CreateCsr{kind}Info", byref(info))
        head = (handle, *self._shape, matrix.nnz)
        pattern = (matrix.indptr.data.ptr, matrix.indices.data.ptr)
        csr = (self._descriptor.descriptor, matrix.data.data.ptr, *pattern)
        internal, workspace, pivot = c_size_t(), c_size_t(), c_int(-1)
        _call(f"Xcsr{kind}Analysis", *head, self._descriptor.descriptor, *pattern, info)
        _call(f"Dcsr{kind}BufferInfo", *head, *csr, info, byref(internal), byref(workspace))
        self._buffer = cupy.empty(max(workspace.value, 1), np.uint8)
        if kind == "chol":
            _call("DcsrcholFactor", *head, *csr, info, self._buffer.data.ptr)
        else:
            _call("DcsrqrSetup", *head, *csr, 0.0, info)
            _call("DcsrqrFactor", *head, None, None, info, self._buffer.data.ptr)
        _call(f"Dcsr{kind}ZeroPivot", handle, info, _ZERO_PIVOT, byref(pivot))
        if pivot.value >= 0:
            raise SolverFailure("the matrix is not positive definite" if kind == "chol" else "it met a zero pivot")

    def solve(self, right: Any) -> Any:
        """For a column-major panel, which QR overwrites. These routines take one column a call."""
        solution = cupy.empty(right.shape, order="F")
        _call("SetStream", self._handle, cupy.cuda.get_current_stream().ptr)
        for offset in range(0, 8 * right.size, 8 * len(right)):
            columns = right.data.ptr + offset, solution.data.ptr + offset
            _call(f"Dcsr{self._kind}Solve", self._handle, *self._shape, *columns, self._info, self._buffer.data.ptr)
        return solution
