"""A model as a SPICE subcircuit of R, C, L, V and linear controlled sources.

Each mode is a node with about 1 ohm to ground and a capacitor for its pole, so that gmin is far
below every conductance, and its voltage is on the scale of the pins'. A block that is not written in modes has a node
for each state, with capacitors for E and controlled sources for A.
"""

import json
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ekmor_gpu._export.elements import network_lines, source_lines
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modal import ModalForm
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._readers.spice.netlist import driven_pins_comment
from ekmor_gpu._types import Array

NOISE_COMMENT = "* The resistors are not the circuit's, so a noise analysis does not give the circuit's thermal noise."
_RESERVED = {"0", "gnd", "ground", "params", "param", "time", "temper", "table", "value", "poly", "vol", "cur"}
_RESERVED |= {"ac", "dc", "null", "all", "none", "freq", "hertz", "laplace", "vcvs", "vccs", "ccvs", "cccs"}
# Over a wider sweep than this, pivots that suit its first frequency can lose all digits at its last.
_ONE_PIVOT_ORDER = 1e8
_LONGEST_NAME = 120


def spice_name(text: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_]", "_", text)[:_LONGEST_NAME]
    return name if name.strip("0") and name.lower() not in _RESERVED else f"n_{name}"


def pin_names(names: Sequence[str]) -> list[str]:
    """Names that any simulator takes, and that differ in more than their case."""
    taken, pins = set(), []
    for index, name in enumerate(names):
        pin = spice_name(name)
        while pin.lower() in taken:
            pin = f"{pin[: _LONGEST_NAME - 20]}_{index + 1}" if len(pin) > _LONGEST_NAME - 10 else f"{pin}_{index + 1}"
        taken.add(pin.lower())
        pins.append(pin)
    return pins


def subcircuit_lines(
    model: ReducedModel, forms: Sequence[ModalForm | Block], name: str, keep_dc: bool, reference_pin: bool
) -> Iterator[str]:
    """`forms` are the equations of the model's blocks."""
    inputs, outputs = len(model.input_names), len(model.output_names)
    drives = model.drives or ("current",) * inputs if inputs == outputs else None
    ports = model.input_names if drives else model.input_names + model.output_names
    ports = ports[: len(ports) - len(model._kept_sources)]
    number = {port: at for at, port in enumerate(ports)}
    names = [pin for pin, _ in model._pins] or list(ports)
    port_of = [number[port] for _, port in model._pins] or list(range(len(ports)))
    pins = pin_names(names + ["ref"] * reference_pin)
    # The first pin of each port carries it.
    carriers = dict(reversed(list(zip(port_of, pins, strict=False))))
    prefix = "z"
    while any(pin.lower().startswith(prefix) for pin in pins):
        prefix += "z"
    low, high = model.report.band
    yield f"* Reduced model by ekmor-gpu: {model.order} states, for {low:g} to {high:g} Hz"
    is_network = model.report.method == "sparse"
    if not is_network:
        yield NOISE_COMMENT
    if not is_network and high > _ONE_PIVOT_ORDER * low:
        yield "* ngspice keeps its first pivots for a whole AC sweep. Over more than 8 decades, set .options pivrel=0.9"
    if drives is None:
        yield f"* The first {inputs} pins sense the inputs as voltages, and the others drive the outputs."
    elif "voltage" in drives:
        yield driven_pins_comment([drives[port] == "voltage" for port in port_of])
    if reference_pin:
        yield f"* The last pin, {pins[-1]}, is the reference of all others."
    for pin, port in zip(pins, names, strict=False):
        if pin != port:
            yield f"* pin {pin} is the port {json.dumps(port[:500])}"
    yield f".subckt {spice_name(name)} {' '.join(pins[:8])}"
    yield from (f"+ {' '.join(pins[first : first + 8])}" for first in range(8, len(pins), 8))
    for at, (carrier, pin) in enumerate(zip(map(carriers.get, port_of), pins, strict=False)):
        if pin != carrier:
            yield f"Vj{at} {pin} {carrier} 0"
    own_pins, ground = [carriers[port] for port in range(len(ports))], pins[-1] if reference_pin else "0"
    if is_network:
        yield from network_lines(model, own_pins, prefix, ground, keep_dc)
    else:
        yield from _Netlist(model, own_pins, drives, prefix, ground).lines(forms, keep_dc or bool(model._kept_sources))
    yield f".ends {spice_name(name)}"


class _Netlist:
    def __init__(
        self, model: ReducedModel, pins: list[str], drives: Sequence[str] | None, prefix: str, ground: str
    ) -> None:
        self._ground = ground
        self._model, self._pins, self._drives, self._prefix, self._count = model, pins, drives, prefix, 0
        self._by_current = np.array([drive == "current" for drive in drives or ["voltage"] * len(model.input_names)])
        # An input that the subcircuit drives itself has no pin.
        self._first_source = len(self._by_current) - len(model._kept_sources)
        self._u = [
            f"{prefix}u{at}" if sensed or at >= self._first_source else pins[at]
            for at, sensed in enumerate(self._by_current)
        ]
        self._y = [f"{prefix}y{at}" for at in range(len(model.output_names))]

    def lines(self, forms: Sequence[ModalForm | Block], keep_dc: bool) -> Iterator[str]:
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
        if keep_dc and self._model.dc_outputs is not None:
            yield f"Vdc {self._prefix}dc {self._ground} 1"
            yield from self._gains(self._y, [f"{self._prefix}dc"], self._model.dc_outputs[:, None])

    def _terminals(self) -> Iterator[str]:
        """Output k is the voltage of its y node, which sums currents in 1 ohm."""
        for at, source in enumerate(self._model._kept_sources, self._first_source):
            yield from source_lines(f"s{at}", self._u[at], self._ground, source)
            yield f"Ry{at} {self._y[at]} {self._ground} 1"
        seen = self._y[: len(self._y) - len(self._model._kept_sources)]
        for at, (y, pin) in enumerate(zip(seen, self._pins[-len(seen) :], strict=True)):
            yield f"Ry{at} {y} {self._ground} 1"
            if self._drives is None:
                yield f"Ep{at} {pin} {self._ground} {y} {self._ground} 1"
            elif self._by_current[at]:
                yield f"Vp{at} {pin} {self._prefix}p{at} 0"
                yield f"Ep{at} {self._prefix}p{at} {self._ground} {y} {self._ground} 1"
                yield f"Hu{at} {self._u[at]} {self._ground} Vp{at} 1"
                yield f"Ru{at} {self._u[at]} {self._ground} 1"
            else:
                yield f"Gp{at} {pin} {self._ground} {y} {self._ground} 1"

    def _gains(self, targets: list[str], controls: list[str], gains: Array) -> Iterator[str]:
        rows, columns = np.nonzero(abs(gains) > 1e-100)
        for row, column, gain in zip(rows.tolist(), columns.tolist(), gains[rows, columns].tolist(), strict=True):
            self._count += 1
            yield f"G{self._count} {self._ground} {targets[row]} {controls[column]} {self._ground} {gain!r}"

    def _descriptor(self, block: Block, x: list[str], u: list[str], y: list[str]) -> Iterator[str]:
        """Each row of E x' = A x + B u is the current law of one node. E must be symmetric."""
        for node, farads in zip(x, block.E.sum(axis=1).tolist(), strict=True):
            if farads:
                yield f"C{node} {node} {self._ground} {farads!r}"
        for row, column in np.argwhere(np.triu(block.E, 1)).tolist():
            yield f"C{x[row]}_{column} {x[row]} {x[column]} {-float(block.E[row, column])!r}"
        yield from self._gains(x, x, block.A)
        yield from self._gains(x, u, block.B)
        yield from self._gains(y, x, block.L)

    def _states(self, form: ModalForm, x: list[str], u: list[str], y: list[str], by_current: bool) -> Iterator[str]:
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
            yield f"C{node} {node} {self._ground} {1 / rate!r}"
            yield f"R{node} {node} {self._ground} {-1 / (leak or -1e-15)!r}"
        np.fill_diagonal(coupling, 0)
        yield from self._gains(x, x, coupling)
        yield from self._gains(x, u, (size / speed)[:, None] * form.G)
        yield from self._gains(y, x, form.C / size)

    def _slopes(self, slope: Array, inputs: Array, y: list[str]) -> Iterator[str]:
        """An input's derivative is the voltage of an inductor that carries it as a current."""
        for at, gains in zip(inputs, slope.T, strict=True):
            if gains.any():
                node, henries = f"{self._prefix}d{at}", float(abs(gains).max())
                yield f"Ld{at} {node} {self._ground} {henries!r}"
                yield from self._gains([node], [self._u[at]], np.ones((1, 1)))
                yield from self._gains(y, [node], gains[:, None] / henries)
