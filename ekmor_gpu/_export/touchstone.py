"""A model's network parameters as a Touchstone file."""

import json
from collections.abc import Iterator

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._types import Array


def network_parameters(H: Array, by_voltage: Array, parameter: str, z0: float) -> Array:
    """From the response of ports that are driven by currents, voltages or both."""
    identity, rows = np.broadcast_to(np.eye(len(by_voltage)), H.shape), by_voltage[:, None]
    volts, amperes = np.where(rows, identity, H), np.where(rows, H, identity)
    forms = {"s": (volts - z0 * amperes, volts + z0 * amperes), "z": (volts, amperes), "y": (amperes, volts)}
    above, below = forms[parameter]
    try:
        return np.linalg.solve(below.transpose(0, 2, 1), above.transpose(0, 2, 1)).transpose(0, 2, 1)
    except np.linalg.LinAlgError:
        raise EkmorError(f"this network has no {parameter.upper()} matrix. Export another parameter.") from None


def touchstone_lines(model: ReducedModel, hz: Array, parameter: str, z0: float, version_2: bool) -> Iterator[str]:
    ports = len(model.input_names)
    by_voltage = np.array(model.drives or ("current",) * ports) == "voltage"
    yield f"! Reduced model by ekmor-gpu: {model.order} states"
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
        matrices = network_parameters(model.frequency_response(some), by_voltage, parameter, z0)
        for frequency, matrix in zip(some.tolist(), matrices, strict=True):
            lead = repr(frequency)
            for row in np.ascontiguousarray(matrix.T.reshape(1, 4) if ports == 2 else matrix).view(float).tolist():
                for first in range(0, len(row), 8):
                    yield f"{lead} {' '.join(map(repr, row[first : first + 8]))}"
                    lead = ""
    if version_2:
        yield "[End]"
