"""The matrices s E - A of one system, for any real or complex s."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.lu import host_factor
from ekmor_gpu._linalg.sparse import canonical, dense
from ekmor_gpu._types import Array, Sparse

_COLUMNS_AT_ONCE = 32

Transfer = Callable[[complex], Any]


@runtime_checkable
class BatchedTransfer(Protocol):
    """A transfer function that is quicker at many points together."""

    def at_many(self, s: Array) -> tuple[Any, Array]:
        """The responses, and which of them passed the residual check at once. The others need a call each."""


class Shifts:
    """With SciPy's solvers. Subclasses bring faster ones, which analyse the pattern once for all s.

    The matrices are in a fill-reducing order. Whatever factors may raise SingularMatrix.
    """

    def __init__(self, E: Sparse, A: Sparse) -> None:
        # One complex matrix holds both on their joint pattern.
        joint = A + 1j * E
        self.joint: Sparse = joint if isinstance(joint, np.ndarray) else canonical(joint)

    def at(self, s: complex) -> Sparse:
        """On the joint pattern, so some entries may be stored zeros."""
        joint = self.joint
        if isinstance(joint, np.ndarray):
            return s * joint.imag - joint.real
        matrix = sp.csr_array((s * joint.data.imag - joint.data.real, joint.indices, joint.indptr), shape=joint.shape)
        matrix.has_canonical_format = True
        return matrix

    def factor(self, s: complex) -> Any:
        return host_factor(self.at(s))

    def vector_solver(self, s: complex) -> Callable[[Array], Array]:
        """For many solves of one vector each, on the host."""
        factor = self.factor(s)
        return lambda right: factor.solve(right[:, None].astype(type(s)))[:, 0]

    def require_regular(self, s: complex) -> None:
        self.factor(s)

    def states(self, s: complex, B: Sparse) -> Any:
        """(s E - A)^-1 B, as a complex array."""
        return self.factor(complex(s)).solve(dense(B).astype(complex))

    def transfer_function(self, B: Sparse, L: Sparse) -> Callable[[complex], Any]:
        """s -> L (s E - A)^-1 B. It keeps no factor, and no more than a few columns of states."""
        columns = B if isinstance(B, np.ndarray) else B.tocsc()
        panels = [columns[:, first : first + _COLUMNS_AT_ONCE] for first in range(0, B.shape[1], _COLUMNS_AT_ONCE)]

        def transfer(s: complex) -> Any:
            factor = self.factor(s)
            return np.hstack([L @ factor.solve(dense(panel).astype(type(s))) for panel in panels])

        return transfer
