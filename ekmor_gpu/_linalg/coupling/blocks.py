"""The dense blocks of a sparse matrix, and the pencils whose dense blocks are inductors with resistors in series."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.sparse import canonical, components
from ekmor_gpu._types import Array, Sparse

# With fewer entries a row, or less of its square filled, a block is no trouble to a sparse solver.
_LEAST_ENTRIES, _LEAST_FILL = 64, 0.25
# The other unknowns are factored as dense too, which pays while they are at most so many times the coupled ones.
_MOST_OTHERS = 2


def dense_blocks(matrix: Sparse) -> list[Array]:
    """The unknowns of each connected piece of a CSR matrix that is all but full."""
    entries = np.diff(matrix.indptr)
    if np.count_nonzero(entries >= _LEAST_ENTRIES) < _LEAST_ENTRIES:
        return []
    labels = components(matrix)
    sizes = np.bincount(labels)
    is_dense = np.bincount(labels, entries) >= sizes * np.maximum(_LEAST_FILL * sizes, _LEAST_ENTRIES)
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(is_dense)]


@dataclass(frozen=True)
class CoupledForm:
    """A pencil without the nodes between its coupled inductors and their resistors. The currents come first.

    The solution for the right side b is `back` @ (that of this pencil for `into` @ b) + `direct` b.
    """

    E: Sparse  # of the whole pencil
    blocks: list[Array]  # the currents that couple with each other, in the whole pencil's numbers
    others: Array  # and the other unknowns that stay
    A: Sparse  # among the currents, it is diagonal
    into: Sparse
    back: Sparse
    direct: Array


def coupled_form(E: Sparse, A: Sparse) -> CoupledForm | None:
    """None unless dense inductance is most of the work. Both matrices are CSR."""
    blocks = [block for block in dense_blocks(E) if _is_diagonal(A[block][:, block])]
    if not blocks:
        return None
    currents = np.concatenate(blocks)
    series = _series_nodes(E, A, currents)
    others = np.setdiff1d(np.arange(E.shape[0]), np.r_[currents, series])
    kept, count = np.r_[currents, others], len(currents)
    if not 0 < len(others) <= _MOST_OTHERS * count:
        return None
    direct = np.zeros(E.shape[0])
    direct[series] = -1 / A.diagonal()[series]
    chosen, eliminated = sp.eye_array(E.shape[0], format="csr")[kept], sp.diags_array(direct)
    into, back = canonical(chosen + A[kept] @ eliminated), canonical(chosen.T + eliminated @ A[:, kept])
    reduced = canonical(A[kept] @ back)
    return (
        CoupledForm(E, blocks, others, reduced, into, back, direct) if _is_diagonal(reduced[:count, :count]) else None
    )


def _is_diagonal(matrix: Sparse) -> bool:
    return matrix.count_nonzero() == np.count_nonzero(matrix.diagonal())


def _series_nodes(E: Sparse, A: Sparse, currents: Array) -> Array:
    """The unknowns that store nothing and meet one of the currents. No two of them are neighbours."""
    size, pattern = E.shape[0], (abs(A) + abs(A.T)).astype(bool).astype(float)
    is_current = np.bincount(currents, minlength=size)
    stores = np.diff(E.indptr) + np.bincount(E.indices, minlength=size) > 0
    is_series = ~stores & (A.diagonal() != 0) & (pattern @ is_current == 1)
    return np.flatnonzero(is_series & (pattern @ is_series == 1))
