"""Null spaces that follow from a circuit's topology, found in its matrices and made into unit vectors."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.sparse import (
    assemble,
    best_of_groups,
    canonical,
    components,
    dense,
    edge_components,
    is_symmetric,
    row_indices,
)
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array, Sparse

_EPS = np.finfo(float).eps
# A conductance below this share of those that it is summed with keeps under half its digits in a solve.
_WEAK = 1e-8


@dataclass(frozen=True)
class Change:
    """x = T z, where z keeps one voltage of each group, and the others are differences from it."""

    matrices: Matrices
    T: Sparse | None
    kept: Array


def unchanged(matrices: Matrices) -> Change:
    return Change(matrices, None, np.zeros(0, int))


def row_magnitudes(matrix: Sparse) -> Array:
    return abs(matrix).sum(axis=1) + abs(matrix).sum(axis=0)


def port_currents(matrices: Matrices) -> Array:
    """Marks the unknowns that only enforce a port's input: driven, and neither storing nor dissipating.

    They are the currents of voltage-driven ports, and the voltages of pins behind inductors.
    """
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
    labels = components(_dc_paths(inner, has_skew))
    floating = _null_groups(inner, labels, not has_skew) & ~currents
    if not floating.any():
        return unchanged(matrices)
    T, kept = _differences(labels, floating, _grounded_capacitance(matrices), matrices.is_dense)
    cleared = _without(inner, _marks(kept, matrices.size))
    if currents.any():
        cleared = cleared + T.T @ (A - inner) @ T
    return Change(_replace(matrices.congruence(T), A=cleared), T, kept)


def split_weakly_grounded_pieces(matrices: Matrices, currents: Array, has_skew: bool) -> Change:
    """Gives each piece that hangs on a leak, such as a gigaohm, one unknown for its common voltage.

    The leak then stands alone in that unknown's row of A, and no solve has to find it in a sum of conductances.
    """
    A = canonical(matrices.A)
    inner = _without(A, currents) if currents.any() else A
    conductances, paths = abs(inner.diagonal()), canonical(_dc_paths(inner, has_skew))
    rows, columns = row_indices(paths), paths.indices
    is_strong = abs(paths.data) >= _WEAK * np.maximum(conductances[rows], conductances[columns])
    labels = edge_components(matrices.size, rows[is_strong], columns[is_strong])
    leaks = _group_sums(inner, labels)
    is_weak = abs(leaks).sum(axis=0) < _WEAK * np.bincount(labels, conductances)
    if not is_weak.any():
        return unchanged(matrices)
    T, kept = _differences(labels, is_weak[labels], _grounded_capacitance(matrices), as_dense=False)
    is_kept = _marks(kept, matrices.size)
    placed = assemble(labels[kept], kept, np.ones(len(kept)), (len(is_weak), matrices.size))
    leak_columns = T.T @ leaks @ placed
    leak_rows = (T.T @ _group_sums(canonical(inner.T), labels) @ placed).T @ sp.diags_array(1.0 * ~is_kept)
    A = _without(inner, is_kept) + leak_columns + leak_rows + T.T @ (A - inner) @ T
    T, A = (dense(T), dense(A)) if matrices.is_dense else (T, A)
    return Change(_replace(matrices.congruence(T), A=A), T, kept)


def split_pins_behind_inductors(matrices: Matrices) -> Change:
    """Gives one unknown to each driven group of resistors that only inductors join to the rest.

    That unknown only makes the inductors carry the port's current, as a voltage-driven port's current only makes a
    node hold its voltage.
    """
    is_static = row_magnitudes(matrices.E) == 0
    is_driven = abs(matrices.B).sum(axis=1) > 0
    if not (is_static & is_driven).any():
        return unchanged(matrices)
    resistive = (matrices.A + matrices.A.T) / 2
    labels = components(resistive)
    is_candidate = (np.bincount(labels, ~is_static) == 0) & (np.bincount(labels, is_driven) > 0)
    chosen = (is_candidate & (np.bincount(labels) > 1))[labels]
    if not chosen.any() or not (chosen := chosen & _null_groups(resistive, labels, symmetric=True)).any():
        return unchanged(matrices)
    T, kept = _differences(labels, chosen, 1.0 * is_driven, matrices.is_dense)
    A = _without(resistive, _marks(kept, matrices.size)) + T.T @ (matrices.A - resistive) @ T
    return Change(_replace(matrices.congruence(T), A=A), T, kept)


def split_capacitor_islands(matrices: Matrices) -> Change:
    """Makes a zero row of E out of each group of nodes with no capacitive path to ground."""
    E = matrices.E
    if matrices.entries[0] > np.count_nonzero(E.diagonal()):
        labels = components(E)
        island = _null_groups(E, labels, matrices.symmetric[0]) & (np.bincount(labels)[labels] > 1)
        if island.any():
            T, kept = _differences(labels, island, abs(matrices.A.diagonal()), matrices.is_dense)
            return Change(_replace(matrices.congruence(T), E=_without(E, _marks(kept, matrices.size))), T, kept)
    return unchanged(matrices)


def _dc_paths(A: Sparse, has_skew: bool) -> Sparse:
    """The graph of resistors and inductors. Two steps along the skew part lead through an inductor."""
    if not has_skew:
        return A
    skew = abs(A - A.T)
    return abs(A + A.T) + skew @ skew


def _grounded_capacitance(matrices: Matrices) -> Array:
    """Each node's capacitance to ground. A trace of its total decides between nodes that have none."""
    return matrices.E.sum(axis=1) + 1e-6 * matrices.E.diagonal()


def _group_sums(matrix: Sparse, labels: Array) -> Sparse:
    """The sum of each group's columns of a CSR matrix, without the sums that are only rounding."""
    size = len(labels)
    indicators = assemble(np.arange(size), labels, np.ones(size), (size, int(labels.max()) + 1))
    slack = sp.diags_array(2 * _EPS * (np.diff(matrix.indptr) + 2)) @ (abs(matrix) @ indicators)
    sums = matrix @ indicators
    return canonical(sums * (abs(sums) > slack))


def _null_groups(matrix: Sparse, labels: Array, symmetric: bool) -> Array:
    """Marks the unknowns of each group whose indicator is a left and right null vector of the matrix."""
    count = int(labels.max()) + 1
    bad = np.zeros(count, bool)
    if isinstance(matrix, np.ndarray):
        indicators = (labels[:, None] == np.arange(count)).astype(float)
        for side in (matrix,) if symmetric else (matrix, matrix.T):
            slack = 2 * _EPS * ((side != 0).sum(axis=1)[:, None] + 2) * (abs(side) @ indicators)
            bad |= (abs(side @ indicators) > slack).any(axis=0)
        return ~bad[labels]
    for side in (matrix,) if symmetric else (matrix, matrix.T):
        bad |= abs(_group_sums(canonical(side), labels)).sum(axis=0) > 0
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
