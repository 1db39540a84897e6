"""The five matrices of a system, and the changes of unknowns that keep its response."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ekmor_gpu._linalg.sparse import canonical, dense, edge_components, is_symmetric, row_indices, submatrix
from ekmor_gpu._types import Array, Sparse

# Up to this many unknowns, as in most signal nets, dense arrays are faster than sparse ones.
DENSE_SIZE = 100
# Up to this many unknowns, the system itself can be treated as a dense model.
DENSE_MODEL_SIZE = 1000
# Smaller pieces are not worth factors of their own.
_PART_SIZE = 2000


@dataclass(frozen=True)
class Matrices:
    """All CSR, or all dense."""

    E: Sparse
    A: Sparse
    B: Sparse
    L: Sparse
    D: Sparse

    @property
    def size(self) -> int:
        return self.A.shape[0]

    @property
    def is_dense(self) -> bool:
        return isinstance(self.A, np.ndarray)

    @cached_property
    def entries(self) -> tuple[int, int]:
        """Nonzeros of E and of A."""
        return tuple(np.count_nonzero(M) if self.is_dense else M.nnz for M in (self.E, self.A))  # type: ignore[return-value]

    @cached_property
    def symmetric(self) -> tuple[bool, bool]:
        """Of E and of A, but for the rounding of sums."""
        return is_symmetric(self.E, 1e-15), is_symmetric(self.A, 1e-15)

    def _all(self) -> tuple[Sparse, ...]:
        return self.E, self.A, self.B, self.L, self.D

    def to_dense(self) -> "Matrices":
        return self if self.is_dense else Matrices(*map(dense, self._all()))

    def to_sparse(self) -> "Matrices":
        return Matrices(*map(canonical, self._all()))

    def in_best_form(self) -> "Matrices":
        return self.to_dense() if max(self.size, *self.D.shape) <= DENSE_SIZE else self.to_sparse()

    def transposed(self) -> "Matrices":
        return Matrices(self.E.T, self.A.T, self.L.T, self.B.T, self.D.T).to_sparse()

    def congruence(self, T: Sparse) -> "Matrices":
        """The same system in the unknowns z, where x = T z."""
        changed = Matrices(T.T @ self.E @ T, T.T @ self.A @ T, T.T @ self.B, self.L @ T, self.D)
        return changed if self.is_dense else changed.to_sparse()

    def restricted(self, unknowns: Array) -> "Matrices":
        """Only these unknowns, in this order."""
        E, A = (submatrix(M, unknowns) for M in (self.E, self.A))
        taken = Matrices(E, A, self.B[unknowns], self.L[:, unknowns], self.D)
        return taken if self.is_dense else taken.to_sparse()


@dataclass(frozen=True)
class Part:
    """Unknowns that are coupled to no others, and the inputs that drive them."""

    unknowns: Array
    inputs: Array


def components(matrices: Matrices) -> Array:
    """For each unknown and then each input, the number of its connected piece."""
    A, E, B = matrices.A, matrices.E, matrices.B
    size, inputs = B.shape
    rows, columns = np.concatenate([row_indices(M) for M in (A, E, B)]), np.r_[A.indices, E.indices, size + B.indices]
    return edge_components(size + inputs, rows, columns)


def independent_parts(matrices: Matrices) -> list[Part]:
    """A supply net and a ground net share no element, so a port needs solves on its own net only."""
    size, inputs = matrices.B.shape
    if size < 2 * _PART_SIZE:
        return [Part(np.arange(size), np.arange(inputs))]
    labels = components(matrices)
    driven = np.zeros(labels.max() + 1, bool)
    driven[labels[size:]] = True
    sizes, merged = np.bincount(labels[:size], minlength=len(driven)), np.arange(len(driven))
    small = np.flatnonzero(driven & (sizes < _PART_SIZE))
    # Small pieces are packed into parts of about the least size. An input that drives nothing joins any part.
    packed = np.cumsum(sizes[small])
    merged[small] = np.where(packed > 0, len(driven) + (packed - 1) // _PART_SIZE, labels[0])
    labels = merged[labels]
    return [
        Part(np.flatnonzero(labels[:size] == label), np.flatnonzero(labels[size:] == label))
        for label in np.unique(labels[size:])
    ]
