"""Small helpers on SciPy's sparse arrays."""

import mmap
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ekmor_gpu._linalg.native import native
from ekmor_gpu._types import Array, Sparse


def row_indices(matrix: Sparse) -> Array:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def assemble(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Sparse:
    """Canonical CSR with 32-bit indices. Repeated entries add up, and zeros are dropped."""
    if len(values) < 2000 and shape[0] < 2000:
        # SciPy's conversions cost more than the work itself on a single net.
        keys, slot = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
        sums = np.bincount(slot, values, len(keys)).astype(float)
        row, column = np.divmod(keys[sums != 0], max(shape[1], 1))
        starts = np.searchsorted(row, np.arange(shape[0] + 1)).astype(np.int32)
        return sp.csr_array((sums[sums != 0], column.astype(np.int32), starts), shape=shape)
    places = (rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False))
    matrix = sp.csr_array((values, places), shape=shape, dtype=float)
    matrix.eliminate_zeros()
    return matrix


def canonical(matrix: Sparse) -> Sparse:
    """CSR with sorted 32-bit indices; may be `matrix` itself, or share memory with it."""
    if type(matrix) is sp.csr_array and matrix.indices.dtype == np.int32 and matrix.has_canonical_format:
        return matrix
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def dense_in_few_pages(matrix: Sparse) -> Array:
    """A dense array of which only the pages that hold an entry take memory. NumPy's would be in huge pages."""
    pages = mmap.mmap(-1, max(8 * matrix.shape[0] * matrix.shape[1], 1), access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with suppress(OSError):
            pages.madvise(mmap.MADV_NOHUGEPAGE)
    array, entries = np.ndarray(matrix.shape, float, pages), canonical(matrix).tocoo()
    array[entries.row, entries.col] = entries.data
    return array


def without_zeros(matrix: Sparse) -> Sparse:
    """May be `matrix` itself, which is never changed."""
    if matrix.data.all():
        return matrix
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return matrix


def dense(matrix: Sparse | Array) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def is_symmetric(matrix: Sparse | Array, tolerance: float = 0.0) -> bool:
    if isinstance(matrix, np.ndarray):
        return bool((matrix == matrix.T).all() or (abs(matrix - matrix.T) <= tolerance * abs(matrix)).all())
    matrix = canonical(matrix)
    opposite = _opposite_entries(matrix)
    return opposite is not None and bool((abs(matrix.data - opposite) <= tolerance * abs(matrix.data)).all())


def _opposite_entries(matrix: Sparse) -> Array | None:
    """Entry (j, i) for each stored (i, j) of a canonical matrix. None if its pattern is not symmetric."""
    other = canonical(matrix.T)
    is_mirrored = np.array_equal(matrix.indptr, other.indptr) and np.array_equal(matrix.indices, other.indices)
    return other.data if is_mirrored else None


def mirroring_signs(matrix: Sparse) -> Array | None:
    """A sign for each row that makes a canonical matrix symmetric but for rounding, if there are such signs."""
    size, opposite, slack = matrix.shape[0], _opposite_entries(matrix), 1e-15 * abs(matrix.data)
    if opposite is None:
        return None
    differs = abs(matrix.data - opposite) > slack
    if not differs.any():
        return np.ones(size)
    if (abs(matrix.data[differs] + opposite[differs]) > slack[differs]).any():
        return None
    # Rows that equal entries join share a sign. Each group has a vertex for either sign, and the others join those.
    rows, columns = row_indices(matrix), matrix.indices
    group = edge_components(size, rows[~differs], columns[~differs])
    count = group.max() + 1
    plus, minus = edge_components(2 * count, group[rows[differs]], group[columns[differs]] + count).reshape(2, count)
    signs = np.sign(minus - plus)[group].astype(float)
    return (signs if signs.sum() >= 0 else -signs) if signs.all() else None


def edge_components(size: int, first: Array, second: Array) -> Array:
    """The component of each vertex of an undirected graph, numbered by their lowest vertices."""
    if not native:
        graph = sp.coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
        return connected_components(graph, directed=False)[1]
    labels = np.empty(size, np.int32)
    native.components(np.ascontiguousarray(first, np.int32), np.ascontiguousarray(second, np.int32), labels)
    return labels


def components(graph: Sparse | Array) -> Array:
    if isinstance(graph, np.ndarray):
        return edge_components(len(graph), *np.nonzero(graph))
    graph = graph.tocsr()
    return edge_components(graph.shape[0], row_indices(graph), graph.indices)


def submatrix(matrix: Sparse, chosen: Array) -> Sparse:
    """matrix[chosen][:, chosen], for distinct indices. Renumbering is faster than SciPy's choice of columns."""
    if not isinstance(matrix, np.ndarray):
        rows, place = matrix[chosen], np.full(matrix.shape[1], -1, np.int32)
        place[chosen] = np.arange(len(chosen))
        if (columns := place[rows.indices]).min(initial=0) >= 0:
            return sp.csr_array((rows.data, columns, rows.indptr), shape=(len(chosen),) * 2)
    return matrix[chosen][:, chosen]


def best_of_groups(labels: Array, merit: Array) -> Array:
    """For each label in ascending order, the index of its member with the largest merit."""
    order = np.lexsort((-merit, labels))
    return order[np.flatnonzero(np.diff(labels[order], prepend=-1))]


def column_nullity(matrix: Sparse) -> int:
    """How many of the columns are combinations of the others."""
    return matrix.shape[1] - int(np.linalg.matrix_rank(dense(matrix.T @ matrix), hermitian=True))
