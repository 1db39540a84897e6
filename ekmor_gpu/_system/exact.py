"""The exact frequency response: one complex factorization a frequency, on the host."""

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.lu import SingularMatrix, host_factor
from ekmor_gpu._linalg.memory import available_bytes, factoring_bytes, require_memory
from ekmor_gpu._linalg.native import core_count, native
from ekmor_gpu._linalg.packed import packed_factor
from ekmor_gpu._linalg.parallel import in_threads
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.matrices import Matrices, independent_parts
from ekmor_gpu._types import Array


class ExactResponse:
    """Orders the matrices once, for any number of calls."""

    def __init__(self, whole: Matrices) -> None:
        whole = whole.in_best_form()
        self._shape, self.threads = whole.D.shape, exact_threads(whole)
        self._parts = [(part.inputs, lay_out(whole, part).matrices) for part in independent_parts(whole)]

    def __call__(self, hz: Array) -> Array:
        require_memory(32 * len(hz) * self._shape[0] * self._shape[1], "the response", "Ask for fewer frequencies")
        response = np.empty((len(hz), *self._shape), complex)
        for inputs, matrices in self._parts:
            response[:, :, inputs] = exact_columns(matrices, hz, inputs, self.threads)
        return response


def exact_threads(matrices: Matrices) -> int:
    """As many complex factorizations at a time as there are cores and memory for."""
    if matrices.size < 2000:
        return 1
    each = 2 * factoring_bytes(matrices.size, sum(matrices.entries))
    return int(np.clip(available_bytes() // (2 * each), 1, core_count()))


def exact_columns(matrices: Matrices, hz: Array, inputs: Array, threads: int = 1) -> Array:
    """(frequencies, outputs, len(inputs)) for matrices that have been laid out."""
    B, D = matrices.B[:, inputs], dense(matrices.D[:, inputs])

    def at(frequency: float) -> Array:
        pencil = 2j * np.pi * frequency * matrices.E - matrices.A
        try:
            if native and matrices.size > 300 and len(inputs) > 4:
                return packed_factor(pencil).transfer(matrices.L, B)
            factor = host_factor(pencil)
        except SingularMatrix:
            raise EkmorError(
                f"the response at {frequency:g} Hz is not defined: sE - A is singular there. Avoid that"
                " frequency if it is a pole; otherwise look for a node or source that nothing determines."
            ) from None
        columns = [B[:, first : first + 32] for first in range(0, len(inputs), 32)]
        return np.hstack([matrices.L @ factor.solve(dense(right).astype(complex)) for right in columns])

    return np.reshape(in_threads(at, list(hz), threads), (len(hz), *D.shape)) + D
