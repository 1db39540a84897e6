"""A system cut into independent parts. It is all that a worker needs to be sent."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ekmor_gpu._linalg.sparse import canonical, mirroring_signs
from ekmor_gpu._system.definiteness import Form, form_of
from ekmor_gpu._system.matrices import Matrices, Part, components, independent_parts
from ekmor_gpu._system.structure import port_currents, row_magnitudes
from ekmor_gpu._system.terminals import Terminals, terminals_of
from ekmor_gpu._types import Array

_PIECE_PORTS = 24


@dataclass(frozen=True)
class Selection:
    """The chosen ports of one part: their numbers within the part, and within the model."""

    part: int
    inputs: Array
    outputs: Array
    model_inputs: Array
    model_outputs: Array

    @property
    def key(self) -> tuple[int, bytes, bytes]:
        return self.part, self.inputs.tobytes(), self.outputs.tobytes()


class Partition:
    """Small nets are packed into parts, which suits sparse factors.

    A dense model of all their ports costs far more than one of every few nets, so such a part also has pieces. They
    are numbered after the parts, and serve as parts do.
    """

    def __init__(self, matrices: Matrices, forcing: Array | None = None, parts: list[Part] | None = None) -> None:
        self.matrices, self.forcing = matrices, forcing
        self.parts = parts or independent_parts(matrices)
        self._seen: dict[int, Array] = {}  # by part

    @cached_property
    def form(self) -> Form:
        return form_of(self.matrices)

    @cached_property
    def _signs(self) -> Array | None:
        return mirroring_signs(canonical(self.matrices.A + 1j * self.matrices.E))

    def part(self, index: int) -> Part:
        return self.parts[index] if index < len(self.parts) else self._pieces[index][1]

    @cached_property
    def _pieces(self) -> dict[int, tuple[int, Part]]:
        """By its own number: the part that a piece is of, and the piece."""
        crowded = [index for index, part in enumerate(self.parts) if len(part.inputs) > 2 * _PIECE_PORTS]
        if not crowded or self.matrices.is_dense or self.matrices.D.nnz:
            return {}
        of_unknowns, of_inputs = np.split(components(self.matrices), [self.matrices.size])
        found = [(index, piece) for index in crowded for piece in _cut(self.parts[index], of_unknowns, of_inputs)]
        return dict(enumerate(found, len(self.parts)))

    def terminals(self, selection: Selection, through_inductors: bool = False) -> Terminals | None:
        """In the whole system's unknowns, so the same on every worker. None unless it is reciprocal."""
        if self._signs is None:
            return None
        part = self.part(selection.part)
        return terminals_of(self.matrices, self._signs, part.unknowns, part.inputs[selection.inputs], through_inductors)

    def _is_all(self, index: int) -> bool:
        return not index and len(self.parts) == 1

    def _outputs(self, index: int) -> Array:
        whole, part = self.matrices, self.part(index)
        if self._is_all(index):
            return np.arange(whole.L.shape[0])
        if index not in self._seen:
            seen = abs(whole.L[:, part.unknowns]).sum(axis=1) + abs(whole.D[:, part.inputs]).sum(axis=1)
            self._seen[index] = np.flatnonzero(seen) if seen.any() else np.zeros(1, int)
        return self._seen[index]

    def matrices_of(self, part: int) -> Matrices:
        """With all unknowns, but only the part's inputs and outputs."""
        whole, inputs, outputs = self.matrices, self.part(part).inputs, self._outputs(part)
        if self._is_all(part):
            return whole
        return replace(whole, B=whole.B[:, inputs], L=whole.L[outputs], D=whole.D[outputs][:, inputs])

    def selections(self, inputs: Array, outputs: Array, in_pieces: bool = False) -> list[Selection]:
        """For a model of these inputs and outputs of the system, largest part first."""
        input_at, output_at = np.full(self.matrices.B.shape[1], -1), np.full(self.matrices.L.shape[0], -1)
        input_at[inputs], output_at[outputs] = np.arange(len(inputs)), np.arange(len(outputs))
        pieces, selections = self._pieces if in_pieces else {}, []
        uncut = set(range(len(self.parts))) - {part for part, _ in pieces.values()}
        for index in sorted({*uncut, *pieces}):
            part, seen = self.part(index), self._outputs(index)
            own_inputs, own_outputs = (np.flatnonzero(input_at[part.inputs] >= 0), np.flatnonzero(output_at[seen] >= 0))
            if len(own_inputs):
                model_ports = input_at[part.inputs[own_inputs]], output_at[seen[own_outputs]]
                selections.append(Selection(index, own_inputs, own_outputs, *model_ports))
        return sorted(selections, key=self.size_of, reverse=True)

    def stores_energy(self, selection: Selection) -> bool:
        return bool(self._storage[self.part(selection.part).unknowns].any())

    @cached_property
    def _storage(self) -> Array:
        return row_magnitudes(self.matrices.E) > 0

    def fewest_states(self, selection: Selection) -> int:
        """Counts a state for each port at either end of the band, and one for the current of each voltage port."""
        currents = self._port_currents[self.part(selection.part).unknowns]
        return 2 * len(selection.inputs) + min(int(currents.sum()), len(selection.inputs))

    @cached_property
    def _port_currents(self) -> Array:
        return port_currents(self.matrices)

    def size_of(self, selection: Selection) -> int:
        return len(self.part(selection.part).unknowns)


def _cut(part: Part, net_of_unknowns: Array, net_of_inputs: Array) -> list[Part]:
    """Whole nets, with about _PIECE_PORTS inputs together. None if that leaves it in one piece, or one empty."""
    nets, ports = np.unique(net_of_inputs[part.inputs], return_counts=True)
    piece_of_net = np.full(max(net_of_unknowns.max(), net_of_inputs.max()) + 1, -1)
    piece_of_net[nets] = (np.cumsum(ports) - ports) // _PIECE_PORTS
    of_unknowns, of_inputs = piece_of_net[net_of_unknowns[part.unknowns]], piece_of_net[net_of_inputs[part.inputs]]
    pieces = [Part(part.unknowns[of_unknowns == at], part.inputs[of_inputs == at]) for at in np.unique(of_inputs)]
    return pieces if len(pieces) > 1 and all(len(piece.unknowns) for piece in pieces) else []
