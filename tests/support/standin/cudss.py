"""The stand-in's nvmath.bindings.cudss: the order of its phases, and its silent replacement of tiny pivots."""

import ctypes
import itertools
import os
from enum import IntEnum
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

from support.standin.arrays import memory_at
from support.standin.solving import factored
from support.standin.state import alone_in, device_call, state

Status = IntEnum("Status", {"ALLOC_FAILED": 2, "EXECUTION_FAILED": 5})
Phase = IntEnum("Phase", {"ANALYSIS": 3, "FACTORIZATION": 4, "SOLVE": 1008})
MatrixType = IntEnum("MatrixType", {"GENERAL": 0, "SYMMETRIC": 1, "SPD": 3})
MatchingAlg = IntEnum("MatchingAlg", {"NONE": 0, "AUTO": 6})
MatrixViewType = IntEnum("MatrixViewType", {"FULL": 0})
IndexBase = IntEnum("IndexBase", {"ZERO": 0})
Layout = IntEnum("Layout", {"COL_MAJOR": 0})
ConfigParam = IntEnum("ConfigParam", {"MATCHING_ALG": 3, "IR_N_STEPS": 5, "HYBRID_MEMORY_MODE": 11, "ND_NLEVELS": 17})
DataParam = IntEnum(
    "DataParam",
    {"INFO": 0, "PERM_REORDER_ROW": 4, "USER_PERM": 9, "USER_ND_PARTITION_TREE": 21, "ND_PARTITION_TREE": 22},
)
_TYPES = {1: np.float64, 5: np.complex128, 10: np.int32}
LEVELS = 10
_numbers = itertools.count(10**6)


class cuDSSError(Exception):
    __module__ = "nvmath.bindings.cudss"

    def __init__(self, status):
        self.status = status


def _made(kind, **members):
    state.handles[number := next(_numbers)] = SimpleNamespace(kind=kind, **members)
    return number


def _destroy(number, kind):
    assert state.handles.pop(number).kind == kind


def _host_integers(address, size_in_bytes):
    return np.ctypeslib.as_array((ctypes.c_int32 * (size_in_bytes // 4)).from_address(address))


def create():
    return _made("handle", stream=0, dtype=None, device=state.thread.device)


def destroy(handle):
    _destroy(handle, "handle")


def set_stream(handle, stream):
    state.handles[handle].stream = stream


def set_threading_layer(handle, thr_lib_file_name):
    assert state.handles[handle].kind == "handle" and os.path.isfile(thr_lib_file_name)


def config_create():
    return _made("config", values={ConfigParam.MATCHING_ALG: MatchingAlg.AUTO, ConfigParam.ND_NLEVELS: LEVELS})


def config_destroy(config):
    _destroy(config, "config")


def config_set(config, param, value, size_in_bytes):
    (state.handles[config].values[param],) = _host_integers(value, size_in_bytes).tolist()


def config_get(config, param, value, size_in_bytes, size_written):
    _host_integers(value, size_in_bytes)[:] = state.handles[config].values[param]


def data_create(handle):
    return _made("data", handle=handle, values={}, pattern=None, lu=None)


@device_call
def data_destroy(handle, data):
    assert handle in state.handles and state.handles[data].handle == handle
    _destroy(data, "data")


def data_set(handle, data, param, value, size_in_bytes):
    state.handles[data].values[param] = _host_integers(value, size_in_bytes).copy()


def data_get(handle, data, param, value, size_in_bytes, size_written):
    own = state.handles[data]
    assert param != DataParam.INFO or state.handles[handle].busy_on is None, "the factorization may not be done"
    assert own.values[param].nbytes == size_in_bytes
    _host_integers(value, size_in_bytes)[:] = own.values[param]


def matrix_create_csr(
    nrows,
    ncols,
    nnz,
    row_start,
    row_end,
    col_indices,
    values,
    offset_type,
    index_type,
    value_type,
    mtype,
    mview,
    index_base,
):
    assert nrows == ncols and not row_end and _TYPES[offset_type] == _TYPES[index_type] == np.int32
    arrays = {"starts": row_start, "columns": col_indices, "values": values}
    return _made("matrix", size=nrows, nnz=nnz, dtype=_TYPES[value_type], mtype=mtype, **arrays)


def matrix_create_dn(nrows, ncols, ld, values, value_type, layout):
    assert ld == nrows and ncols > 0
    return _made("matrix", values=memory_at(values, nrows * ncols, _TYPES[value_type]).reshape(ncols, nrows).T)


def matrix_set_values(matrix, values):
    state.handles[matrix].values = values


def matrix_destroy(matrix):
    _destroy(matrix, "matrix")


@device_call
def execute(handle, phase, config, data, input_matrix, solution, rhs):
    handle, config, data, M, x, b = (state.handles[at] for at in (handle, config, data, input_matrix, solution, rhs))
    assert handle.dtype in (None, M.dtype) and x.values.dtype == b.values.dtype == M.dtype, "one data type a handle"
    assert handle.device == state.thread.device and x.values.shape == b.values.shape
    handle.dtype = M.dtype
    parts = memory_at(M.values, M.nnz, M.dtype), memory_at(M.columns, M.nnz, np.int32)
    matrix = sp.csr_array((*parts, memory_at(M.starts, M.size + 1, np.int32)), (M.size, M.size))
    with alone_in(handle, handle.stream):
        if phase == Phase.ANALYSIS:
            _analyse(data, matrix)
        elif phase == Phase.FACTORIZATION:
            assert M.mtype == MatrixType.GENERAL or abs(matrix - matrix.T).max() <= 1e-14 * abs(matrix).max()
            assert data.lu is None or not config.values[ConfigParam.MATCHING_ALG], "a matching is of other values"
            _factor(data, matrix, M.mtype == MatrixType.SPD, config.values.get(ConfigParam.HYBRID_MEMORY_MODE))
        else:
            _solve(data, x.values, b.values)


def _pattern_of(matrix):
    return hash((matrix.indptr.tobytes(), matrix.indices.tobytes()))


def _analyse(data, matrix):
    data.pattern = _pattern_of(matrix)
    found = np.arange(matrix.shape[0], dtype=np.int32)[::-1], np.full(2**LEVELS - 1, data.pattern % 997, np.int32)
    given = [data.values.get(name) for name in (DataParam.USER_PERM, DataParam.USER_ND_PARTITION_TREE)]
    if given[0] is None and given[1] is None:
        state.analysed[data.pattern, matrix.dtype.kind] += 1
    else:
        assert all(map(np.array_equal, given, found)), "an order needs its tree, and must be this pattern's"
    state.counts["symbolic"] += 1
    state.analyses.append((abs(matrix), given[0] is None))
    data.values |= {DataParam.PERM_REORDER_ROW: found[0], DataParam.ND_PARTITION_TREE: found[1]}


def _factor(data, matrix, definite, hybrid):
    assert data.pattern == _pattern_of(matrix), "the analysis must come first"
    assert not definite or matrix.dtype.kind == "f"
    if state.faults.get("cudss") == "memory" and not hybrid:
        raise cuDSSError(Status.ALLOC_FAILED)
    state.counts["factor"] += 1
    data.lu = factored(matrix.copy(), definite)
    if data.lu is None and not definite:
        data.lu = factored(matrix + 1e-13 * sp.eye_array(matrix.shape[0], format="csr"), False)
    data.values[DataParam.INFO] = np.array([data.lu is None], np.int32)


def _solve(data, solution, right):
    fault = state.faults.get("cudss")
    if isinstance(fault, int) and right.shape[1] > fault:
        state.counts["out of memory"] += 1
        raise cuDSSError(Status.ALLOC_FAILED)
    state.counts["column"] += right.shape[1]
    solution[...] = state.spoil("cudss", data.lu.solve(right))
