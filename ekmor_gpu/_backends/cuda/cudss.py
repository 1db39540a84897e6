"""cuDSS, through nvmath-python's plain bindings. Unlike its DirectSolver, they serve any thread and any width."""

import ctypes
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import cupy
import numpy as np
from nvmath.bindings import cudss

from ekmor_gpu._backends.cuda.panels import switched_from
from ekmor_gpu._linalg.device_errors import SolverFailure, SolverMemoryError, one_line
from ekmor_gpu._types import Array

# Of cudaDataType_t, by NumPy's kinds.
DATA_TYPES = {"f": 1, "c": 5, "i": 10}


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except cudss.cuDSSError as error:
        if getattr(error, "status", None) == cudss.Status.ALLOC_FAILED:
            raise SolverMemoryError from error
        raise SolverFailure(f"it raised {one_line(error)}") from error


@dataclass(frozen=True)
class Settings:
    """How cuDSS is to treat a matrix. A matching depends on the values, so its analysis serves no others."""

    matrix_type: str  # "SPD", "SYMMETRIC" or "GENERAL"
    refinements: int = 0
    matches: bool = False


@cache
def threading_layer() -> str | None:
    """The library with which cuDSS orders on all of the host's threads, if it is installed and loads."""
    for package in ("nvidia-cudss-cu12", "nvidia-cudss-cu13"):
        with suppress(metadata.PackageNotFoundError, OSError):
            for file in metadata.files(package) or ():
                if "cudss_mtlayer" in file.name:
                    # Loaded here too, it is never unloaded under its idle threads when a handle is destroyed.
                    return ctypes.CDLL(str(file.locate()))._name
    return None


class CudssPattern:
    """Finds the order once, for all factors. A factor that is done with lends its whole analysis to the next."""

    def __init__(self, indices: Any, indptr: Any, shape: tuple[int, int]) -> None:
        self._pattern, self._idle = (indices, indptr, shape[0]), dict[tuple[str, Settings], _Analysis]()
        self._order: tuple[Array, Array] | None = None

    def factor(self, values: Any, settings: Settings) -> "CudssFactor":
        kind = values.dtype.kind, settings
        try:
            analysis = self._factored(self._idle.pop(kind, None), values, settings, hybrid=False)
        except SolverMemoryError:
            # The factors then stay in host memory, and are streamed to the device.
            self._idle.clear()
            analysis = self._factored(None, values, settings, hybrid=True)
        return CudssFactor(analysis, self._idle, kind)

    def _factored(self, analysis: "_Analysis | None", values: Any, settings: Settings, hybrid: bool) -> "_Analysis":
        is_new, analysis = analysis is None, analysis or _Analysis(*self._pattern)
        try:
            with _translated():
                if is_new:
                    analysis.analyse(values, settings, hybrid, self._order)
                    self._order = self._order or analysis.order()
                analysis.factor(values)
        except BaseException:
            analysis.close()
            raise
        return analysis


class CudssFactor:
    def __init__(self, analysis: "_Analysis", idle: dict[Any, "_Analysis"], kind: tuple[str, Settings]) -> None:
        self._analysis = analysis
        self._lend = weakref.finalize(self, idle.__setitem__, kind, analysis)
        self._lend.atexit = False

    def solve(self, right: Any) -> Any:
        with _translated():
            return self._analysis.solve(right)

    def close(self) -> None:
        self._lend.detach()
        self._analysis.close()


def _release(device: int, owned: ExitStack) -> None:
    with cupy.cuda.Device(device):
        owned.close()


class _Analysis:
    """It has a handle of its own, since one handle must serve neither two threads at once nor two data types."""

    def __init__(self, indices: Any, indptr: Any, size: int) -> None:
        self._indices, self._indptr, self._size = indices, indptr, size
        self._owned, self._stream = ExitStack(), cupy.cuda.get_current_stream()
        self.close = weakref.finalize(self, _release, cupy.cuda.runtime.getDevice(), self._owned)
        # At exit the driver may be gone already, and it frees everything itself.
        self.close.atexit = False

    def analyse(self, values: Any, settings: Settings, hybrid: bool, order: tuple[Array, Array] | None) -> None:
        self._create(values, cudss.MatrixType[settings.matrix_type])
        matching = cudss.MatchingAlg.AUTO if settings.matches else cudss.MatchingAlg.NONE
        configuration = {
            cudss.ConfigParam.IR_N_STEPS: settings.refinements,
            cudss.ConfigParam.MATCHING_ALG: matching,
            cudss.ConfigParam.HYBRID_MEMORY_MODE: hybrid,
        }
        for name, setting in configuration.items():
            value = np.array([setting], np.int32)
            cudss.config_set(self._config, name, value.ctypes.data, value.nbytes)
        if order:
            for parameter, array in zip(
                (cudss.DataParam.USER_PERM, cudss.DataParam.USER_ND_PARTITION_TREE), order, strict=True
            ):
                cudss.data_set(self._handle, self._data, parameter, array.ctypes.data, array.nbytes)
        self._execute(cudss.Phase.ANALYSIS, *self._unused)

    def _create(self, values: Any, kind: int) -> None:
        self._handle = cudss.create()
        self._owned.callback(cudss.destroy, self._handle)
        if layer := threading_layer():
            cudss.set_threading_layer(self._handle, layer)
        self._config = cudss.config_create()
        self._owned.callback(cudss.config_destroy, self._config)
        self._data = cudss.data_create(self._handle)
        self._owned.callback(cudss.data_destroy, self._handle, self._data)
        self._values, self._unused = values, [cupy.zeros((self._size, 1), values.dtype) for _ in range(2)]
        arrays = self._indptr.data.ptr, 0, self._indices.data.ptr, values.data.ptr
        types = DATA_TYPES["i"], DATA_TYPES["i"], DATA_TYPES[values.dtype.kind]
        self._matrix = cudss.matrix_create_csr(
            self._size, self._size, len(values), *arrays, *types, kind, cudss.MatrixViewType.FULL, cudss.IndexBase.ZERO
        )
        self._owned.callback(cudss.matrix_destroy, self._matrix)

    def order(self) -> tuple[Array, Array]:
        """The permutation and its tree of separators. Without the tree, a given order factors slowly."""
        levels, written = np.zeros(1, np.int32), np.zeros(1, np.uint64)
        cudss.config_get(self._config, cudss.ConfigParam.ND_NLEVELS, levels.ctypes.data, 4, written.ctypes.data)
        permutation = self._read(cudss.DataParam.PERM_REORDER_ROW, self._size)
        return permutation, self._read(cudss.DataParam.ND_PARTITION_TREE, 2 ** int(levels[0]) - 1)

    def _read(self, name: int, count: int) -> Array:
        found, written = np.zeros(count, np.int32), np.zeros(1, np.uint64)
        cudss.data_get(self._handle, self._data, name, found.ctypes.data, found.nbytes, written.ctypes.data)
        return found

    def factor(self, values: Any) -> None:
        # Refinement reads the values again in each solve.
        self._values = values
        cudss.matrix_set_values(self._matrix, values.data.ptr)
        self._execute(cudss.Phase.FACTORIZATION, *self._unused)
        self._stream.synchronize()
        if info := int(self._read(cudss.DataParam.INFO, 1)[0]):
            raise SolverFailure(f"its factorization reported {info}")

    def solve(self, right: Any) -> Any:
        solution = cupy.empty(right.shape, right.dtype, order="F")
        self._execute(cudss.Phase.SOLVE, solution, right)
        return solution

    def _execute(self, phase: int, solution: Any, right: Any) -> None:
        self._stream = switched_from(self._stream)
        cudss.set_stream(self._handle, self._stream.ptr)
        with ExitStack() as wrappers:
            x, b = (self._wrapped(panel, wrappers) for panel in (solution, right))
            cudss.execute(self._handle, phase, self._config, self._data, self._matrix, x, b)

    def _wrapped(self, panel: Any, wrappers: ExitStack) -> int:
        data_type, layout = DATA_TYPES[panel.dtype.kind], cudss.Layout.COL_MAJOR
        wrapper = cudss.matrix_create_dn(self._size, panel.shape[1], self._size, panel.data.ptr, data_type, layout)
        wrappers.callback(cudss.matrix_destroy, wrapper)
        return wrapper
