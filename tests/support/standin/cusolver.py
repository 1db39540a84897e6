"""The stand-in's cuSOLVER. Calls pass through ctypes with the product's prototypes, and must come in order."""

import ctypes
import itertools
import re
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

from support.standin.arrays import memory_at
from support.standin.solving import factored
from support.standin.sparse import DESCRIPTOR
from support.standin.state import alone_in, device_call, state

_ORDER = {"chol": ["Analysis", "BufferInfo", "Factor"], "qr": ["Analysis", "BufferInfo", "Setup", "Factor"]}
_WORKSPACE = 4096
_numbers = itertools.count(1000)


class _Function:
    def __init__(self, name):
        self._name = name.removeprefix("cusolverSp")

    @device_call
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
        letter, kind, step = re.fullmatch(r"([XDZ])csr(chol|qr)(\w+)", name).groups()
        with alone_in(state.handles[first], state.handles[first].stream):
            return _step(kind, step, np.complex128 if letter == "Z" else np.float64, rest)


def _step(kind, step, dtype, arguments):
    at = {"BufferInfo": -3, "Factor": -2, "Solve": -2, "ZeroPivot": 0}.get(step, -1)
    info, size = state.handles[arguments[at]], arguments[0]
    assert info.kind == f"Csr{kind}Info"
    if step in _ORDER[kind]:
        # New values may follow a factorization, with the same analysis.
        info.done = [*(info.done[:2] if info.done == _ORDER[kind] else info.done), step]
        assert info.done == _ORDER[kind][: len(info.done)], f"{step} came out of order"
    else:
        assert info.done == _ORDER[kind], f"{step} came before the factorization"
    if step in ("Factor", "Solve"):
        memory_at(arguments[-1], _WORKSPACE, np.uint8)
    rest = arguments[1 if kind == "chol" else 2 :]
    if step in ("BufferInfo", "Setup") or (step, kind) == ("Factor", "chol"):
        count, descriptor, values, starts, columns = rest[:5]
        parts = memory_at(values, count, dtype), memory_at(columns, count, np.int32)
        info.matrix = sp.csr_array((*parts, memory_at(starts, size + 1, np.int32)), (size, size), copy=True)
        info.matrix.check_format()
        assert descriptor == DESCRIPTOR and info.matrix.nnz == count
    if step == "Analysis":
        assert rest[1] == DESCRIPTOR and memory_at(rest[2], size + 1, np.int32)[-1] == rest[0]
        state.counts["symbolic"] += 1
    elif step == "BufferInfo":
        arguments[-2][0], arguments[-1][0] = 1, _WORKSPACE
        return 2 * (state.faults.get(f"cusolver-{kind}") == "memory")
    elif step == "Factor":
        assert kind == "chol" or rest[1:3] == (None, None)
        state.counts["factor"] += 1
        state.factored.append(info.matrix)
        info.lu = factored(info.matrix, kind == "chol")
    elif step == "ZeroPivot":
        arguments[-1][0] = -1 if info.lu else 0
    elif step == "Solve":
        right, solution = (memory_at(pointer, size, dtype) for pointer in rest[:2])
        solution[:] = state.spoil(f"cusolver-{kind}", info.lu.solve(right[:, None])[:, 0])
        if kind == "qr":
            right[:] = np.nan
