"""Outputs that are read through one more solve.

With K = (point E - A)^-1, x = K B u - (s - point) K E x gives the outputs from E x alone. That matters where an
output is the derivative of a state, as the current of a shorted port is: no equation of a one-sided projection
holds such an unknown, so L V would be unreliable.
"""

from dataclasses import replace

import numpy as np

from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._model.block import Block
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._types import Array


class SolvedOutputs:
    def __init__(self, arnoldi: Arnoldi, point: float) -> None:
        self._arnoldi, self._point, pencil = arnoldi, point, arnoldi.pencil
        self._stack, self._steps = pencil.backend.stack(pencil.outputs, len(arnoldi.inputs), arnoldi.joint, 8), 0
        self._stack.append(pencil.image(pencil.start(point, arnoldi.inputs, arnoldi.projector.forcing))[0])

    def values(self) -> Array:
        """L K B and then L K E V, for each group."""
        pencil, basis = self._arnoldi.pencil, self._arnoldi.basis
        for step in range(self._steps, self._arnoldi.steps):
            self._stack.append(pencil.image(pencil.advance(self._point, basis.panel(step)))[0])
        self._steps = self._arnoldi.steps
        return to_host(self._stack.vectors())

    def read(self, block: Block, direct: Array, M: Array) -> Block:
        """y = L K B u - (s - point) M z, where M = L K E V = c E_r, and so s M z = c (A_r z + B_r u)."""
        c = np.linalg.lstsq(block.E, M.T, rcond=1e-15)[0].T
        L, D = self._point * M - c @ block.A, block.D + direct - c @ block.B
        # An input's own port is held by its equation, and is the more accurate for it.
        distances = abs(block.L[:, None] - block.B.T).max(axis=2, initial=0)
        own = (distances <= 1e-9 * abs(block.B).max(initial=0)).any(axis=1)
        L[own], D[own] = block.L[own], block.D[own]
        return replace(block, L=L, D=D)
