"""Rows that are exchanged before cuDSS sees a matrix, since it pivots only inside a supernode.

The row of a source's current has no diagonal entry, and an inductor's has next to none at low frequencies. Each changes
places with the row of a node that the branch touches.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import cupy
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from ekmor_gpu._linalg.sparse import canonical
from ekmor_gpu._types import Array, Sparse

if TYPE_CHECKING:
    from ekmor_gpu._backends.cuda.cudss import CudssFactor, Settings

# A pivot this far under those of its neighbours would cost more digits than the residual check allows.
_WEAK = 1e-4


class WeakDiagonals:
    """The rows of s E - A that have no diagonal entry in A. `joint` is A + j E."""

    def __init__(self, joint: Sparse) -> None:
        diagonal = joint.diagonal()
        self._branches = np.flatnonzero(diagonal.real == 0)
        self._has_none = diagonal[self._branches] == 0
        links = abs(joint[self._branches].real)
        # For an inductor: its inductance over the resistance that it sees at its ends.
        seen = (links > 0) @ abs(diagonal.real) / np.maximum((links * links).sum(axis=1), np.finfo(float).tiny)
        times = abs(diagonal.imag[self._branches]) * seen
        self._shortest_time = times[times > 0].min(initial=np.inf)

    def at(self, s: complex | None) -> Array:
        """The weak ones at this point, or without a point, those that are weak everywhere."""
        are_all_weak = s is not None and (s == 0 or abs(s) * self._shortest_time < _WEAK)
        return self._branches if are_all_weak else self._branches[self._has_none]


def exchanged_rows(joint: Sparse, weak: Array) -> Array:
    """An order of the rows that gives as many weak ones as possible an entry of A on the diagonal."""
    static = canonical(abs(joint.real))
    links = canonical(static[weak] * static.T.tocsr()[weak])
    links.eliminate_zeros()
    order, is_weak = np.arange(joint.shape[0]), np.isin(np.arange(joint.shape[0]), weak)
    # Weak rows pair up first, since such a pair mends two.
    for is_candidate in (is_weak, ~is_weak):
        waiting = np.flatnonzero(order[weak] == weak)
        columns = np.flatnonzero(is_candidate & (order == np.arange(len(order))))
        partners = maximum_bipartite_matching(sp.csr_array(links[waiting][:, columns]), "column")
        for row, partner in zip(weak[waiting][partners >= 0], columns[partners[partners >= 0]], strict=True):
            if order[row] == row and order[partner] == partner:
                order[row], order[partner] = partner, row
    return order


class ExchangedPattern:
    """As CudssPattern, for the matrix with its rows in that order."""

    def __init__(self, joint: Sparse, weak: Array, tries_amd: bool) -> None:
        from ekmor_gpu._backends.cuda.cudss import CudssPattern

        order = exchanged_rows(joint, weak)
        places = sp.csr_array((np.arange(joint.nnz), joint.indices, joint.indptr), joint.shape)[order]
        self._order, self._sources = cupy.asarray(order), cupy.asarray(places.data)
        indices, indptr = (cupy.asarray(each.astype(np.int32)) for each in (places.indices, places.indptr))
        self._pattern = CudssPattern(indices, indptr, joint.shape, tries_amd)

    def factor(self, values: Any, settings: "Settings") -> "_ExchangedFactor":
        moved = cupy.ascontiguousarray(values.reshape(settings.batch, -1)[:, self._sources]).reshape(-1)
        return _ExchangedFactor(self._pattern.factor(moved, replace(settings, matrix_type="GENERAL")), self._order)


class _ExchangedFactor:
    def __init__(self, factor: "CudssFactor", order: Any) -> None:
        self._factor, self._order, self.close = factor, order, factor.close

    def solve(self, right: Any) -> Any:
        return self._factor.solve(cupy.ascontiguousarray(right.T[:, self._order]).T)
