"""A chip's nets as one SPICE library, with a subcircuit for each net."""

import json
from collections.abc import Iterator

import numpy as np

from ekmor_gpu._export.realization import realization
from ekmor_gpu._export.spice import NOISE_COMMENT, pin_names, spice_name, subcircuit_lines
from ekmor_gpu._nets.collection import NetModels
from ekmor_gpu._readers.spice.netlist import driven_pins_comment
from ekmor_gpu._types import Array


def library_lines(nets: NetModels, reference_pin: bool) -> Iterator[str]:
    yield f"* {len(nets)} nets by ekmor-gpu, each within {nets.tol:g} for {nets.band[0]:g} to {nets.band[1]:g} Hz"
    yield NOISE_COMMENT
    models, catalogue = nets._on_host, nets._catalogue
    offsets = models.pin_offsets.tolist()
    for net, (name, subcircuit) in enumerate(zip(nets, pin_names(list(nets)), strict=True)):
        if subcircuit != name:
            yield f"* {subcircuit} is the net {json.dumps(name[:500])}"
        if model := catalogue.general.get(net):
            forms = [realization(block, model.report) for block in model._blocks]
            yield from subcircuit_lines(model, forms, subcircuit, False, reference_pin)
            continue
        names = catalogue.pins(offsets[net], offsets[net + 1])
        pins = pin_names(names + ["ref"] * reference_pin)
        yield driven_pins_comment([True] * len(names))
        yield from (f"* pin {pin} is the port {json.dumps(own[:500])}" for pin, own in zip(pins, names) if pin != own)  # noqa: B905
        yield f".subckt {spice_name(subcircuit)} {' '.join(pins[:8])}"
        yield from (f"+ {' '.join(pins[first : first + 8])}" for first in range(8, len(pins), 8))
        carriers: dict[int, str] = {}
        for at, port in enumerate(models.pin_ports[offsets[net] : offsets[net + 1]].tolist()):
            if carriers.setdefault(port, pins[at]) != pins[at]:
                yield f"Vj{at} {pins[at]} {carriers[port]} 0"
        yield from _rc_lines(list(carriers.values()), pins[-1] if reference_pin else "0", *models.terms(net))
        yield ".ends"


def _rc_lines(ports: list[str], ground: str, G: Array, C: Array, taus: Array, couplings: Array) -> Iterator[str]:
    """A net is resistors and capacitors alone. Some capacitors are negative, and the whole is passive."""
    # A mode's node is named by a number, which no pin can be. It gets the conductance of the ports.
    nodes, siemens = [*ports, *(f"1.{at}" for at in range(len(taus)))], float(G.diagonal().max()) or 1.0
    leaks = np.where(G.sum(axis=1) > len(G) * np.finfo(float).eps * G.diagonal(), G.sum(axis=1), 0.0)
    couplings = couplings * np.sqrt(siemens)
    to_ground = np.r_[C.sum(axis=1) + couplings.sum(axis=0), siemens * taus + couplings.sum(axis=1)]
    for at, (leak, farads) in enumerate(
        zip([*leaks.tolist(), *[siemens] * len(taus)], to_ground.tolist(), strict=True)
    ):
        if leak:
            yield f"R{at} {nodes[at]} {ground} {1 / leak!r}"
        if farads:
            yield f"C{at} {nodes[at]} {ground} {farads!r}"
    for a, row in enumerate(G.tolist()):
        yield from (f"R{a}_{b} {nodes[a]} {nodes[b]} {-1 / value!r}" for b, value in enumerate(row[:a]) if value)
    for a, row in enumerate([*C.tolist(), *couplings.tolist()]):
        yield from (f"C{a}_{b} {nodes[a]} {nodes[b]} {-value!r}" for b, value in enumerate(row[:a]) if value)
