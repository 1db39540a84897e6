"""A strict stand-in for a GPU. It runs the real back end and the real kernels, and proves logic only."""

import gc
import importlib
import shutil
import sys
from contextlib import contextmanager
from functools import cache
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np
from scipy.linalg.lapack import dpotrf

from ekmor_gpu._backends import self_test
from support.needs import need
from support.standin import arrays, cudss, cusolver, shim, sparse
from support.standin.arrays import lifted
from support.standin.state import Stream, device, state

_BOUND_TO_CUPY = tuple(
    f"ekmor_gpu._backends.cuda.{name}"
    for name in (
        "backend",
        "batches",
        "cu",
        "exchanges",
        "factors",
        "panels",
        "port_stack",
        "scaling",
        "schur",
        "transfer",
    )
)
_self_test = cache(self_test.cuda_failure.__wrapped__)


def _picked(module, *names):
    return {name: getattr(module, name) for name in names}


def _cholesky(a):
    """CuPy neither raises nor gives NaN: it stops at the bad pivot, and leaves the rest as it was."""
    return np.tril(dpotrf(a, lower=True)[0])


def _silent(function):
    """CuPy does not raise for a singular matrix."""

    def call(*matrices):
        try:
            return function(*matrices)
        except np.linalg.LinAlgError:
            return np.full(matrices[-1].shape, np.nan, np.result_type(*matrices))

    return call


def _solve(a, b):
    assert a.shape[:-2] == b.shape[: a.ndim - 2] and b.ndim in (a.ndim, a.ndim - 1), "CuPy's solve does not broadcast"
    return np.linalg.solve(a, b)


_AS_IN_NUMPY = "zeros ones eye arange diag broadcast_to ascontiguousarray asfortranarray count_nonzero searchsorted"
_IN_C_ORDER = (
    "concatenate stack where sqrt exp2 log2 rint maximum minimum isfinite nan_to_num einsum cumsum argsort tril"
)
_CUDSS = """cuDSSError Status Phase MatrixType MatrixViewType IndexBase Layout ConfigParam DataParam create destroy
    set_stream config_create config_destroy config_set config_get data_create data_destroy data_set data_get
    matrix_create_csr matrix_create_dn matrix_set_values matrix_destroy execute
    MatchingAlg ReorderingAlg get_data_param_dtype set_threading_layer"""

# All that the back end may use. A test checks each name here against the real packages.
API = {
    "cupy": {
        **_picked(arrays, "ndarray", "empty", "asarray", "asnumpy", "from_dlpack"),
        **{name: lifted(getattr(np, name)) for name in _AS_IN_NUMPY.split()},
        **{name: arrays.elementwise(getattr(np, name)) for name in _IN_C_ORDER.split()},
        "RawModule": shim.RawModule,
        "get_default_memory_pool": lambda: SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=Stream(0).synchronize),
    },
    "cupy.linalg": {
        "cholesky": lifted(_cholesky),
        "inv": lifted(_silent(np.linalg.inv)),
        "solve": lifted(_silent(_solve)),
        **{name: lifted(getattr(np.linalg, name)) for name in ("qr", "svd", "eigh", "eigvalsh")},
        "eig": lifted(lambda a: tuple(each.astype(complex) for each in np.linalg.eig(a)), waits=True),
        "eigvals": lifted(lambda a: np.linalg.eigvals(a).astype(complex), waits=True),
    },
    "cupy.cuda": {"get_current_stream": lambda: state.thread.stream, "Device": lambda number: device(number)},
    "cupy.cuda.runtime": {
        "getDeviceCount": lambda: 2,
        "getDevice": lambda: state.thread.device,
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
    "nvmath.bindings.cudss": _picked(cudss, *_CUDSS.split()),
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
