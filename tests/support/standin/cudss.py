"""The stand-in's nvmath: the rules of DirectSolver, and its silent replacement of tiny pivots."""

from dataclasses import dataclass
from enum import IntEnum
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

from support.standin.arrays import host, on_device
from support.standin.cusolver import factored
from support.standin.state import state

DirectSolverMatrixType = IntEnum("DirectSolverMatrixType", ["GENERAL", "SPD"])
Status = IntEnum("Status", {"ALLOC_FAILED": 2})


class cuDSSError(Exception):
    def __init__(self, status):
        self.status = status


@dataclass
class DirectSolverOptions:
    sparse_system_type: int
    logger: object


@dataclass
class HybridMemoryModeOptions:
    hybrid_memory_mode: bool


@dataclass(kw_only=True)
class ExecutionCUDA:
    hybrid_memory_mode_options: HybridMemoryModeOptions


@dataclass(slots=True)
class SolutionConfig:
    ir_num_steps: int = 0


class DirectSolver:
    def __init__(self, a, b, *, options=None, execution=None, stream=None):
        assert b.flags.f_contiguous and b.dtype == np.float64 and len(b) == a.shape[0], "b must be column-major"
        self._matrix, self._right, self._done, self._lu = a._matrix, b, [], None
        self._definite = options.sparse_system_type == DirectSolverMatrixType.SPD
        self._hybrid, self._config = execution.hybrid_memory_mode_options.hybrid_memory_mode, SolutionConfig()
        state.handles[id(self)] = "cudss"
        self._step("create", [], stream)

    solution_config = property(lambda self: self._config)

    def _step(self, name, before, stream):
        assert id(self) in state.handles and self._done[: len(before)] == before, f"{name} came out of order"
        assert stream is state.stream, "the call is not on the current stream"
        state.streams_used.add(stream.ptr)
        self._done.append(name)

    def plan(self, *, stream=None):
        self._step("plan", ["create"], stream)

    def factorize(self, *, stream=None):
        self._step("factorize", ["create", "plan"], stream)
        if state.faults.get("cudss") == "memory" and not self._hybrid:
            raise cuDSSError(Status.ALLOC_FAILED)
        state.counts["factor"] += 1
        self._lu = factored(self._matrix, self._definite)
        if self._lu is None and not self._definite:
            self._lu = factored(self._matrix + 1e-13 * sp.eye_array(self._matrix.shape[0]), False)
        return SimpleNamespace(info=int(self._lu is None))

    def solve(self, *, stream=None):
        self._step("solve", ["create", "plan", "factorize"], stream)
        return on_device(np.asfortranarray(state.spoil("cudss", self._lu.solve(host(self._right)))))

    def free(self):
        state.handles.pop(id(self), None)
        self._right = None
