"""From the driver's stacked projections to regular blocks on the host."""

from dataclasses import replace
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

    def responses(self, steps: int, hz: Array) -> Array | None:
        """Of all groups at once, each at a frequency of its own. None where that takes the blocks themselves."""
        whole, order = self._galerkin, steps * self._arnoldi.group_width
        if self._arnoldi.schedule.reading is not None:
            return None
        pencils = 2j * np.pi * hz[:, None, None] * whole.E[:, :order, :order] - whole.A[:, :order, :order]
        groups, dead = np.nonzero(~whole.live[:, :order])
        pencils[groups, dead, dead] = 1
        try:
            states = np.linalg.solve(pencils, whole.B[:, :order])
        except np.linalg.LinAlgError:
            return None
        return (whole.L[:, :, :order] @ states.view(float)).view(complex) + whole.D

    def block(self, group: int, steps: int | None = None) -> tuple[Block, bool]:
        """From the first steps of one group, and whether it is a congruence."""
        block = self._taken(self._galerkin, group, steps)
        kernel, is_read = common_kernel(block), self._arnoldi.schedule.reading is not None
        block = self._read(block, group) if is_read else block
        if not kernel.shape[1]:
            return block, True
        if self._keep_passive or is_read:
            return without_kernel(block, kernel), True
        return self.oblique_block(group, steps), False

    @cached_property
    def _readings(self) -> Array:
        return self._arnoldi.pencil.backend.fetch(self._arnoldi.readings())[:, self._outputs]

    def _read(self, block: Block, group: int) -> Block:
        """y = L K B u - (s - point) M z, where M = L K E V = c E_r, and so s M z = c (A_r z + B_r u)."""
        width, point = self._arnoldi.group_width, self._arnoldi.schedule.reading
        direct, M = np.split(self._readings[group], [width], axis=1)
        M = M[:, np.flatnonzero(self._galerkin.live[group])[: block.order]]
        c = np.linalg.lstsq(block.E, M.T, rcond=1e-15)[0].T
        # An input's own port is held by its equation, and is the more accurate for it.
        own = (abs(block.L[:, None] - block.B.T).max(axis=2, initial=0) <= 1e-9 * abs(block.B).max(initial=0)).any(
            axis=1
        )
        L, D = point * M - c @ block.A, block.D + direct - c @ block.B
        L[own], D[own] = block.L[own], block.D[own]
        return replace(block, L=L, D=D)

    def oblique_block(self, group: int, steps: int | None = None) -> Block:
        return self._taken(self._oblique, group, steps)

    def _taken(self, whole: Projection, group: int, steps: int | None) -> Block:
        arnoldi = self._arnoldi
        live = whole.live[group, : None if steps is None else steps * arnoldi.group_width]
        states = slice(len(live)) if live.all() else np.flatnonzero(live)
        E, A = whole.E[group, states][:, states], whole.A[group, states][:, states]
        inputs = arnoldi.inputs if arnoldi.joint else arnoldi.inputs[group : group + 1]
        B, L, D = whole.B[group, states], whole.L[group][:, states], whole.D[group]
        return Block(E.copy(), A.copy(), B.copy(), L.copy(), D.copy(), inputs, self._outputs)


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
