"""A chip's nets as one SPICE library, with a subcircuit for each net."""

import json
from collections.abc import Iterator, Sequence

import numpy as np

from ekmor_gpu._export.elements import Element, Subcircuit, joined_pins, pin_names, renamed_pins, two_terminals
from ekmor_gpu._export.realization import realization
from ekmor_gpu._export.spice import spice_lines
from ekmor_gpu._export.subcircuit import NOISE_COMMENT, subcircuit_of
from ekmor_gpu._nets.catalogue import Catalogue
from ekmor_gpu._nets.flat import FlatModels
from ekmor_gpu._nets.kept import network_elements, whole_nets
from ekmor_gpu._readers.spice.netlist import driven_pins_comment
from ekmor_gpu._types import Array


def library_lines(nets: Sequence[str], models: FlatModels, catalogue: Catalogue, reference_pin: bool) -> Iterator[str]:
    yield f"* {NOISE_COMMENT}"
    offsets, whole = models.pin_offsets.tolist(), set(whole_nets(models))
    for net, (name, subcircuit) in enumerate(zip(nets, pin_names(nets), strict=True)):
        if subcircuit != name:
            yield f"* {subcircuit} is the net {json.dumps(name[:500])}"
        if model := catalogue.general.get(net):
            forms = [realization(block, model.report) for block in model._blocks]
            yield from spice_lines(subcircuit_of(model, forms, subcircuit, False, reference_pin))
            continue
        names = catalogue.pins(offsets[net], offsets[net + 1])
        pins = pin_names(names + ["ref"] * reference_pin)
        ground = pins[-1] if reference_pin else "0"
        carriers, shorts = joined_pins(pins, models.pin_ports[offsets[net] : offsets[net + 1]].tolist())
        comments = [driven_pins_comment([True] * len(names)), *renamed_pins(pins, names)]
        if net in whole:
            elements = network_elements(models.some(net, net + 1), carriers, ground)
        else:
            elements = _rc_elements(carriers, ground, *models.terms(net))
        yield from spice_lines(Subcircuit(subcircuit, pins, comments, shorts + elements))


def _rc_elements(ports: list[str], ground: str, G: Array, C: Array, taus: Array, couplings: Array) -> list[Element]:
    """A net is resistors and capacitors alone. Some capacitors are negative, and the whole is passive."""
    # A mode's node is named by a number, which no pin can be. It gets the conductance of the ports.
    nodes, siemens = [*ports, *(f"1.{at}" for at in range(len(taus)))], float(G.diagonal().max()) or 1.0
    count, none = len(ports), np.zeros(len(ports))
    conductances, capacitances = np.diag(np.r_[none, siemens + 0 * taus]), np.diag(np.r_[none, siemens * taus])
    conductances[:count, :count], capacitances[:count, :count] = G, C
    capacitances[count:, :count] = couplings * np.sqrt(siemens)
    capacitances[:count, count:] = capacitances[count:, :count].T
    return [*two_terminals("R", conductances, nodes, ground), *two_terminals("C", capacitances, nodes, ground)]
