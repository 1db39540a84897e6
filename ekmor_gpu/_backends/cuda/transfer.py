"""L (s E - A)^-1 B on the device: by solves, or by the quicker ways that have passed their self-tests there."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import cupy
import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.cuda.panels import SparseColumns, fitting_width, multiply, upload
from ekmor_gpu._backends.protocol import BATCH_POINTS
from ekmor_gpu._linalg.device_errors import SolverFailure
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._types import Array, Sparse

if TYPE_CHECKING:
    from ekmor_gpu._backends.cuda.batches import PointBatches
    from ekmor_gpu._backends.cuda.schur import PortComplement


class DeviceTransfer:
    """`factor` factors at one point. `batches` gives the batches of points, or None where they do not apply."""

    def __init__(
        self,
        B: Sparse,
        L: Sparse,
        factor: Callable[[complex], Any],
        batches: Callable[[], "PointBatches | None"],
        complement: "PortComplement | None",
    ) -> None:
        self._inputs, self._L, self._uploaded = SparseColumns(B), L, Once()
        self._factor, self._batches, self._complement = factor, batches, complement

    def __call__(self, s: complex) -> Any:
        if complement := self._complement:
            try:
                return complement.response(s)
            except (SolverFailure, MemoryError):
                # Its analysis holds device memory that the solves will need.
                self._complement = complement = None
        return self._by_solves(s)

    def at_many(self, s: Array) -> tuple[Any, Array]:
        found, is_sure = [None] * len(s), np.zeros(len(s), bool)
        # A batch that is mostly padding saves nothing.
        if 4 * len(s) <= BATCH_POINTS or not (batches := self._batches()):
            return found, is_sure
        for first in range(0, len(s), BATCH_POINTS):
            some = slice(first, first + BATCH_POINTS)
            with suppress(SolverFailure, MemoryError):
                values, is_sure[some] = batches.responses(s[some].tolist(), self._inputs, self._outputs(complex))
                found[some] = [values[at] for at in range(len(values))]
        return found, is_sure

    def _outputs(self, dtype: type) -> Any:
        return self._uploaded.get(dtype, lambda: upload(sp.csr_array(self._L, dtype=dtype)))

    def _by_solves(self, s: complex) -> Any:
        factor, dtype = self._factor(s), complex if isinstance(s, complex) else float
        (size, count), outputs = self._inputs.shape, self._outputs(dtype)
        response, done, width = cupy.empty((outputs.shape[0], count), dtype), 0, fitting_width(size, 8)
        while done < count:
            last = min(done + width, count)
            try:
                response[:, done:last] = multiply(outputs, factor.solve(self._inputs.panel(done, last, dtype)))
                done = last
            except MemoryError:
                if not (width := (last - done) // 2):
                    raise
        return response
