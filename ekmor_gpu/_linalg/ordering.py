"""Fill-reducing orders. One order serves every shift of a pencil."""

from typing import Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from ekmor_gpu._linalg.metis import nested_dissection
from ekmor_gpu._linalg.native import native
from ekmor_gpu._linalg.sparse import row_indices
from ekmor_gpu._types import Array, Sparse

# Below this size, nested dissection takes longer than the fill that it saves.
DISSECTION_SIZE = 20_000
# The same for the native factors and sweeps, in operations a row of factoring in the greedy order.
DISSECTION_WORK = 60_000


# What a solver wants: it orders for itself, its fill is so cheap that a quick order is best, or the least fill.
Ordering = Literal["none", "greedy", "best"]


def fill_reducing_order(pattern: Sparse, ordering: Ordering = "best") -> Array:
    """p such that M[p][:, p] factors with little fill, for any M with the pattern of this CSR matrix.

    On a grid, the greedy order is found ten times as fast as a dissection, and has a fifth more fill.
    """
    size, graph = pattern.shape[0], _without_diagonal(pattern)
    # A row that touches much of the matrix goes last: it would make either method quadratic.
    crowded = np.diff(graph.indptr) > _crowded_above(size)
    rest = np.flatnonzero(~crowded)
    if crowded.any():
        graph = graph[rest][:, rest]
    if graph.nnz:
        rest = rest[_order(graph, ordering == "greedy")]
    return np.concatenate([rest, np.flatnonzero(crowded)]).astype(np.int32)


def normal_order(pattern: Sparse) -> Array:
    """For the columns of a QR factorization, whose R has the pattern of the Cholesky factor of M^T M."""
    size = pattern.shape[1]
    # A crowded row would join all its columns whatever the order, and make M^T M huge.
    rows = abs(pattern)[np.flatnonzero(np.diff(pattern.indptr) <= _crowded_above(size))]
    return fill_reducing_order((rows.T @ rows).tocsr())


def _crowded_above(size: int) -> float:
    return 100 + 10 * np.sqrt(size)


def _order(graph: Sparse, fill_is_cheap: bool) -> Array:
    size = graph.shape[0]
    if native and (size < DISSECTION_SIZE or fill_is_cheap):
        order = np.empty(size, np.int32)
        work = native.minimum_fill(graph.indptr, graph.indices, order)
        if size < DISSECTION_SIZE or work <= DISSECTION_WORK * size:
            return order
    return _dissected(graph) if size >= DISSECTION_SIZE else _minimum_degree(graph)


def after_a_neighbour(order: Array, matrix: Sparse) -> Array:
    """Delays each unknown without a diagonal entry, such as a branch current, until a neighbour gives it a pivot."""
    late = np.flatnonzero((matrix.diagonal() == 0) & (np.diff(matrix.indptr) > 0))
    if not len(late):
        return order
    position, links = np.empty(len(order)), matrix[late]
    position[order] = np.arange(len(order))
    position[late] = np.maximum(position[late], np.minimum.reduceat(position[links.indices], links.indptr[:-1]) + 0.5)
    return np.argsort(position, kind="stable").astype(np.int32)


def _dissected(graph: Sparse) -> Array:
    """Leaves and chains, such as a grid's decoupling branches, go first: they cause no fill, and only slow METIS."""
    degree = np.diff(graph.indptr)
    # Of neighbouring candidates, only the one with the lowest key goes in this round.
    key = np.where(degree <= 2, degree + np.arange(len(degree)) * 0.6180339887 % 1, np.inf)
    goes = (key < np.minimum.reduceat(np.r_[key[graph.indices], np.inf], graph.indptr[:-1])) & (degree > 0)
    if goes.mean() < 0.1 or len(degree) < 1000:
        return nested_dissection(graph) if graph.nnz else np.arange(len(degree))
    stays = np.flatnonzero(~goes)
    links = graph[goes][:, stays]
    position = np.empty(len(degree))
    position[stays[_dissected(_without_diagonal(graph[stays][:, stays] + links.T @ links))]] = np.arange(len(stays))
    # Each just before its first neighbour, whose rows are then still in the cache.
    position[goes] = np.minimum.reduceat(position[stays][links.indices], links.indptr[:-1]) - 0.5
    return np.argsort(position, kind="stable")


def _without_diagonal(pattern: Sparse) -> Sparse:
    pattern = pattern.tocsr()
    edges = sp.csr_array((pattern.indices != row_indices(pattern), pattern.indices, pattern.indptr), pattern.shape)
    graph = (edges + edges.T).tocsr()
    graph.eliminate_zeros()
    return graph


def _minimum_degree(graph: Sparse) -> Array:
    # SciPy offers SuperLU's ordering only with a factorization, so ask for one that drops everything.
    dominant = (sp.diags_array(np.diff(graph.indptr) + 1.0) - graph.astype(float)).tocsc()
    options = {"SymmetricMode": True}
    factor = spilu(dominant, 1e30, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.argsort(factor.perm_c)
