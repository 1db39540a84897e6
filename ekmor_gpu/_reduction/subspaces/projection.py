"""V^T E V, V^T A V, V^T B and L V, kept up to date as the basis V grows."""

from dataclasses import dataclass

from ekmor_gpu._backends.protocol import Matrix, Panel, Result, Stack
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._types import Array


@dataclass(frozen=True)
class Projection:
    """The reduced matrices of each group, stacked along the first axis. Deflated states are zeros."""

    E: Result
    A: Result
    B: Result
    L: Result
    D: Result
    live: Result


class Projector:
    def __init__(self, pencil: Pencil, basis: Stack, inputs: Array, joint: bool, capacity: int) -> None:
        self._pencil, self._basis = pencil, basis
        backend, width = pencil.backend, len(inputs)
        self._group_width = width if joint else 1
        self._forces = backend.stack(pencil.states, width, joint, capacity if pencil.eliminates else 0)
        self._outputs = backend.stack(pencil.outputs, width, joint, capacity + 1)
        self._inputs = backend.stack(pencil.states, width, joint, 1)
        self.forcing, direct = pencil.terminals(inputs)
        self._inputs.append(self.forcing)
        self._outputs.append(direct)
        self._steps = self._projected = 0
        self._E = self._A = backend.xp.zeros((1 if joint else width, 0, 0))
        self._B = backend.xp.zeros((len(self._E), 0, self._group_width))

    def observe(self, v: Panel) -> Panel | None:
        """Takes note of the basis's new panel, and gives A v where that had to be found on the way."""
        outputs, forces = self._pencil.image(v)
        self._outputs.append(outputs)
        if forces is not None:
            self._forces.append(forces)
        self._steps += 1
        return forces

    def projection(self) -> Projection:
        """Only what is new since the last call is computed."""
        if self._projected < self._steps:
            self._update()
        outputs = self._outputs.vectors()
        L, D = outputs[:, :, self._group_width :], outputs[:, :, : self._group_width]
        live = self._basis.live() if self._steps else self._pencil.backend.xp.zeros((len(D), 0), bool)
        return Projection(self._E, self._A, self._B, L, D, live)

    def _update(self) -> None:
        pencil, basis, first = self._pencil, self._basis, self._projected
        blocks, (symmetric_E, symmetric_A) = pencil.blocks, pencil.layout.matrices.symmetric
        if pencil.eliminates:
            (E,) = basis.project([blocks.E11], basis, first, symmetric_E)
            (A,) = basis.project([None], self._forces, first, symmetric_A)
        else:
            E, A = basis.project([blocks.E11, blocks.A11], basis, first, symmetric_E and symmetric_A)
        if first:
            E = self._bordered(self._E, E, E if symmetric_E else self._rows(basis, blocks.E11_transposed))
            if symmetric_A:
                A = self._bordered(self._A, A, A)
            elif pencil.eliminates:
                A = self._bordered(self._A, A, self._rows(self._forces, None))
            else:
                A = self._bordered(self._A, A, self._rows(basis, blocks.A11_transposed))
        self._E = (E + E.transpose(0, 2, 1)) / 2 if symmetric_E else E
        self._A = (A + A.transpose(0, 2, 1)) / 2 if symmetric_A else A
        B = self._inputs.project([None], basis, first)[0].transpose(0, 2, 1)
        self._B = pencil.backend.xp.concatenate([self._B, B], axis=1)
        self._projected = self._steps

    def _rows(self, left: Stack, transposed: Matrix | None) -> Result:
        """The new rows of a reduced matrix, as columns."""
        return left.project([transposed], self._basis, self._projected)[0]

    def _bordered(self, old: Result, columns: Result, rows: Result) -> Result:
        concatenate = self._pencil.backend.xp.concatenate
        left = concatenate([old, rows[:, : old.shape[1]].transpose(0, 2, 1)], axis=1)
        return concatenate([left, columns], axis=2)
