"""A system cut into independent parts. It is all that a worker needs to be sent."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ekmor_gpu._linalg.sparse import canonical, mirroring_signs
from ekmor_gpu._system.definiteness import Form, form_of
from ekmor_gpu._system.matrices import Matrices, independent_parts
from ekmor_gpu._system.terminals import Terminals, terminals_of
from ekmor_gpu._types import Array


@dataclass(frozen=True)
class Selection:
    """The chosen ports of one part: their numbers within the part, and within the model."""

    part: int
    inputs: Array
    outputs: Array
    model_inputs: Array
    model_outputs: Array


class Partition:
    def __init__(self, matrices: Matrices, forcing: Array | None = None) -> None:
        self.matrices, self.forcing = matrices, forcing
        self.parts = independent_parts(matrices)
        self._outputs = [np.arange(matrices.L.shape[0])]
        if len(self.parts) > 1:
            self._outputs = [self._seen_by(part.unknowns, part.inputs) for part in self.parts]

    @cached_property
    def form(self) -> Form:
        return form_of(self.matrices)

    @cached_property
    def _signs(self) -> Array | None:
        return mirroring_signs(canonical(self.matrices.A + 1j * self.matrices.E))

    def terminals(self, selection: Selection, through_inductors: bool = False) -> Terminals | None:
        """In the whole system's unknowns, so the same on every worker. None unless it is reciprocal."""
        if self._signs is None:
            return None
        part = self.parts[selection.part]
        return terminals_of(self.matrices, self._signs, part.unknowns, part.inputs[selection.inputs], through_inductors)

    def _seen_by(self, unknowns: Array, inputs: Array) -> Array:
        seen = abs(self.matrices.L[:, unknowns]).sum(axis=1) + abs(self.matrices.D[:, inputs]).sum(axis=1)
        return np.flatnonzero(seen) if seen.any() else np.zeros(1, int)

    def matrices_of(self, part: int) -> Matrices:
        """With all unknowns, but only the part's inputs and outputs."""
        whole, inputs, outputs = self.matrices, self.parts[part].inputs, self._outputs[part]
        if len(self.parts) == 1:
            return whole
        return replace(whole, B=whole.B[:, inputs], L=whole.L[outputs], D=whole.D[outputs][:, inputs])

    def selections(self, inputs: Array, outputs: Array) -> list[Selection]:
        """For a model of these inputs and outputs of the system, largest part first."""
        input_at, output_at = np.full(self.matrices.B.shape[1], -1), np.full(self.matrices.L.shape[0], -1)
        input_at[inputs], output_at[outputs] = np.arange(len(inputs)), np.arange(len(outputs))
        selections = []
        for index, (part, seen) in enumerate(zip(self.parts, self._outputs, strict=True)):
            own_inputs, own_outputs = (np.flatnonzero(input_at[part.inputs] >= 0), np.flatnonzero(output_at[seen] >= 0))
            if len(own_inputs):
                model_ports = input_at[part.inputs[own_inputs]], output_at[seen[own_outputs]]
                selections.append(Selection(index, own_inputs, own_outputs, *model_ports))
        return sorted(selections, key=self.size_of, reverse=True)

    def size_of(self, selection: Selection) -> int:
        return len(self.parts[selection.part].unknowns)
