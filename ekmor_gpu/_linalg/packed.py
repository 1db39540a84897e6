"""LU factors repacked for the native sweeps, which solve many right-hand sides in vector lanes."""

import numpy as np

from ekmor_gpu._linalg.lu import SparseLU
from ekmor_gpu._linalg.native import LANES, aligned_empty, lane_kernels, native
from ekmor_gpu._linalg.sparse import is_symmetric
from ekmor_gpu._types import Array, Sparse


class PackedLU:
    """M = lower diagonal upper^T but for a few exchanged rows, with the scaling folded in."""

    def __init__(self, matrix: Sparse) -> None:
        lu = SparseLU(matrix)
        self._kernels, self._size = lane_kernels(), matrix.shape[0]
        rows, columns = np.argsort(lu.factors.perm_r), np.argsort(lu.factors.perm_c)
        row_scale, column_scale = lu.scale[rows], lu.scale[columns]
        lower, upper = lu.factors.L, lu.factors.U
        del lu
        pivots = upper.diagonal()
        mirrored = np.array_equal(rows, columns) and is_symmetric(matrix)
        upper = None if mirrored else upper.tocsr()
        self._lower = _pack(lower, 1 / row_scale, row_scale.astype(pivots.dtype))
        self._upper = self._lower if upper is None else _pack(upper, 1 / column_scale, column_scale / pivots)
        self._inverse_pivots = (row_scale * column_scale / pivots).view(float)
        self._moved_in, self._moved_out = (np.flatnonzero(p != np.arange(len(p))) for p in (rows, columns))
        self._sources, self._targets = rows[self._moved_in], columns[self._moved_out]

    def solve_lanes(self, panel: Array, begin: int, end: int) -> None:
        """Solve in place. Threads may take different lanes of one panel."""
        if len(self._moved_in):
            panel[self._moved_in, begin:end] = panel[self._sources, begin:end]
        self._kernels.solve(self._lower, self._inverse_pivots, self._upper, panel, begin, end)
        if len(self._moved_out):
            panel[self._targets, begin:end] = panel[self._moved_out, begin:end]

    def transfer(self, outputs: Sparse, inputs: Sparse) -> Array:
        """outputs M^-1 inputs, for a complex M."""
        inputs, count = inputs.tocsc(), inputs.shape[1]
        panel = aligned_empty(self._size * 2 * LANES).reshape(self._size, 2 * LANES)
        result = np.empty((outputs.shape[0], count), complex)
        lanes = np.repeat(np.arange(count) % LANES, np.diff(inputs.indptr))
        for first in range(0, count, LANES):
            width = min(LANES, count - first)
            entries = slice(inputs.indptr[first], inputs.indptr[first + width])
            panel.fill(0.0)
            panel[inputs.indices[entries], lanes[entries]] = inputs.data[entries]
            self.solve_lanes(panel, 0, 2 * LANES)
            seen = outputs @ panel
            result[:, first : first + width] = seen[:, :width] + 1j * seen[:, LANES : LANES + width]
        return result


def _pack(triangle: Sparse, row_scale: Array, column_scale: Array) -> object:
    scalar = 2 if np.iscomplexobj(triangle.data) else 1
    values, weights = triangle.data.view(float), column_scale.view(float)
    return native.Triangle(triangle.indptr, triangle.indices, values, scalar, row_scale, weights)
