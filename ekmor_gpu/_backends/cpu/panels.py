"""Panels that are zero but for a few rows.

A port's own vector is one. So are its first moments at infinity, which reach one neighbour further with each step.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ekmor_gpu._linalg.native import native
from ekmor_gpu._linalg.sparse import canonical
from ekmor_gpu._types import Array, Sparse

# A row that is gathered by its number costs as much as so many that are read in order.
_GATHER_COST = 32


def is_local(rows: int, size: int) -> bool:
    return rows * _GATHER_COST < size


@dataclass(frozen=True)
class LocalPanel:
    size: int
    rows: Array  # ascending
    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.values.shape[1]

    def __getitem__(self, key: Any) -> Array:
        return np.asarray(self)[key]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        whole = np.zeros(self.shape)
        whole[self.rows] = self.values
        return whole


def gathered(panel: Array | LocalPanel, rows: Array) -> Array:
    """A copy of these rows, which are ascending and include all of a local panel's."""
    if not isinstance(panel, LocalPanel):
        return panel[rows]
    values = np.zeros((len(rows), panel.shape[1]))
    values[rows.searchsorted(panel.rows)] = panel.values
    return values


def rows_of(panels: list[Any]) -> Array:
    """Of the local ones."""
    return np.unique(np.concatenate([panel.rows for panel in panels if isinstance(panel, LocalPanel)]))


class LaneMatrix:
    """A sparse matrix that multiplies whole panels natively, and local ones by its columns."""

    def __init__(self, host: Sparse) -> None:
        self.host = host = canonical(host)
        self.native = native.Sparse(host.indptr, host.indices, host.data, host.shape[1])

    @cached_property
    def _transposed(self) -> Sparse:
        return self.host.T.tocsr()

    def times_local(self, panel: LocalPanel) -> LocalPanel:
        places, rows, values = _entries(self._transposed, panel.rows)
        order = np.argsort(rows, kind="stable")
        reached, firsts = np.unique(rows[order], return_index=True)
        terms = values[order, None] * panel.values[places[order]]
        return LocalPanel(self.host.shape[0], reached, np.add.reduceat(terms, firsts))

    def neighbours(self, rows: Array) -> Array:
        """The rows and columns that share an entry with these."""
        return np.concatenate([_entries(matrix, rows)[1] for matrix in (self.host, self._transposed)])

    def among(self, rows: Array) -> Any:
        """The native matrix of these ascending rows and columns alone."""
        places, columns, values = _entries(self.host, rows)
        column_places = np.minimum(rows.searchsorted(columns), len(rows) - 1).astype(np.int32)
        is_inside = rows[column_places] == columns
        starts = places[is_inside].searchsorted(np.arange(len(rows) + 1)).astype(np.int32)
        return native.Sparse(starts, column_places[is_inside], values[is_inside], len(rows))


def _entries(matrix: Sparse, rows: Array) -> tuple[Array, Array, Array]:
    """For each entry of these rows: the row's place among them, its column and its value.

    SciPy's indexing would spend ten times as long on its checks.
    """
    counts = matrix.indptr[rows + 1] - matrix.indptr[rows]
    places = np.repeat(np.arange(len(rows)), counts)
    stored = np.arange(len(places)) + (matrix.indptr[rows + 1] - counts.cumsum())[places]
    return places, matrix.indices[stored], matrix.data[stored]
