"""Null spaces that follow from a circuit's topology, found in its matrices and made into unit vectors."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.sparse import assemble, best_of_groups, components, edge_components, is_symmetric
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array, Sparse

_EPS = np.finfo(float).eps


@dataclass(frozen=True)
class Change:
    """x = T z, where z keeps one voltage of each group, and the others are differences from it."""

    matrices: Matrices
    T: Sparse | None
    kept: Array


def row_magnitudes(matrix: Sparse) -> Array:
    return abs(matrix).sum(axis=1) + abs(matrix).sum(axis=0)


def port_currents(matrices: Matrices) -> Array:
    """Marks the unknowns that only enforce a port's voltage: driven, and neither storing nor dissipating."""
    marked = (abs(matrices.B).sum(axis=1) > 0) & (matrices.A.diagonal() == 0) & (matrices.E.diagonal() == 0)
    if marked.any():
        marked &= row_magnitudes(matrices.E) == 0
    return marked


def has_skew_part(matrices: Matrices, currents: Array) -> bool:
    """Whether A is unsymmetric elsewhere than at the port currents, as inductors make it."""
    return not (matrices.symmetric[1] or (currents.any() and is_symmetric(_without(matrices.A, currents), 1e-15)))


def has_lossless_loop(matrices: Matrices) -> bool:
    """Whether inductors and voltage sources alone close a loop, whose DC current nothing determines."""
    A = sp.csr_array(matrices.A)
    rows = np.flatnonzero((A.diagonal() == 0) & np.isin(np.diff(A.indptr), (1, 2)))
    first, last = A.indptr[rows], A.indptr[rows + 1] - 1
    # Such a row says that two unknowns are equal, or that one is zero.
    edges = (first == last) | (A.data[first] == -A.data[last])
    ends = A.indices[first][edges] + 1, np.where(first == last, 0, A.indices[last] + 1)[edges]
    return bool(edges.sum() > matrices.size - edge_components(matrices.size + 1, *ends).max())


def split_floating_pieces(matrices: Matrices, currents: Array, has_skew: bool) -> Change:
    """Gives each piece without a DC path to ground one unknown for its common voltage.

    That unknown's row of A is then zero exactly, where a sum of conductances would leave a rounding
    error larger than the piece's admittance at 1 Hz. `currents` marks the port currents.
    """
    A = matrices.A
    inner = _without(A, currents) if currents.any() else A
    graph = inner
    if has_skew:
        # Two steps along the skew part lead from a node through an inductor to the next node.
        skew = abs(inner - inner.T)
        graph = abs(inner + inner.T) + skew @ skew
    labels = components(graph)
    floating = _null_groups(inner, labels, not has_skew) & ~currents
    if not floating.any():
        return Change(matrices, None, np.zeros(0, int))
    merit = matrices.E.sum(axis=1) + 1e-6 * matrices.E.diagonal()
    T, kept = _differences(labels, floating, merit, matrices.is_dense)
    changed = matrices.congruence(T)
    cleared = _without(inner, _marks(kept, matrices.size))
    if currents.any():
        cleared = cleared + T.T @ (A - inner) @ T
    return Change(_replace(changed, A=cleared), T, kept)


def split_capacitor_islands(matrices: Matrices) -> Change:
    """Makes a zero row of E out of each group of nodes with no capacitive path to ground."""
    E = matrices.E
    if matrices.entries[0] > np.count_nonzero(E.diagonal()):
        labels = components(E)
        island = _null_groups(E, labels, matrices.symmetric[0]) & (np.bincount(labels)[labels] > 1)
        if island.any():
            T, kept = _differences(labels, island, abs(matrices.A.diagonal()), matrices.is_dense)
            return Change(_replace(matrices.congruence(T), E=_without(E, _marks(kept, matrices.size))), T, kept)
    return Change(matrices, None, np.zeros(0, int))


def _null_groups(matrix: Sparse, labels: Array, symmetric: bool) -> Array:
    """Marks the unknowns of each group whose indicator is a left and right null vector of the matrix."""
    size, count = len(labels), int(labels.max()) + 1
    bad = np.zeros(count, bool)
    if isinstance(matrix, np.ndarray):
        indicators = (labels[:, None] == np.arange(count)).astype(float)
        for side in (matrix,) if symmetric else (matrix, matrix.T):
            slack = 2 * _EPS * ((side != 0).sum(axis=1)[:, None] + 2) * (abs(side) @ indicators)
            bad |= (abs(side @ indicators) > slack).any(axis=0)
        return ~bad[labels]
    indicators = assemble(np.arange(size), labels, np.ones(size), (size, count))
    for side in (matrix,) if symmetric else (matrix, matrix.T.tocsr()):
        slack = sp.diags_array(2 * _EPS * (np.diff(side.indptr) + 2)) @ (abs(side) @ indicators)
        excess = (abs(side @ indicators) - slack).tocsr()
        bad[excess.indices[excess.data > 0]] = True
    return ~bad[labels]


def _differences(labels: Array, chosen: Array, merit: Array, as_dense: bool) -> tuple[Sparse, Array]:
    size, members = len(labels), np.flatnonzero(chosen)
    kept = members[best_of_groups(labels[members], merit[members])]
    leader = np.zeros(labels.max() + 1, int)
    leader[labels[kept]] = kept
    if as_dense:
        T = np.eye(size)
        T[members, leader[labels[members]]] = 1
        return T, kept
    others = np.setdiff1d(members, kept, assume_unique=True)
    rows, columns = np.r_[:size, others], np.r_[:size, leader[labels[others]]]
    return assemble(rows, columns, np.ones(len(rows)), (size, size)), kept


def _marks(indices: Array, size: int) -> Array:
    marked = np.zeros(size, bool)
    marked[indices] = True
    return marked


def _without(matrix: Sparse, marked: Array) -> Sparse:
    """The matrix with the marked rows and columns zeroed."""
    if isinstance(matrix, np.ndarray):
        return matrix * np.outer(~marked, ~marked)
    keep = sp.diags_array((~marked).astype(float))
    cleared = (keep @ matrix @ keep).tocsr()
    cleared.eliminate_zeros()
    return cleared


def _replace(matrices: Matrices, E: Sparse | None = None, A: Sparse | None = None) -> Matrices:
    E, A = matrices.E if E is None else E, matrices.A if A is None else A
    changed = Matrices(E, A, matrices.B, matrices.L, matrices.D)
    return changed if matrices.is_dense else changed.to_sparse()
