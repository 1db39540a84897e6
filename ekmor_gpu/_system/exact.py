"""The exact frequency response: one complex factorization a frequency, on the host."""

from functools import partial
from typing import Any

import numpy as np

from ekmor_gpu._errors import UndefinedResponse
from ekmor_gpu._linalg.lu import SingularMatrix
from ekmor_gpu._linalg.memory import available_bytes, factoring_bytes, require_memory
from ekmor_gpu._linalg.native import core_count
from ekmor_gpu._linalg.packed_shifts import host_shifts
from ekmor_gpu._linalg.parallel import in_threads
from ekmor_gpu._linalg.shifts import BatchedTransfer, Transfer
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.matrices import Matrices, independent_parts
from ekmor_gpu._types import Array

_SIDE_BY_SIDE_BYTES = 8e9


class ExactResponse:
    """Orders and analyses the matrices once, for any number of calls."""

    def __init__(self, whole: Matrices) -> None:
        whole = whole.in_best_form()
        self._direct, self.threads = whole.D, exact_threads(whole)
        self._parts = []
        for part in independent_parts(whole):
            m = lay_out(whole, part, "greedy").matrices
            self._parts.append((part.inputs, host_shifts(m.E, m.A).transfer_function(m.B[:, part.inputs], m.L)))

    def __call__(self, hz: Array) -> Array:
        shape = self._direct.shape
        require_memory(32 * len(hz) * shape[0] * shape[1], "the response", "Ask for fewer frequencies")
        response = np.empty((len(hz), *shape), complex)
        for inputs, transfer in self._parts:
            for own, found in zip(response, responses(transfer, hz, self.threads), strict=True):
                own[:, inputs] = found
        response += dense(self._direct)
        return response


def exact_threads(matrices: Matrices) -> int:
    """As many complex factorizations at a time as there are cores and memory for."""
    if matrices.size < 2000:
        return 1
    each = 2 * factoring_bytes(matrices.size, sum(matrices.entries))
    # A large factorization keeps all cores busy alone.
    return int(np.clip(min(available_bytes(), _SIDE_BY_SIDE_BYTES) // (2 * each), 1, core_count()))


def responses(transfer: Transfer, hz: Array, threads: int = 1) -> list[Any]:
    return values_at(transfer, (2j * np.pi * hz).tolist(), threads)


def values_at(transfer: Transfer, points: list[complex], threads: int = 1) -> list[Any]:
    if isinstance(transfer, BatchedTransfer):
        found, is_sure = transfer.at_many(np.array(points, complex))
        return [found[at] if is_sure[at] else defined_at(transfer, s) for at, s in enumerate(points)]
    return in_threads(partial(defined_at, transfer), points, threads)


def defined_at(transfer: Transfer, s: complex) -> Any:
    try:
        return transfer(s)
    except SingularMatrix:
        raise UndefinedResponse(
            f"the response at {abs(s) / (2 * np.pi):g} Hz is not defined: sE - A is singular there. Avoid that"
            " frequency if it is a pole; otherwise look for a node or source that nothing determines."
        ) from None
