"""Sparse matrices and column-major panels in device memory."""

from copy import copy
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp
from cupyx import cusparse
from cupyx.scipy import sparse

from ekmor_gpu._linalg.sparse import canonical
from ekmor_gpu._types import Sparse

_MAX_WIDTH = 256


def upload(host: Sparse) -> Any:
    # From a matrix of SciPy's, CuPy does not wait to read the last row's end back.
    matrix = sparse.csr_matrix(canonical(host))
    matrix.has_canonical_format = True
    return matrix


def with_values(matrix: Any, values: Any) -> Any:
    """Other values on the same pattern, without the wait of a new matrix."""
    other = copy(matrix)
    other.data = values
    return other


def csr(values: Any, indices: Any, indptr: Any, shape: tuple[int, int]) -> Any:
    """From the arrays of a canonical matrix."""
    matrix = sparse.csr_matrix((values, indices, indptr), shape=shape)
    # Saying so spares the kernel and the wait with which CuPy would find out.
    matrix.has_canonical_format = True
    return matrix


def multiply(matrix: Any, panel: Any, add: Any = None) -> Any:
    if not matrix.nnz:
        # spmm would zero `add`.
        return cupy.zeros((matrix.shape[0], panel.shape[1]), panel.dtype, order="F") if add is None else add
    return cusparse.spmm(matrix, panel, c=add, beta=0 if add is None else 1)


class SparseColumns:
    """Uploaded once, and made into panels on the device."""

    def __init__(self, host: Sparse) -> None:
        columns = sp.csc_array(host)
        self.shape, self._starts = columns.shape, columns.indptr.tolist()
        places = columns.indices, np.repeat(np.arange(self.shape[1]), np.diff(columns.indptr))
        self._rows, self._columns, self._values = map(cupy.asarray, (*places, columns.data))

    def panel(self, first: int, last: int, dtype: Any) -> Any:
        panel = cupy.zeros((self.shape[0], last - first), dtype, order="F")
        own = slice(self._starts[first], self._starts[last])
        if own.stop > own.start:
            panel[self._rows[own], self._columns[own] - first] = self._values[own].astype(dtype)
        return panel


def spare_bytes() -> float:
    return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()


def fitting_width(rows: int, panels: int) -> int:
    return int(np.clip(spare_bytes() / 2 // (8 * rows * panels), 1, _MAX_WIDTH))


def trim() -> None:
    cupy.get_default_memory_pool().free_all_blocks()


def switched_from(last: Any) -> Any:
    """The current stream, once work on another that was used `last` is done: they would share a workspace."""
    if (stream := cupy.cuda.get_current_stream()).ptr != last.ptr:
        last.synchronize()
    return stream
