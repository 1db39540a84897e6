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
from ekmor_gpu._linalg.ordering import DISSECTION_WORK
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
    batch: int = 1  # matrices whose values, and whose columns in a solve, lie one after another
    complement: int = 0  # the last rows, which are not eliminated and give the Schur complement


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
    """Finds the order once, for all factors. A factor that is done with lends its whole analysis to the next.

    With `tries_amd`, the host first tries the minimum degree order, which it finds far sooner than a dissection.
    """

    def __init__(self, indices: Any, indptr: Any, shape: tuple[int, int], tries_amd: bool = False) -> None:
        self._tries_amd = tries_amd
        self._pattern, self._idle = (indices, indptr, shape[0]), dict[tuple[str, Settings], _Analysis]()
        self._order: tuple[Array, Array] | None = None

    def factor(self, values: Any, settings: Settings) -> "CudssFactor":
        kind = values.dtype.kind, settings
        try:
            analysis = self._factored(self._idle.pop(kind, None), values, settings, hybrid=False)
        except SolverMemoryError:
            # The factors then stay in host memory, and are streamed to the device.
            self._idle.clear()
            if settings.batch > 1 or settings.complement:
                raise
            analysis = self._factored(None, values, settings, hybrid=True)
        return CudssFactor(analysis, self._idle, kind)

    def _factored(self, analysis: "_Analysis | None", values: Any, settings: Settings, hybrid: bool) -> "_Analysis":
        with _translated():
            analysis = analysis or self._analysed(values, settings, hybrid)
            with analysis.closed_on_error():
                analysis.factor(values)
        return analysis

    def _analysed(self, values: Any, settings: Settings, hybrid: bool) -> "_Analysis":
        analysis, by_amd = _Analysis(*self._pattern, settings), self._tries_amd and not self._order
        with analysis.closed_on_error():
            analysis.analyse(values, hybrid, self._order, by_amd)
            # As on the CPU, but a multiplication and its addition count apart.
            most = 2 * DISSECTION_WORK * self._pattern[2]
            if not by_amd or analysis.operations() <= most:
                self._order = self._order or (None if settings.complement else _order_of(analysis, by_amd))
                return analysis
        analysis.close()
        self._tries_amd = False
        return self._analysed(values, settings, hybrid)


def _order_of(analysis: "_Analysis", by_amd: bool) -> tuple[Array, Array] | None:
    """None where cuDSS has no tree for a minimum degree order. Each analysis then finds that order again."""
    try:
        return analysis.order()
    except cudss.cuDSSError:
        if not by_amd:
            raise
        return None


class CudssFactor:
    def __init__(self, analysis: "_Analysis", idle: dict[Any, "_Analysis"], kind: tuple[str, Settings]) -> None:
        self._analysis = analysis
        self._lend = weakref.finalize(self, idle.__setitem__, kind, analysis)
        self._lend.atexit = False

    def solve(self, right: Any) -> Any:
        with _translated():
            return self._analysis.solve(right)

    def complement(self) -> Any:
        with _translated():
            return self._analysis.complement()

    def close(self) -> None:
        self._lend.detach()
        self._analysis.close()


def _release(device: int, owned: ExitStack) -> None:
    with cupy.cuda.Device(device):
        owned.close()


class _Analysis:
    """It has a handle of its own, since one handle must serve neither two threads at once nor two data types."""

    def __init__(self, indices: Any, indptr: Any, size: int, settings: Settings) -> None:
        self._indices, self._indptr, self._size, self._settings = indices, indptr, size, settings
        self._owned, self._stream = ExitStack(), cupy.cuda.get_current_stream()
        self.close = weakref.finalize(self, _release, cupy.cuda.runtime.getDevice(), self._owned)
        # At exit the driver may be gone already, and it frees everything itself.
        self.close.atexit = False

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def analyse(self, values: Any, hybrid: bool, order: tuple[Array, Array] | None, by_amd: bool) -> None:
        settings, given = self._settings, dict[int, Array]()
        self._create(values, cudss.MatrixType[settings.matrix_type])
        matching = cudss.MatchingAlg.AUTO if settings.matches else cudss.MatchingAlg.NONE
        configuration = {
            cudss.ConfigParam.IR_N_STEPS: settings.refinements,
            cudss.ConfigParam.MATCHING_ALG: matching,
            cudss.ConfigParam.HYBRID_MEMORY_MODE: hybrid,
        }
        if by_amd:
            configuration[cudss.ConfigParam.REORDERING_ALG] = cudss.ReorderingAlg.AMD
        if settings.batch > 1:
            configuration[cudss.ConfigParam.UBATCH_SIZE] = settings.batch
        if settings.complement:
            configuration[cudss.ConfigParam.SCHUR_MODE] = 1
            is_kept = np.arange(self._size) >= self._size - settings.complement
            given[cudss.DataParam.USER_SCHUR_INDICES] = is_kept.astype(np.int32)
        if order:
            given[cudss.DataParam.USER_PERM], given[cudss.DataParam.USER_ND_PARTITION_TREE] = order
        for name, setting in configuration.items():
            value = np.array([setting], np.int32)
            cudss.config_set(self._config, name, value.ctypes.data, value.nbytes)
        for parameter, array in given.items():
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
        self._values, self._unused = (
            values,
            [cupy.zeros((self._size, self._settings.batch), values.dtype, order="F") for _ in range(2)],
        )
        arrays = self._indptr.data.ptr, 0, self._indices.data.ptr, values.data.ptr
        types = DATA_TYPES["i"], DATA_TYPES["i"], DATA_TYPES[values.dtype.kind]
        self._matrix = cudss.matrix_create_csr(
            self._size,
            self._size,
            len(self._indices),
            *arrays,
            *types,
            kind,
            cudss.MatrixViewType.FULL,
            cudss.IndexBase.ZERO,
        )
        self._owned.callback(cudss.matrix_destroy, self._matrix)

    def order(self) -> tuple[Array, Array]:
        """The permutation and its tree of separators. Without the tree, a given order factors slowly."""
        levels, written = np.zeros(1, np.int32), np.zeros(1, np.uint64)
        cudss.config_get(self._config, cudss.ConfigParam.ND_NLEVELS, levels.ctypes.data, 4, written.ctypes.data)
        permutation = self._read(cudss.DataParam.PERM_REORDER_ROW, np.zeros(self._size, np.int32))
        return permutation, self._read(cudss.DataParam.ND_PARTITION_TREE, np.zeros(2 ** int(levels[0]) - 1, np.int32))

    def operations(self) -> float:
        name = cudss.DataParam.FLOPS
        return float(self._read(name, np.zeros(1, cudss.get_data_param_dtype(name)))[0])

    def complement(self) -> Any:
        """Of the last factorization. cuDSS fills the dense matrix whose handle it is given."""
        if replaced := int(self._read(cudss.DataParam.NPIVOTS, np.zeros(1, np.int32))[0]):
            raise SolverFailure(f"it replaced {replaced} small pivots")
        found = cupy.zeros((self._settings.complement,) * 2, self._values.dtype, order="F")
        with ExitStack() as wrappers:
            self._read(cudss.DataParam.SCHUR_MATRIX, np.array([self._wrapped(found, wrappers)], np.intp))
        return found

    def _read(self, name: int, found: Array) -> Array:
        written = np.zeros(1, np.uint64)
        cudss.data_get(self._handle, self._data, name, found.ctypes.data, found.nbytes, written.ctypes.data)
        return found

    def factor(self, values: Any) -> None:
        # Refinement reads the values again in each solve.
        self._values = values
        cudss.matrix_set_values(self._matrix, values.data.ptr)
        self._execute(cudss.Phase.FACTORIZATION, *self._unused)
        if self._settings.batch > 1:
            # The residuals say which of its matrices failed.
            return
        self._stream.synchronize()
        if info := int(self._read(cudss.DataParam.INFO, np.zeros(1, np.int32))[0]):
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
        rows, columns = len(panel), panel.shape[1] // self._settings.batch
        wrapper = cudss.matrix_create_dn(rows, columns, rows, panel.data.ptr, data_type, layout)
        wrappers.callback(cudss.matrix_destroy, wrapper)
        return wrapper
