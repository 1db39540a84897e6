"""The stand-in's cuSOLVER. Calls pass through ctypes with the product's prototypes, and must come in order."""

import ctypes
import itertools
import re
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from support.standin.arrays import memory_at
from support.standin.sparse import DESCRIPTOR
from support.standin.state import state

_ORDER = {"chol": ["Analysis", "BufferInfo", "Factor"], "qr": ["Analysis", "BufferInfo", "Setup", "Factor"]}
_WORKSPACE = 4096
_numbers = itertools.count(1000)


def factored(matrix, definite):
    """None where a solver without pivoting would meet a bad pivot."""
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}} if definite else {}
    try:
        # Cholesky reads one triangle only.
        lu = splu(sp.csc_array(sp.tril(matrix) + sp.tril(matrix, -1).T if definite else matrix), **options)
    except RuntimeError:
        return None
    return lu if not definite or (lu.U.diagonal() > 0).all() else None


class _Function:
    def __init__(self, name):
        self._name = name.removeprefix("cusolverSp")

    def __call__(self, *arguments):
        errors = []

        def guarded(*converted):
            try:
                return _dispatch(self._name, *converted) or 0
            except Exception as error:
                errors.append(error)
                return -1

        assert len(arguments) == len(self.argtypes)
        status = ctypes.CFUNCTYPE(self.restype, *self.argtypes)(guarded)(*arguments)
        if errors:
            raise errors[0]
        return status


class Library:
    def __getattr__(self, name):
        return vars(self).setdefault(name, _Function(name))


def _dispatch(name, first, *rest):
    if name.startswith("Create"):
        first[0] = next(_numbers)
        state.handles[first[0]] = SimpleNamespace(kind=name.removeprefix("Create"), stream=0, done=[])
    elif name.startswith("Destroy"):
        assert state.handles.pop(first).kind == name.removeprefix("Destroy")
    elif name == "SetStream":
        state.handles[first].stream = rest[0] or 0
    else:
        assert state.handles[first].stream == state.stream.ptr, "the handle is not on the current stream"
        state.streams_used.add(state.stream.ptr)
        kind, step = re.fullmatch(r"[XD]csr(chol|qr)(\w+)", name).groups()
        return _step(kind, step, rest)


def _step(kind, step, arguments):
    at = {"BufferInfo": -3, "Factor": -2, "Solve": -2, "ZeroPivot": 0}.get(step, -1)
    info, size = state.handles[arguments[at]], arguments[0]
    assert info.kind == f"Csr{kind}Info"
    if step in _ORDER[kind]:
        info.done.append(step)
        assert info.done == _ORDER[kind][: len(info.done)], f"{step} came out of order"
    else:
        assert info.done == _ORDER[kind], f"{step} came before the factorization"
    if step in ("Factor", "Solve"):
        memory_at(arguments[-1], _WORKSPACE, np.uint8)
    rest = arguments[1 if kind == "chol" else 2 :]
    if step in ("BufferInfo", "Setup") or (step, kind) == ("Factor", "chol"):
        count, descriptor, values, starts, columns = rest[:5]
        parts = memory_at(values, count, np.float64), memory_at(columns, count, np.int32)
        info.matrix = sp.csr_array((*parts, memory_at(starts, size + 1, np.int32)), (size, size), copy=True)
        info.matrix.check_format()
        assert descriptor == DESCRIPTOR and info.matrix.nnz == count
    if step == "Analysis":
        assert rest[1] == DESCRIPTOR and memory_at(rest[2], size + 1, np.int32)[-1] == rest[0]
    elif step == "BufferInfo":
        arguments[-2][0], arguments[-1][0] = 1, _WORKSPACE
        return 2 * (state.faults.get(f"cusolver-{kind}") == "memory")
    elif step == "Factor":
        assert kind == "chol" or rest[1:3] == (None, None)
        state.counts["factor"] += 1
        info.lu = factored(info.matrix, kind == "chol")
    elif step == "ZeroPivot":
        arguments[-1][0] = -1 if info.lu else 0
    elif step == "Solve":
        right, solution = (memory_at(pointer, size, np.float64) for pointer in rest[:2])
        solution[:] = state.spoil(f"cusolver-{kind}", info.lu.solve(right))
        if kind == "qr":
            right[:] = np.nan
