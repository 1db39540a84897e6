"""A strict stand-in for a GPU. It runs the real back end and the real kernels, and proves logic only."""

import gc
import importlib
import shutil
import sys
from contextlib import contextmanager, nullcontext
from functools import cache
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np

from ekmor_gpu._reduction import self_test
from support.needs import need
from support.standin import arrays, cudss, cusolver, shim, sparse
from support.standin.arrays import lifted
from support.standin.state import state

_BOUND_TO_CUPY = tuple(f"ekmor_gpu._backends.cuda.{name}" for name in ("backend", "cu", "factors", "port_stack"))
_self_test = cache(self_test.cuda_failure.__wrapped__)


def _picked(module, *names):
    return {name: getattr(module, name) for name in names}


def _cholesky(a):
    """CuPy does not raise."""
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return np.full_like(a, np.nan)


# All that the back end may use. A test checks each name here against the real packages.
API = {
    "cupy": {
        **_picked(arrays, "ndarray", "empty", "asarray", "asnumpy"),
        **{name: lifted(getattr(np, name)) for name in ("zeros", "eye", "sqrt", "concatenate", "stack")},
        "RawModule": shim.RawModule,
        "get_default_memory_pool": lambda: SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None),
    },
    "cupy.linalg": {"cholesky": lifted(_cholesky)} | {n: lifted(getattr(np.linalg, n)) for n in ("qr", "svd", "inv")},
    "cupy.cuda": {"get_current_stream": lambda: state.stream, "Device": nullcontext},
    "cupy.cuda.runtime": {
        "getDeviceCount": lambda: 2,
        "getDevice": lambda: state.device,
        "memGetInfo": lambda: (state.reported_free or state.capacity - state.used, state.capacity),
        "getDeviceProperties": lambda device: {"name": b"stand-in", "major": 0, "minor": 0, "totalGlobalMem": 0},
        "driverGetVersion": lambda: 12090,
        "runtimeGetVersion": lambda: 12090,
    },
    "cupyx": {},
    "cupyx.cusparse": _picked(sparse, "spmm", "MatDescriptor"),
    "cupyx.scipy": {},
    "cupyx.scipy.sparse": _picked(sparse, "csr_matrix"),
    "nvmath": {},
    "nvmath.bindings": {},
    "nvmath.bindings.cudss": _picked(cudss, "cuDSSError", "Status"),
    "nvmath.sparse": {},
    "nvmath.sparse.advanced": _picked(
        cudss,
        "DirectSolver",
        "DirectSolverOptions",
        "DirectSolverMatrixType",
        "ExecutionCUDA",
        "HybridMemoryModeOptions",
    ),
}


def _swap_modules(new):
    ours = [name for name in sys.modules if name.split(".")[0] in API or name.startswith(_BOUND_TO_CUPY)]
    old = {name: sys.modules.pop(name) for name in ours}
    sys.modules.update(new)
    return old


def forget_self_tests():
    _self_test.cache_clear()


@contextmanager
def installed():
    need(shutil.which("g++"), "the stand-in device needs g++")
    modules = {}
    for name, members in API.items():
        modules[name] = ModuleType(name)
        vars(modules[name]).update(members, __spec__=ModuleSpec(name, None), __path__=[])
        parent, _, own = name.rpartition(".")
        if parent:
            setattr(modules[parent], own, modules[name])
    real = _swap_modules(modules)
    state.reset()
    try:
        importlib.import_module("ekmor_gpu._backends.cuda.cusolver").open_library = cusolver.Library
        with mock.patch.object(self_test, "cuda_failure", _self_test):
            yield state
    finally:
        gc.collect()
        _swap_modules(real)
