"""The stand-in's nvmath.bindings.cudss: the order of its phases, and its silent replacement of tiny pivots."""

import ctypes
import itertools
import os
from enum import IntEnum
from functools import partial
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

from support.standin.arrays import memory_at
from support.standin.solving import factored, greedy_operations, with_static_pivots
from support.standin.state import alone_in, device_call, state

Status = IntEnum("Status", {"ALLOC_FAILED": 2, "NOT_SUPPORTED": 4, "EXECUTION_FAILED": 5})
Phase = IntEnum("Phase", {"ANALYSIS": 3, "FACTORIZATION": 4, "SOLVE": 1008})
MatrixType = IntEnum("MatrixType", {"GENERAL": 0, "SYMMETRIC": 1, "SPD": 3})
MatchingAlg = IntEnum("MatchingAlg", {"NONE": 0, "AUTO": 6})
MatrixViewType = IntEnum("MatrixViewType", {"FULL": 0})
IndexBase = IntEnum("IndexBase", {"ZERO": 0})
Layout = IntEnum("Layout", {"COL_MAJOR": 0})
ReorderingAlg = IntEnum("ReorderingAlg", {"AMD": 3})
ConfigParam = IntEnum(
    "ConfigParam",
    {"REORDERING_ALG": 0, "MATCHING_ALG": 3, "IR_N_STEPS": 5, "HYBRID_MEMORY_MODE": 11, "ND_NLEVELS": 17}
    | {"UBATCH_SIZE": 18, "SCHUR_MODE": 23},
)
DataParam = IntEnum(
    "DataParam",
    {"INFO": 0, "PERM_REORDER_ROW": 4, "USER_PERM": 9, "USER_ND_PARTITION_TREE": 21, "ND_PARTITION_TREE": 22}
    | {"NPIVOTS": 2, "USER_SCHUR_INDICES": 18, "SCHUR_MATRIX": 20, "FLOPS": 26},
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


def get_data_param_dtype(attr):
    return {DataParam.FLOPS: np.int64}[attr]


def data_create(handle):
    return _made("data", handle=handle, values={}, pattern=None, lu=None)


@device_call
def data_destroy(handle, data):
    assert handle in state.handles and state.handles[data].handle == handle
    _destroy(data, "data")


def data_set(handle, data, param, value, size_in_bytes):
    state.handles[data].values[param] = _host_integers(value, size_in_bytes).copy()


@partial(device_call, is_launch=False)
def data_get(handle, data, param, value, size_in_bytes, size_written):
    own = state.handles[data]
    if param == DataParam.SCHUR_MATRIX:
        assert size_in_bytes == ctypes.sizeof(ctypes.c_void_p)
        state.counts["operation"] += 1
        # No more than a symmetric solver is sure to give.
        _columns(state.handles[ctypes.c_void_p.from_address(value).value])[...] = np.tril(own.complement)
        return
    assert param != DataParam.INFO or state.handles[handle].busy_on is None, "the factorization may not be done"
    if param not in own.values:
        raise cuDSSError(Status.NOT_SUPPORTED)
    assert own.values[param].nbytes == size_in_bytes
    _host_integers(value, size_in_bytes)[:] = own.values[param].view(np.int32)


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
    return _made("matrix", values=values, shape=(nrows, ncols), dtype=_TYPES[value_type])


def _columns(matrix, batch=1):
    rows, columns = matrix.shape
    return memory_at(matrix.values, rows * columns * batch, matrix.dtype).reshape(-1, rows).T


def matrix_set_values(matrix, values):
    state.handles[matrix].values = values


def matrix_destroy(matrix):
    _destroy(matrix, "matrix")


@device_call
def execute(handle, phase, config, data, input_matrix, solution, rhs):
    handle, config, data, M, x, b = (state.handles[at] for at in (handle, config, data, input_matrix, solution, rhs))
    assert handle.dtype in (None, M.dtype) and x.dtype == b.dtype == M.dtype, "one data type a handle"
    assert handle.device == state.thread.device and x.shape == b.shape and x.shape[0] == M.size
    handle.dtype, settings = M.dtype, config.values
    batch, is_hybrid = settings.get(ConfigParam.UBATCH_SIZE, 1), settings.get(ConfigParam.HYBRID_MEMORY_MODE)
    is_schur = settings.get(ConfigParam.SCHUR_MODE)
    assert not (is_hybrid and (batch > 1 or is_schur)) and not (batch > 1 and is_schur)
    pattern = memory_at(M.columns, M.nnz, np.int32), memory_at(M.starts, M.size + 1, np.int32)
    values = memory_at(M.values, batch * M.nnz, M.dtype).reshape(batch, -1)
    matrices = [sp.csr_array((own, *pattern), (M.size, M.size)) for own in values]
    with alone_in(handle, handle.stream):
        if phase == Phase.ANALYSIS:
            assert not (is_schur and DataParam.USER_PERM in data.values), "a Schur complement has its own order"
            _analyse(data, matrices[0], settings.get(ConfigParam.REORDERING_ALG) == ReorderingAlg.AMD)
        elif phase == Phase.FACTORIZATION:
            for matrix in matrices if M.mtype != MatrixType.GENERAL else ():
                assert abs(matrix - matrix.T).max() <= 1e-14 * abs(matrix).max()
            assert data.lu is None or not settings[ConfigParam.MATCHING_ALG], "a matching is of other values"
            assert data.pattern == _pattern_of(matrices[0]), "the analysis must come first"
            state.counts["factor"] += 1
            _complement(data, matrices[0]) if is_schur else _factor(data, matrices, M.mtype, settings)
        else:
            _solve(data, _columns(x, batch), _columns(b, batch), matrices, settings[ConfigParam.IR_N_STEPS])


def _pattern_of(matrix):
    return hash((matrix.indptr.tobytes(), matrix.indices.tobytes()))


def _analyse(data, matrix, by_amd):
    data.pattern = _pattern_of(matrix)
    found = np.arange(matrix.shape[0], dtype=np.int32)[::-1], np.full(2**LEVELS - 1, data.pattern % 997, np.int32)
    given = [data.values.get(name) for name in (DataParam.USER_PERM, DataParam.USER_ND_PARTITION_TREE)]
    if given[0] is None and given[1] is None:
        state.analysed[data.pattern, matrix.dtype.kind] += 1
    else:
        assert all(map(np.array_equal, given, found)), "an order needs its tree, and must be this pattern's"
    state.counts["symbolic"] += 1
    state.analyses.append((abs(matrix), None if given[0] is not None else "greedy" if by_amd else "best"))
    data.values |= {DataParam.PERM_REORDER_ROW: found[0].copy(), DataParam.ND_PARTITION_TREE: found[1]}
    if by_amd and state.faults.get("cudss-amd") == "refused":
        raise cuDSSError(Status.NOT_SUPPORTED)
    if by_amd and state.faults.get("cudss-amd") == "no tree":
        del data.values[DataParam.ND_PARTITION_TREE]
    if by_amd:
        data.values[DataParam.FLOPS] = np.array([state.spoil("cudss-amd", 2 * greedy_operations(matrix))], np.int64)


def _factor(data, matrices, matrix_type, settings):
    definite, matches = matrix_type == MatrixType.SPD, settings[ConfigParam.MATCHING_ALG]
    hybrid = settings.get(ConfigParam.HYBRID_MEMORY_MODE)
    assert not definite or matrices[0].dtype.kind == "f"
    if state.faults.get("cudss") == "memory" and not hybrid:
        raise cuDSSError(Status.ALLOC_FAILED)
    state.counts["factored matrix"] += len(matrices)
    distinct = {matrix.data.tobytes(): matrix for matrix in matrices}
    factors = {key: _with_small_pivots_replaced(matrix, definite, matches) for key, matrix in distinct.items()}
    data.lu = [factors[matrix.data.tobytes()] for matrix in matrices]
    data.values[DataParam.INFO] = np.array([None in data.lu], np.int32)


def _with_small_pivots_replaced(matrix, definite, matches):
    """Exchanged rows stand for a matching."""
    if not definite and not matches:
        return with_static_pivots(matrix)
    lu = factored(matrix.copy(), definite)
    return lu if lu or definite else factored(matrix + 1e-13 * sp.eye_array(matrix.shape[0], format="csr"), False)


def _complement(data, matrix):
    is_kept = data.values[DataParam.USER_SCHUR_INDICES] == 1
    inner, border = matrix[~is_kept][:, ~is_kept], matrix[~is_kept][:, is_kept]
    lu, corner = factored(inner, False), matrix[is_kept][:, is_kept].toarray()
    state.counts["complement"] += 1
    data.complement = state.spoil("cudss-schur", corner - border.T @ lu.solve(border.toarray()) if lu else corner)
    data.values |= {DataParam.INFO: np.zeros(1, np.int32), DataParam.NPIVOTS: np.array([lu is None], np.int32)}


def _refined(lu, matrix, right, refinements):
    found = lu.solve(right) if lu else right * np.nan
    for _ in range(refinements if lu else 0):
        found = found + lu.solve(right - matrix @ found)
    return found


def _solve(data, solution, right, matrices, refinements):
    fault, batch = state.faults.get("cudss"), len(data.lu)
    if isinstance(fault, int) and right.shape[1] > fault:
        state.counts["out of memory"] += 1
        raise cuDSSError(Status.ALLOC_FAILED)
    state.counts["column"] += right.shape[1]
    each = zip(data.lu, matrices, np.hsplit(right, batch), strict=True)
    found = np.hstack([_refined(*own, refinements) for own in each])
    solution[...] = state.spoil("cudss-batch" if batch > 1 else "cudss", found)
