"""cuSOLVER's factor-once sparse Cholesky and QR. No Python package binds them, so ctypes does."""

import ctypes
import weakref
from ctypes import POINTER, byref, c_double, c_int, c_size_t, c_void_p
from functools import cache
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp
from cupyx import cusparse

from ekmor_gpu._backends.cuda.panels import csr, switched_from
from ekmor_gpu._linalg.device_errors import SolverFailure, SolverMemoryError
from ekmor_gpu._linalg.ordering import fill_reducing_order, normal_order
from ekmor_gpu._linalg.sparse import canonical, submatrix
from ekmor_gpu._types import Sparse


class Complex(ctypes.Structure):
    """cuDoubleComplex."""

    _fields_ = (("x", c_double), ("y", c_double))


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
PROTOTYPES |= {name.replace("Dcsr", "Zcsr"): same for name, same in PROTOTYPES.items() if "Dcsrqr" in name}
PROTOTYPES["cusolverSpZcsrqrSetup"] = (_P, c_int, c_int, c_int, _P, _P, _P, _P, Complex, _P)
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
        raise SolverMemoryError if status == _ALLOC_FAILED else SolverFailure(f"{name} returned {status}")


def _release(library: Any, device: int, kind: str, handle: c_void_p, info: c_void_p) -> None:
    with cupy.cuda.Device(device):
        if info:
            getattr(library, f"cusolverSpDestroyCsr{kind}Info")(info)
        if handle:
            library.cusolverSpDestroy(handle)


class CusolverPattern:
    """`kind` is "chol" or "qr". Neither reorders, and R fills as the Cholesky factor of A^T A does.

    A factor that is done with lends its analysis to the next.
    """

    def __init__(self, matrix: Sparse, kind: str) -> None:
        places = sp.csr_array((np.arange(1.0, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape)
        order = fill_reducing_order(places) if kind == "chol" else normal_order(places)
        places = canonical(submatrix(places, order))
        self._kind, self._idle = kind, dict[str, _Analysis]()
        self._order, self._inverse = cupy.asarray(order), cupy.asarray(np.argsort(order))
        self._sources = cupy.asarray(places.data.astype(np.int32) - 1)
        self._pattern = cupy.asarray(places.indices), cupy.asarray(places.indptr), places.shape

    def factor(self, values: Any) -> "CusolverFactor":
        letter = "Z" if values.dtype.kind == "c" else "D"
        analysis = self._idle.pop(letter, None) or _Analysis(self._kind, letter)
        try:
            analysis.factor(csr(values[self._sources], *self._pattern))
        except BaseException:
            analysis.close()
            raise
        return CusolverFactor(analysis, self._idle, self._order, self._inverse)


class CusolverFactor:
    def __init__(self, analysis: "_Analysis", idle: dict[str, "_Analysis"], order: Any, inverse: Any) -> None:
        self._analysis, self._order, self._inverse = analysis, order, inverse
        self._lend = weakref.finalize(self, idle.__setitem__, analysis.letter, analysis)
        self._lend.atexit = False

    def solve(self, right: Any) -> Any:
        solution = self._analysis.solve(cupy.asfortranarray(right[self._order]))
        return cupy.asfortranarray(solution[self._inverse])

    def close(self) -> None:
        self._lend.detach()
        self._analysis.close()


class _Analysis:
    """`letter` is the routines' D for real values, or Z for complex ones."""

    def __init__(self, kind: str, letter: str) -> None:
        self._kind, self.letter, self._handle, self._info = kind, letter, c_void_p(), c_void_p()
        self._descriptor, self._stream = cusparse.MatDescriptor.create(), cupy.cuda.get_current_stream()
        device = cupy.cuda.runtime.getDevice()
        self.close = weakref.finalize(self, _release, _library(), device, kind, self._handle, self._info)
        # At exit the driver may be gone already, and it frees everything itself.
        self.close.atexit = False

    def _run(self, step: str, *arguments: Any) -> None:
        _call(f"{self.letter}csr{self._kind}{step}", self._handle, *arguments)

    def _use_current_stream(self) -> None:
        self._stream = switched_from(self._stream)
        _call("SetStream", self._handle, self._stream.ptr)

    def factor(self, matrix: Any) -> None:
        self._matrix, self._shape = matrix, matrix.shape[:1] if self._kind == "chol" else matrix.shape
        head, pattern = (*self._shape, matrix.nnz), (matrix.indptr.data.ptr, matrix.indices.data.ptr)
        entries, pivot = (self._descriptor.descriptor, matrix.data.data.ptr, *pattern), c_int(-1)
        if not self._handle:
            self._analyse(head, pattern, entries)
        self._use_current_stream()
        if self._kind == "chol":
            self._run("Factor", *head, *entries, self._info, self._buffer.data.ptr)
        else:
            self._run("Setup", *head, *entries, Complex() if self.letter == "Z" else 0.0, self._info)
            self._run("Factor", *head, None, None, self._info, self._buffer.data.ptr)
        self._run("ZeroPivot", self._info, _ZERO_PIVOT, byref(pivot))
        if pivot.value >= 0:
            raise SolverFailure(
                "the matrix is not positive definite" if self._kind == "chol" else "it met a zero pivot"
            )

    def _analyse(self, head: tuple[int, ...], pattern: tuple[int, ...], entries: tuple[int, ...]) -> None:
        _call("Create", byref(self._handle))
        self._use_current_stream()
        _call(f"CreateCsr{self._kind}Info", byref(self._info))
        _call(f"Xcsr{self._kind}Analysis", self._handle, *head, self._descriptor.descriptor, *pattern, self._info)
        internal, workspace = c_size_t(), c_size_t()
        self._run("BufferInfo", *head, *entries, self._info, byref(internal), byref(workspace))
        self._buffer = cupy.empty(max(workspace.value, 1), np.uint8)

    def solve(self, right: Any) -> Any:
        """For a column-major panel, which QR overwrites. These routines take one column a call."""
        solution, column_bytes = cupy.empty(right.shape, right.dtype, order="F"), right.dtype.itemsize * len(right)
        self._use_current_stream()
        for offset in range(0, column_bytes * right.shape[1], column_bytes):
            columns = right.data.ptr + offset, solution.data.ptr + offset
            self._run("Solve", *self._shape, *columns, self._info, self._buffer.data.ptr)
        return solution
