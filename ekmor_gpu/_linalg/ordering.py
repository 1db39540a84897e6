"""Fill-reducing orders. One order serves every shift of a pencil."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from ekmor_gpu._linalg.sparse import row_indices
from ekmor_gpu._types import Array, Sparse

# Below this size, nested dissection takes longer than the fill that it saves.
DISSECTION_SIZE = 20_000


def fill_reducing_order(pattern: Sparse) -> Array:
    """p such that M[p][:, p] factors with little fill, for any M with the pattern of this CSR matrix."""
    size = pattern.shape[0]
    edges = sp.csr_array((pattern.indices != row_indices(pattern), pattern.indices, pattern.indptr), pattern.shape)
    graph = (edges + edges.T).tocsr()
    graph.eliminate_zeros()
    # A row that touches much of the matrix goes last: it would make either method quadratic.
    crowded = np.diff(graph.indptr) > 100 + 10 * np.sqrt(size)
    rest = np.flatnonzero(~crowded)
    if crowded.any():
        graph = graph[rest][:, rest]
    if graph.nnz:
        rest = rest[_nested_dissection(graph) if size >= DISSECTION_SIZE else _minimum_degree(graph)]
    return np.concatenate([rest, np.flatnonzero(crowded)]).astype(np.int32)


def _nested_dissection(graph: Sparse) -> Array:
    import pymetis

    integer = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(integer), graph.indices.astype(integer))
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def _minimum_degree(graph: Sparse) -> Array:
    # SciPy offers SuperLU's ordering only with a factorization, so ask for one that drops everything.
    dominant = (sp.diags_array(np.diff(graph.indptr) + 1.0) - graph.astype(float)).tocsc()
    options = {"SymmetricMode": True}
    factor = spilu(dominant, 1e30, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.argsort(factor.perm_c)
