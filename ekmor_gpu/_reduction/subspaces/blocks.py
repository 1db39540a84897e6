"""A system's matrices on a back end, cut into its states (1) and its eliminated algebraic unknowns (2)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.protocol import Backend, Matrix
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._system.layout import Layout
from ekmor_gpu._types import Array, Sparse


def _uploaded(build: Callable[["Blocks"], Sparse]) -> Any:
    """A matrix that is built and given to the back end at its first use."""

    def get(blocks: "Blocks") -> Matrix:
        return blocks.uploads.get(build, lambda: blocks.backend.matrix(build(blocks)))

    return property(get)


class Blocks:
    """Without algebraic unknowns, `one` is None and stands for all."""

    def __init__(self, layout: Layout, backend: Backend, one: Array | None, two: Array) -> None:
        self.layout, self.host, self.backend, self.uploads = layout, layout.matrices, backend, Once()
        self.one, self.two = one, two

    def state_rows(self, matrix: Sparse) -> Sparse:
        return matrix if self.one is None else matrix[self.one]

    def state_columns(self, matrix: Sparse) -> Sparse:
        return matrix if self.one is None else matrix[:, self.one]

    def among_states(self, matrix: Sparse) -> Sparse:
        return self.state_columns(self.state_rows(matrix))

    def diagonal(self, values: Array) -> Sparse:
        return np.diag(values) if self.host.is_dense else sp.diags_array(values, format="csr")

    def identity(self) -> Sparse:
        return self.diagonal(np.ones(self.host.size))

    def inverse_storage(self) -> Sparse:
        """Of a diagonal E11."""
        return self.diagonal(1 / self.state_rows(self.host.E.diagonal()))

    E11 = _uploaded(lambda self: self.among_states(self.host.E))
    A11 = _uploaded(lambda self: self.among_states(self.host.A))
    A12 = _uploaded(lambda self: self.state_rows(self.host.A)[:, self.two])
    A21 = _uploaded(lambda self: self.state_columns(self.host.A[self.two]))
    L1 = _uploaded(lambda self: self.state_columns(self.host.L))
    L2 = _uploaded(lambda self: self.host.L[:, self.two])
    L = _uploaded(lambda self: self.host.L)
    E11_transposed = _uploaded(lambda self: self.among_states(self.host.E).T)
    A11_transposed = _uploaded(lambda self: self.among_states(self.host.A).T)
    E11_inverse = _uploaded(lambda self: self.inverse_storage())
    E11_inverse_A11 = _uploaded(lambda self: self.inverse_storage() @ self.among_states(self.host.A))
    E_of_states = _uploaded(lambda self: self.state_columns(self.host.E))
    to_states = _uploaded(lambda self: self.state_rows(self.identity()))
    from_states = _uploaded(lambda self: self.state_columns(self.identity()))
    from_algebraic = _uploaded(lambda self: self.identity()[:, self.two])
    embedding = _uploaded(lambda self: self.layout.embedding)
