"""From the stacked projections of an Arnoldi process to a regular block for each group."""

from functools import cached_property

import numpy as np

from ekmor_gpu._backends.protocol import Result
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import namespace, solve, to_host
from ekmor_gpu._model.block import Block
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.kernel import common_kernel, without_kernel
from ekmor_gpu._reduction.subspaces.projection import Projection
from ekmor_gpu._reduction.subspaces.solved_outputs import SolvedOutputs
from ekmor_gpu._types import Array

_CACHED = ("_stacked", "_galerkin", "_oblique", "_read_values")


class Extraction:
    """With `keep_passive`, a singular projection loses its kernel. Otherwise an oblique one replaces it.

    The one block of a joint basis stays with the back end. The many small ones of per-port mode come to the host,
    all at once.
    """

    def __init__(self, arnoldi: Arnoldi, outputs: Array | None = None, keep_passive: bool = False) -> None:
        self._arnoldi, self._keep_passive, reading = arnoldi, keep_passive, arnoldi.schedule.reading
        self._outputs = np.arange(arnoldi.pencil.outputs) if outputs is None else outputs
        self._readings = None if reading is None else SolvedOutputs(arnoldi, reading)
        self.refresh()

    def refresh(self) -> None:
        """After the basis has grown."""
        for name in _CACHED:
            vars(self).pop(name, None)

    @cached_property
    def _stacked(self) -> Projection:
        return self._seen(self._arnoldi.projector.projection())

    def _seen(self, whole: Projection) -> Projection:
        is_all = np.array_equal(self._outputs, np.arange(whole.D.shape[1]))
        outputs = slice(None) if is_all else namespace(whole.D).asarray(self._outputs)
        return Projection(whole.E, whole.A, whole.B, whole.L[:, outputs], whole.D[:, outputs], to_host(whole.live))

    def _checked(self, whole: Projection) -> Projection:
        matrices = [whole.E, whole.A, whole.B, whole.L, whole.D]
        if not self._arnoldi.joint or self._readings:
            matrices = list(map(to_host, matrices))
        if not np.isfinite(to_host(sum(matrix.sum() for matrix in matrices))):
            raise EkmorError(
                "the projection overflowed, or its basis broke down. Scale the system's values nearer to one."
            )
        E, A, B, L, D = matrices
        return Projection(E, A, B, L, D, whole.live)

    @cached_property
    def _galerkin(self) -> Projection:
        return self._checked(self._stacked)

    @cached_property
    def _oblique(self) -> Projection:
        """The projection of K E and K B, where K = (point E - A)^-1. It is never singular, but not a congruence."""
        arnoldi, whole = self._arnoldi, self._arnoldi.projector.projection()
        pencil, point, width = arnoldi.pencil, arnoldi.schedule.lowest, len(arnoldi.inputs)
        images = pencil.backend.stack(pencil.states, width, arnoldi.joint, arnoldi.steps)
        for step in range(arnoldi.steps):
            images.append(pencil.advance(point, arnoldi.basis.panel(step)))
        started = pencil.backend.stack(pencil.states, width, arnoldi.joint, 1)
        started.append(pencil.start(point, arnoldi.inputs, arnoldi.projector.forcing))
        E, B = (arnoldi.basis.project([None], right)[0] for right in (images, started))
        A = point * E - pencil.backend.xp.eye(E.shape[1])
        return self._checked(self._seen(Projection(E, A, B, whole.L, whole.D, whole.live)))

    @cached_property
    def _read_values(self) -> Array:
        assert self._readings
        return self._readings.values()[:, self._outputs]

    def order(self, group: int, steps: int) -> int:
        return int(self._stacked.live[group, : steps * self._arnoldi.group_width].sum())

    def responses(self, steps: int, hz: Array) -> Result | None:
        """Of all groups in one batch, each at its own column of `hz`: (hz.size, outputs, inputs of a group).

        None where that takes the blocks themselves.
        """
        whole, order = self._stacked, steps * self._arnoldi.group_width
        if self._readings or not order:
            return None
        xp = namespace(whole.E)
        # A deflated state gets an equation of its own.
        static = whole.A[:, :order, :order] - xp.asarray(~whole.live[:, :order, None]) * xp.eye(order)
        pencils = xp.asarray(2j * np.pi * hz[:, :, None, None]) * whole.E[:, :order, :order] - static
        drives = xp.broadcast_to(whole.B[:, :order], (*hz.shape, order, whole.B.shape[2]))
        try:
            states = xp.ascontiguousarray(solve(pencils, drives))
        except np.linalg.LinAlgError:
            return None
        values = (whole.L[:, :, :order] @ states.view(float)).view(complex) + whole.D
        return values.reshape(hz.size, *whole.D.shape[1:])

    def block(self, group: int, steps: int | None = None) -> tuple[Block, bool]:
        """From the first steps of one group, and whether it is a congruence."""
        block = self._taken(self._galerkin, group, steps)
        kernel = common_kernel(block)
        if self._readings:
            direct, M = np.split(self._read_values[group], [self._arnoldi.group_width], axis=1)
            states = np.flatnonzero(self._galerkin.live[group])[: block.order]
            block = self._readings.read(block, direct, M[:, states])
        if not kernel.shape[1]:
            return block, True
        if self._keep_passive or self._readings:
            return without_kernel(block, kernel), True
        return self._taken(self._oblique, group, steps), False

    def _taken(self, whole: Projection, group: int, steps: int | None) -> Block:
        arnoldi = self._arnoldi
        live = whole.live[group, : None if steps is None else steps * arnoldi.group_width]
        states = slice(len(live)) if live.all() else namespace(whole.E).asarray(np.flatnonzero(live))
        E, A = whole.E[group, states][:, states], whole.A[group, states][:, states]
        inputs = arnoldi.inputs if arnoldi.joint else arnoldi.inputs[group : group + 1]
        B, L, D = whole.B[group, states], whole.L[group][:, states], whole.D[group]
        return Block(E.copy(), A.copy(), B.copy(), L.copy(), D.copy(), inputs, self._outputs)
