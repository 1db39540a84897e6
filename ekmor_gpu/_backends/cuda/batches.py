"""A small system's response at several points in one factorization and one solve, as cuDSS's uniform batch."""

import threading
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.cuda.cudss import CudssPattern, Settings
from ekmor_gpu._backends.cuda.exchanges import ExchangedPattern
from ekmor_gpu._backends.cuda.panels import SparseColumns, fitting_width, multiply, upload
from ekmor_gpu._backends.cuda.scaling import ScaledPencil
from ekmor_gpu._backends.protocol import BATCH_POINTS
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.lu import is_surely_solved, probe_vector
from ekmor_gpu._types import Array, Sparse


class PointBatches:
    """Every batch has the same number of points, so that one analysis serves them all."""

    def __init__(
        self, pencil: ScaledPencil, joint: Sparse, pattern: CudssPattern | ExchangedPattern, matrix_type: str
    ) -> None:
        self._pencil, self._pattern, self._settings = pencil, pattern, Settings(matrix_type, batch=BATCH_POINTS)
        self._probe, self._lock = cupy.asarray(probe_vector(pencil.size).astype(complex)), threading.Lock()
        places = np.arange(joint.nnz, dtype=np.int32)
        self._row_sums = upload(sp.csr_array((np.ones(joint.nnz, complex), places, joint.indptr)))

    def responses(self, points: list[complex], inputs: SparseColumns, outputs: Any) -> tuple[Any, Array]:
        """Of up to BATCH_POINTS points, and which of them passed the residual check."""
        pencil, count = self._pencil, inputs.shape[1]
        values, scales = pencil.at_many(points + points[-1:] * (BATCH_POINTS - len(points)))
        row_scales, width = (scales * pencil.signs.T)[:, None], fitting_width(pencil.size, 8 * BATCH_POINTS)
        found = cupy.empty((BATCH_POINTS, outputs.shape[0], count), complex)
        with self._lock:
            factor = self._pattern.factor(values.reshape(-1), self._settings)
            for first in range(0, count, width):
                last = min(first + width, count)
                # Axes: the point, the input, the unknown. As cuDSS wants it, each point's columns lie together.
                right = row_scales * inputs.panel(first, last, complex).T
                states = factor.solve(right.reshape(-1, pencil.size).T).T.reshape(right.shape) * scales[:, None]
                seen = multiply(outputs, states.reshape(-1, pencil.size).T).T
                found[:, :, first:last] = seen.reshape(BATCH_POINTS, last - first, -1).swapaxes(1, 2)
            is_sure = self._pass_the_probe(factor, values)
        return found[: len(points)], is_sure[: len(points)]

    def _pass_the_probe(self, factor: Any, values: Any) -> Array:
        solutions = factor.solve(cupy.stack([self._probe] * BATCH_POINTS).T).T
        images = multiply(self._row_sums, (values * solutions[:, self._pencil.pattern[0]]).T).T
        residuals, growths = to_host(cupy.stack([abs(each).max(axis=1) for each in (images - self._probe, solutions)]))
        return is_surely_solved(residuals, growths)
