"""A subcircuit as records of its elements, which `spice` and `spectre` print."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ekmor_gpu._circuit.kept_sources import KeptSource
from ekmor_gpu._types import Array

_RESERVED = {"0", "gnd", "ground", "params", "param", "time", "temper", "table", "value", "poly", "vol", "cur"}
_RESERVED |= {"ac", "dc", "null", "all", "none", "freq", "hertz", "laplace", "vcvs", "vccs", "ccvs", "cccs"}
_LONGEST_NAME = 120


class Element(NamedTuple):
    """The first letter of its name is its kind, as in SPICE. An H senses the current of its `probe`."""

    name: str
    nodes: tuple[str, ...]
    value: float | KeptSource
    probe: str = ""


class Subcircuit(NamedTuple):
    name: str
    pins: Sequence[str]
    comments: Sequence[str]
    elements: Iterable[Element]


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


def renamed_pins(pins: Sequence[str], names: Sequence[str]) -> list[str]:
    """Comments that give the ports' own names, where their pins have others."""
    return [
        f"pin {pin} is the port {json.dumps(own[:500])}" for pin, own in zip(pins, names, strict=False) if pin != own
    ]


def joined_pins(pins: Sequence[str], port_of: Sequence[int]) -> tuple[list[str], list[Element]]:
    """The first pin of each port, which carries it, and the shorts from its further pins."""
    carriers, shorts = dict[int, str](), []
    for at, (pin, port) in enumerate(zip(pins, port_of, strict=False)):
        if carriers.setdefault(port, pin) != pin:
            shorts.append(Element(f"Vj{at}", (pin, carriers[port]), 0))
    return [carriers[port] for port in range(len(carriers))], shorts


def two_terminals(prefix: str, matrix: Array, nodes: Sequence[str], ground: str) -> Iterator[Element]:
    """The resistors of a nodal matrix, if the prefix of their names starts with R, and else its capacitors."""
    sums = matrix.sum(axis=1)
    # What is left of a row's sum below its rounding is no element.
    grounded = np.flatnonzero(
        abs(sums) > np.count_nonzero(matrix, axis=1) * np.finfo(float).eps * abs(matrix.diagonal())
    )

    def element(number: str, one: str, other: str, value: float) -> Element:
        return Element(prefix + number, (one, other), 1 / value if prefix[0] == "R" else value)

    yield from (element(f"{a}", nodes[a], ground, float(sums[a])) for a in grounded.tolist())
    for a, row in enumerate(matrix):
        yield from (element(f"{a}_{b}", nodes[a], nodes[b], -float(row[b])) for b in np.flatnonzero(row[:a]).tolist())
