"""A circuit's own sources as a few inputs: those that differ only in size are one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.waveforms import MOST_VALUES, Shape
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.sparse import assemble
from ekmor_gpu._types import Array, Sparse

CONSTANT = Shape("pwl", (0.0, 1.0))


@dataclass(frozen=True)
class KeptSource:
    """An input of a model that its subcircuit drives itself, with `offset` plus `size` times a shape."""

    shape: Shape
    size: float
    offset: float = 0.0

    def saved(self) -> dict[str, Any]:
        return {"size": self.size, "offset": self.offset, **vars(self.shape)}

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "KeptSource":
        if saved["kind"] not in MOST_VALUES:
            raise ValueError("no such waveform")
        repeat = None if saved["repeat"] is None else float(saved["repeat"])
        values = tuple(map(float, saved["values"]))
        shape = Shape(saved["kind"], values, float(saved["delay"]), repeat, bool(saved["keeps_zeros"]))
        return cls(shape, float(saved["size"]), float(saved["offset"]))


def load_groups(circuit: Circuit) -> tuple[Array, list[Shape], Sparse]:
    """The current sources, the shapes of their waveforms, and each source's amperes of each shape."""
    loads = np.flatnonzero(of_kind(circuit.elements, "i"))
    shapes, entries = {CONSTANT: 0}, []
    for row, (amperes, index) in enumerate(circuit.elements[loads][["value", "c"]].tolist()):
        if index < 0:
            entries.append((row, 0, amperes))
            continue
        waveform = circuit.waveforms[index]
        require_known(waveform.shape, circuit, loads[row])
        entries += [(row, 0, waveform.offset), (row, shapes.setdefault(waveform.shape, len(shapes)), waveform.scale)]
    rows, columns, amperes = np.array(entries).reshape(-1, 3).T
    sizes = assemble(rows.astype(int), columns.astype(int), amperes, (len(loads), len(shapes)))
    return loads, list(shapes), sizes


def require_known(shape: Shape, circuit: Circuit, index: int) -> None:
    if shape.kind.endswith("file"):
        raise EkmorError(f"{circuit.where(index)}: the file of this source was not found. Paths start at the netlist.")
    if shape.kind not in MOST_VALUES:
        raise EkmorError(f"{circuit.where(index)}: a {shape.kind.upper()} source cannot be simulated. Write it as PWL.")
