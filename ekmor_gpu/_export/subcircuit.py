"""A model as a subcircuit of R, C, L, V and linear controlled sources.

Each mode is a node with about 1 ohm to ground and a capacitor for its pole, so that gmin is far
below every conductance, and its voltage is on the scale of the pins'. A block that is not written in modes has a node
for each state, with capacitors for E and controlled sources for A.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ekmor_gpu._export.elements import (
    Element,
    Subcircuit,
    joined_pins,
    pin_names,
    renamed_pins,
    spice_name,
    two_terminals,
)
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modal import ModalForm
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._readers.spice.netlist import driven_pins_comment
from ekmor_gpu._types import Array

NOISE_COMMENT = "The resistors are not the circuit's, so a noise analysis does not give the circuit's thermal noise."
_PIVOT_COMMENT = (
    "ngspice keeps its first pivots for a whole AC sweep. Over more than 8 decades, set .options pivrel=0.9"
)
# Over a wider sweep than this, pivots that suit its first frequency can lose all digits at its last.
_ONE_PIVOT_ORDER = 1e8


def subcircuit_of(
    model: ReducedModel,
    forms: Sequence[ModalForm | Block],
    name: str,
    keep_dc: bool,
    reference_pin: bool,
    for_ngspice: bool = True,
) -> Subcircuit:
    """`forms` are the equations of the model's blocks. A sparse model has none, since it is a network already."""
    inputs, origin, (low, high) = len(model.input_names), model._origin, model.report.band
    drives = model.drives or ("current",) * inputs if inputs == len(model.output_names) else None
    ports = model.input_names if drives else model.input_names + model.output_names
    ports = ports[: len(ports) - len(origin.kept_sources)]
    number = {port: at for at, port in enumerate(ports)}
    names = [pin for pin, _ in origin.pins] or list(ports)
    port_of = [number[port] for _, port in origin.pins] or list(range(len(ports)))
    reference_pin = reference_pin or bool(origin.reference)
    pins, prefix = pin_names(names + [origin.reference or "ref"] * reference_pin), "z"
    while any(pin.lower().startswith(prefix) for pin in pins):
        prefix += "z"
    comments = [f"Reduced model by ekmor-gpu: {model.order} states, for {low:g} to {high:g} Hz"]
    if forms:
        comments += [NOISE_COMMENT] + [_PIVOT_COMMENT] * (for_ngspice and high > _ONE_PIVOT_ORDER * low)
    if drives is None:
        comments.append(f"The first {inputs} pins sense the inputs as voltages, and the others drive the outputs.")
    elif "voltage" in drives:
        comments.append(driven_pins_comment([drives[port] == "voltage" for port in port_of]))
    if reference_pin:
        comments.append(f"The last pin, {pins[-1]}, is the reference of all others.")
    (carriers, shorts), ground = joined_pins(pins, port_of), pins[-1] if reference_pin else "0"
    dc_outputs = model.dc_outputs if keep_dc or origin.kept_sources else None
    # A die's reference bounces on its package, where the rounding of the states' large currents would drive it.
    inner_ground = "0" if origin.reference and forms else ground
    sources = [
        Element(f"Vs{at}", (f"{prefix}u{at}", inner_ground), source)
        for at, source in enumerate(origin.kept_sources, len(ports))
    ]
    if forms:
        inner = _Netlist(model, carriers, drives, prefix, ground, inner_ground).elements(forms, dc_outputs)
    else:
        inner = _network(model, carriers, prefix, ground, dc_outputs)
    return Subcircuit(spice_name(name), pins, comments + renamed_pins(pins, names), chain(shorts, sources, inner))


def _network(model: ReducedModel, pins: list[str], prefix: str, ground: str, dc: Array | None) -> Iterator[Element]:
    """A sparse model's R, L and C, and a controlled source for each node's share of a load.

    The DC voltages of the circuit's sources are a source in series with each pin.
    """
    for number, block in enumerate(model._blocks):
        nodes, is_pin = [f"{prefix}{number}_{at}" for at in range(block.order)], block.inputs < len(pins)
        for port, node in zip(block.inputs[is_pin].tolist(), block.B[:, is_pin].argmax(axis=0).tolist(), strict=True):
            if dc is None and nodes[node].startswith(prefix):
                nodes[node] = pins[port]
            else:
                yield Element(f"Vp{port}", (pins[port], nodes[node]), 0.0 if dc is None else float(dc[port]))
        for at, load in np.argwhere(block.B * ~is_pin).tolist():
            ends = ground, nodes[at], f"{prefix}u{block.inputs[load]}", ground
            yield Element(f"G{number}_{at}_{load}", ends, float(block.B[at, load]))
        is_node = block.A.diagonal() != 0
        for at in np.flatnonzero(~is_node).tolist():
            sides = (next((nodes[end] for end in np.flatnonzero(block.A[at] == sign)), ground) for sign in (1, -1))
            yield Element(f"L{number}_{at}", tuple(sides), float(block.E[at, at]))
        among, own = np.ix_(is_node, is_node), [nodes[at] for at in np.flatnonzero(is_node)]
        yield from two_terminals(f"R{number}_", -block.A[among], own, ground)
        yield from two_terminals(f"C{number}_", block.E[among], own, ground)


class _Netlist:
    def __init__(
        self,
        model: ReducedModel,
        pins: list[str],
        drives: Sequence[str] | None,
        prefix: str,
        reference: str,
        ground: str,
    ) -> None:
        """The pins' voltages are against `reference`, and those of the inner nodes against `ground`."""
        self._reference, self._ground = reference, ground
        self._model, self._pins, self._drives, self._prefix, self._count = model, pins, drives, prefix, 0
        self._by_current = np.array([drive == "current" for drive in drives or ["voltage"] * len(model.input_names)])
        # An input that the subcircuit drives itself has no pin.
        self._first_source = len(self._by_current) - len(model._origin.kept_sources)
        self._u = [
            f"{prefix}u{at}" if sensed or at >= self._first_source else pins[at]
            for at, sensed in enumerate(self._by_current)
        ]
        self._y = [f"{prefix}y{at}" for at in range(len(model.output_names))]

    def elements(self, forms: Sequence[ModalForm | Block], dc_outputs: Array | None) -> Iterator[Element]:
        yield from self._terminals()
        first = 0
        for block, form in zip(self._model._blocks, forms, strict=True):
            u, y = [self._u[at] for at in block.inputs], [self._y[at] for at in block.outputs]
            order = form.order if isinstance(form, Block) else len(form.F)
            x = [f"{self._prefix}x{first + at}" for at in range(order)]
            if isinstance(form, Block):
                yield from self._descriptor(form, x, u, y)
            else:
                yield from self._states(form, x, u, y, bool(self._by_current[block.inputs].all()))
                yield from self._slopes(form.slope, block.inputs, y)
            yield from self._gains(y, u, form.D)
            first += len(x)
        if dc_outputs is not None:
            yield Element("Vdc", (f"{self._prefix}dc", self._ground), 1)
            yield from self._gains(self._y, [f"{self._prefix}dc"], dc_outputs[:, None])

    def _terminals(self) -> Iterator[Element]:
        """Output k is the voltage of its y node, which sums currents in 1 ohm."""
        ground = self._ground
        yield from (Element(f"Ry{at}", (y, ground), 1) for at, y in enumerate(self._y))
        seen = self._y[: len(self._y) - len(self._model._origin.kept_sources)]
        for at, (y, pin) in enumerate(zip(seen, self._pins[-len(seen) :], strict=True)):
            if self._drives is None:
                yield Element(f"Ep{at}", (pin, ground, y, ground), 1)
            elif self._by_current[at]:
                yield Element(f"Vp{at}", (pin, f"{self._prefix}p{at}"), 0)
                yield Element(f"Ep{at}", (f"{self._prefix}p{at}", self._reference, y, ground), 1)
                yield Element(f"Hu{at}", (self._u[at], ground), 1, f"Vp{at}")
                yield Element(f"Ru{at}", (self._u[at], ground), 1)
            else:
                yield Element(f"Gp{at}", (pin, ground, y, ground), 1)

    def _gains(self, targets: list[str], controls: list[str], gains: Array) -> Iterator[Element]:
        """Row by row, since a grid of thousands of ports has millions."""
        for target, row in zip(targets, gains, strict=True):
            columns = np.flatnonzero(abs(row) > 1e-100)
            for column, gain in zip(columns.tolist(), row[columns].tolist(), strict=True):
                self._count += 1
                yield Element(f"G{self._count}", (self._ground, target, controls[column], self._ground), gain)

    def _descriptor(self, block: Block, x: list[str], u: list[str], y: list[str]) -> Iterator[Element]:
        """Each row of E x' = A x + B u is the current law of one node. E must be symmetric."""
        yield from two_terminals(f"C{''.join(x[:1])}_", block.E, x, self._ground)
        yield from self._gains(x, x, block.A)
        yield from self._gains(x, u, block.B)
        yield from self._gains(y, x, block.L)

    def _states(self, form: ModalForm, x: list[str], u: list[str], y: list[str], by_current: bool) -> Iterator[Element]:
        if not x:
            return
        F = form.F
        speed = np.maximum(abs(F).max(axis=1), 2 * np.pi * self._model.report.band[0])
        # A state has the volts that it adds to a pin, or else those of the pin that drives it.
        size = abs(form.C).max(axis=0) if by_current else speed / np.maximum(abs(form.G).max(axis=1), 1e-100)
        size = np.clip(size, 1e-30, 1e30)
        if form.poles is None:
            size[:] = size.max() if by_current else size.min()
        for first in np.flatnonzero(F.diagonal(-1)):
            size[first : first + 2] = (max if by_current else min)(size[first : first + 2])
        coupling = (size / speed)[:, None] * F / size
        for node, rate, leak in zip(x, speed.tolist(), coupling.diagonal().tolist(), strict=True):
            yield Element(f"C{node}", (node, self._ground), 1 / rate)
            yield Element(f"R{node}", (node, self._ground), -1 / (leak or -1e-15))
        np.fill_diagonal(coupling, 0)
        yield from self._gains(x, x, coupling)
        yield from self._gains(x, u, (size / speed)[:, None] * form.G)
        yield from self._gains(y, x, form.C / size)

    def _slopes(self, slope: Array, inputs: Array, y: list[str]) -> Iterator[Element]:
        """An input's derivative is the voltage of an inductor that carries it as a current."""
        for at, gains in zip(inputs, slope.T, strict=True):
            if gains.any():
                node, henries = f"{self._prefix}d{at}", float(abs(gains).max())
                yield Element(f"Ld{at}", (node, self._ground), henries)
                yield from self._gains([node], [self._u[at]], np.ones((1, 1)))
                yield from self._gains(y, [node], gains[:, None] / henries)
