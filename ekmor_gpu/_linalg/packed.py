"""Factors in the blocks of the native sweeps, which solve many right-hand sides in vector lanes."""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np

from ekmor_gpu._linalg.lu import PIVOT_THRESHOLD, SparseLU, equilibrate, passes_probe
from ekmor_gpu._linalg.native import LANES, aligned_empty, lane_kernels, native
from ekmor_gpu._linalg.sparse import canonical, is_symmetric, mirroring_signs, row_indices
from ekmor_gpu._types import Array, Sparse


class PackedFactor(ABC):
    solver: str

    def __init__(self, matrix: Sparse) -> None:
        self._kernels, self._size = lane_kernels(), matrix.shape[0]

    @abstractmethod
    def solve_lanes(self, panel: Array, begin: int, end: int) -> None:
        """Solve in place. Threads may take different lanes of one panel."""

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


class _NeedsLU(Exception):
    """The matrix is not symmetric, or its rows must be exchanged."""


class PackedLDL(PackedFactor):
    """M = signs lower diagonal lower^T. Negating the rows of branch currents makes an RLC circuit symmetric."""

    solver = "ldl"

    def __init__(self, matrix: Sparse) -> None:
        super().__init__(matrix := canonical(matrix))
        if (signs := mirroring_signs(matrix)) is None:
            raise _NeedsLU
        scaled, scale = equilibrate(matrix)
        self._negated, self._scalar = np.flatnonzero(signs < 0), matrix.dtype.itemsize // 8
        values = matrix.data * signs[row_indices(matrix)] if len(self._negated) else matrix.data
        mirrored = native.Sparse(matrix.indptr, matrix.indices, values.view(float), self._size)
        self._inverse_pivots = np.empty(self._size * self._scalar)
        self._lower = self._kernels.factor(mirrored, self._scalar, scale, PIVOT_THRESHOLD, self._inverse_pivots)
        if self._lower is None or not passes_probe(scaled, lambda right: self._solve_one(right / scale) / scale):
            raise _NeedsLU

    def _solve_one(self, right: Array) -> Array:
        panel = np.zeros((self._size, self._scalar * LANES))
        parts = panel[:, ::LANES]
        parts[:] = np.transpose([right.real, right.imag][: self._scalar])
        self.solve_lanes(panel, 0, panel.shape[1])
        return parts.copy().view(float if self._scalar == 1 else complex)[:, 0]

    def solve_lanes(self, panel: Array, begin: int, end: int) -> None:
        if len(self._negated):
            panel[self._negated, begin:end] *= -1
        self._kernels.solve(self._lower, self._inverse_pivots, self._lower, panel, begin, end)


class PackedLU(PackedFactor):
    """SuperLU's M = lower diagonal upper^T but for a few exchanged rows, with the scaling folded in."""

    solver = "superlu"

    def __init__(self, matrix: Sparse) -> None:
        super().__init__(matrix)
        lu = SparseLU(matrix)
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
        if len(self._moved_in):
            panel[self._moved_in, begin:end] = panel[self._sources, begin:end]
        self._kernels.solve(self._lower, self._inverse_pivots, self._upper, panel, begin, end)
        if len(self._moved_out):
            panel[self._targets, begin:end] = panel[self._moved_out, begin:end]


def _pack(triangle: Sparse, row_scale: Array, column_scale: Array) -> object:
    scalar = 2 if np.iscomplexobj(triangle.data) else 1
    values, weights = triangle.data.view(float), column_scale.view(float)
    return native.Triangle(triangle.indptr, triangle.indices, values, scalar, row_scale, weights)


def packed_factor(matrix: Sparse, solver: str = "ldl") -> PackedFactor:
    """For a matrix in a fill-reducing order. SuperLU takes what L D L^T cannot, and decides what is singular."""
    if solver == "ldl":
        with suppress(_NeedsLU):
            return PackedLDL(matrix)
    return PackedLU(matrix)
