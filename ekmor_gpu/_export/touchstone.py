"""A model's network parameters as a Touchstone file."""

import json
from collections.abc import Iterator

import numpy as np

from ekmor_gpu._export.network import NetworkParameters
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._types import Array


def touchstone_lines(network: NetworkParameters, hz: Array, version_2: bool) -> Iterator[str]:
    model, parameter, z0 = network.model, network.parameter, network.z0
    ports = len(model.input_names)
    if isinstance(model, ReducedModel):
        yield f"! Reduced model by ekmor-gpu: {model.order} states"
    else:
        yield f"! Exact response by ekmor-gpu: {model.order} unknowns"
    for number, name in enumerate(model.input_names, 1):
        yield f"! Port[{number}] = {json.dumps(name[:500])[1:-1]}"
    if version_2:
        yield "[Version] 2.0"
    # Version 1 divides Y and Z by the reference, which not every reader undoes. One ohm leaves no doubt.
    yield f"# Hz {parameter.upper()} RI R {z0 if parameter == 's' else 1:.17g}"
    if version_2:
        yield f"[Number of Ports] {ports}"
        yield from ["[Two-Port Data Order] 21_12"] * (ports == 2)
        yield f"[Number of Frequencies] {len(hz)}"
        yield "[Network Data]"
    for some in np.array_split(hz, min(len(hz) * ports**2 // 2**21 + 1, len(hz))):
        matrices = network.at(some)
        for frequency, matrix in zip(some.tolist(), matrices, strict=True):
            lead = repr(frequency)
            for row in np.ascontiguousarray(matrix.T.reshape(1, 4) if ports == 2 else matrix).view(float).tolist():
                for first in range(0, len(row), 8):
                    yield f"{lead} {' '.join(map(repr, row[first : first + 8]))}"
                    lead = ""
    if version_2:
        yield "[End]"
