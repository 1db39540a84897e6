"""Factors in the blocks of the native sweeps, which solve many right-hand sides in vector lanes."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.lu import SparseLU, passes_probe, probe_vector
from ekmor_gpu._linalg.native import LANES, aligned_empty, lane_kernels, native
from ekmor_gpu._linalg.parallel import share_of
from ekmor_gpu._linalg.sparse import is_symmetric, row_indices
from ekmor_gpu._types import Array, Sparse

# Below this many multiplications, starting a thread takes longer than it saves.
_THREADED_OPERATIONS = 5e6


class PackedFactor(ABC):
    solver: str

    def __init__(self, matrix: Sparse) -> None:
        self._kernels, self._size, self._dtype = lane_kernels(), matrix.shape[0], matrix.dtype

    @abstractmethod
    def solve_lanes(self, panel: Array, begin: int, end: int) -> None:
        """Solve in place. Threads may take different lanes of one panel."""

    def transfer(self, outputs: Sparse | None, inputs: Sparse) -> Array:
        """outputs M^-1 inputs, for real inputs in CSC form. No outputs stands for the identity."""
        count, is_complex = inputs.shape[1], self._dtype.kind == "c"
        step = LANES if is_complex else 2 * LANES
        panel = aligned_empty(self._size * 2 * LANES).reshape(self._size, 2 * LANES)
        result = np.empty((self._size if outputs is None else outputs.shape[0], count), self._dtype)
        lanes = np.repeat(np.arange(count) % step, np.diff(inputs.indptr))
        for first in range(0, count, step):
            width = min(step, count - first)
            entries = slice(inputs.indptr[first], inputs.indptr[first + width])
            panel.fill(0.0)
            panel[inputs.indices[entries], lanes[entries]] = inputs.data[entries]
            self.solve_lanes(panel, 0, 2 * LANES)
            seen = panel if outputs is None else outputs @ panel
            result.real[:, first : first + width] = seen[:, :width]
            if is_complex:
                result.imag[:, first : first + width] = seen[:, LANES : LANES + width]
        return result


class NeedsLU(Exception):
    """The rows of the matrix must be exchanged."""


def native_view(matrix: Sparse, values: Array) -> object:
    return native.Sparse(matrix.indptr, matrix.indices, values.view(float), matrix.shape[1])


class SymmetricPattern:
    """The analysis of all matrices that have one pattern, and that `signs` on their rows make symmetric.

    Negating the rows of branch currents does that for an RLC circuit.
    """

    def __init__(self, matrix: Sparse, signs: Array, border: Sparse | None = None) -> None:
        border = sp.csr_array((matrix.shape[0], 0)) if border is None else border
        self.negated_rows = np.flatnonzero(signs < 0)
        self.negated_entries = np.flatnonzero(signs[row_indices(matrix)] < 0)
        self.border, self.border_size = native_view(border, border.data), border.shape[1]
        self.analysis = native.Analysis(native_view(matrix, matrix.data), self.border)
        self.is_small = self.analysis.operations <= _THREADED_OPERATIONS


class PackedLDL(PackedFactor):
    """M = signs lower diagonal lower^T. It overwrites M, and a pattern with a border gives no panel solves."""

    solver = "ldl"

    def __init__(self, pattern: SymmetricPattern, matrix: Sparse, threshold: float, threads: int) -> None:
        super().__init__(matrix)
        self._negated, scalar = pattern.negated_rows, matrix.dtype.itemsize // 8
        matrix.data[pattern.negated_entries] *= -1
        mirrored, scale = native_view(matrix, matrix.data), np.empty(self._size)
        if not native.equilibrate(mirrored, scalar, scale):
            raise NeedsLU
        self._inverse_pivots = np.empty(self._size * scalar)
        # border^T (signs M)^-1 border
        self.border_response = np.empty((pattern.border_size,) * 2, matrix.dtype)
        results = self._inverse_pivots, self.border_response.reshape(-1).view(float)
        with share_of(1 if pattern.is_small else threads) as own_threads:
            job = pattern.analysis, mirrored, pattern.border, scalar, scale, threshold, own_threads
            self._lower = self._kernels.factor(*job, *results)
        if self._lower is None:
            raise NeedsLU
        if pattern.border_size and self._lower.is_plain:
            # It is as stable as a factor with pivoting, and a probe would add a fifth to the cost of its one use.
            return

        def solve_scaled(right: Array) -> Array:
            x = (right / scale).astype(matrix.dtype, copy=False)
            native.solve_one(self._lower, self._inverse_pivots, x.view(float))
            return x / scale

        if not passes_probe(probe_vector(self._size), lambda x: scale * (matrix @ (scale * x)), solve_scaled):
            raise NeedsLU

    def solve_one(self, right: Array) -> Array:
        """For one vector, which needs no lanes."""
        x = right.astype(self._dtype)
        x[self._negated] *= -1
        native.solve_one(self._lower, self._inverse_pivots, x.view(float))
        return x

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
