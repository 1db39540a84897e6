"""From the driver's stacked projections to regular blocks on the host."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgecon, dgetrf

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._model.block import Block
from ekmor_gpu._reduction.arnoldi import Arnoldi, Projection
from ekmor_gpu._types import Array

_SINGULAR = 2e-14


class Extraction:
    """With `keep_passive`, a singular projection loses its kernel. Otherwise an oblique one replaces it."""

    def __init__(self, arnoldi: Arnoldi, outputs: Array | None = None, keep_passive: bool = False) -> None:
        self._arnoldi, self._keep_passive = arnoldi, keep_passive
        self._outputs = np.arange(arnoldi.pencil.outputs) if outputs is None else outputs
        self._galerkin = self._fetched(arnoldi.projection())

    def _fetched(self, projection: Projection) -> Projection:
        E, A, B, L, D, live = map(self._arnoldi.pencil.backend.fetch, vars(projection).values())
        if not all(np.isfinite(matrix).all() for matrix in (E, A, B, L, D)):
            raise EkmorError("the projection overflowed. Scale the system's values nearer to one.")
        return Projection(E, A, B, L[:, self._outputs], D[:, self._outputs], live)

    @cached_property
    def _oblique(self) -> Projection:
        return self._fetched(self._arnoldi.oblique_projection())

    def order(self, group: int, steps: int) -> int:
        return int(self._galerkin.live[group, : steps * self._arnoldi.group_width].sum())

    def block(self, group: int, steps: int | None = None) -> tuple[Block, bool]:
        """From the first steps of one group, and whether it is a congruence."""
        block = self._taken(self._galerkin, group, steps)
        kernel = common_kernel(block)
        if not kernel.shape[1]:
            return block, True
        if self._keep_passive:
            return without_kernel(block, kernel), True
        return self._taken(self._oblique, group, steps), False

    def _taken(self, whole: Projection, group: int, steps: int | None) -> Block:
        arnoldi = self._arnoldi
        states = np.flatnonzero(whole.live[group, : None if steps is None else steps * arnoldi.group_width])
        E, A = whole.E[group][states[:, None], states], whole.A[group][states[:, None], states]
        inputs = arnoldi.inputs if arnoldi.joint else arnoldi.inputs[group : group + 1]
        B, L, D = whole.B[group][states], whole.L[group][:, states], whole.D[group].copy()
        return Block(E, A, B, L, D, inputs, self._outputs)


def common_kernel(block: Block) -> Array:
    """Columns on which both E and A vanish: a projection can keep an unknown and lose its equation."""
    none = np.zeros((block.order, 0))
    if not block.order:
        return none
    pencil = 1.3 * block.rate * block.E - block.A
    factors, _, failed = dgetrf(pencil)
    if not failed and dgecon(factors, abs(pencil).sum(axis=0).max())[0] > _SINGULAR:
        return none
    _, sizes, directions = np.linalg.svd(np.vstack([block.rate * block.E, block.A]), full_matrices=False)
    return directions[sizes <= _SINGULAR * sizes[0]].T


def without_kernel(block: Block, kernel: Array) -> Block:
    """Drops as many states as the kernel has columns, the latest that will do."""
    kernel, kept = kernel.copy(), np.ones(block.order, bool)
    for at, column in enumerate(kernel.T):
        state = np.flatnonzero(abs(column) >= 0.1 * abs(column).max())[-1]
        kept[state] = False
        kernel[:, at + 1 :] -= np.outer(column / column[state], kernel[state, at + 1 :])
    return block.congruence(np.eye(block.order)[:, kept])
