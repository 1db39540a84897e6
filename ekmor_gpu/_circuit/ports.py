"""Choosing a circuit's ports."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.names import GROUND_NAMES
from ekmor_gpu._circuit.shorts import merge, shorts
from ekmor_gpu._errors import EkmorError, counted, listed, suggest
from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._types import Array

_SUGGESTION_POOL = 2000


@dataclass(frozen=True)
class Port:
    name: str
    plus: int
    minus: int = 0
    drive: str = "current"
    source: int = -1  # the voltage source whose place the port takes
    twins: tuple[str, ...] = ()  # further pins that zero ohms join to it


class NodeFinder:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit, self._used = circuit, circuit.used_nodes()
        self._pins = {name.lower(): node for name, node in circuit.pins}

    def find(self, name: str) -> int:
        name = name.encode(errors="replace").decode()
        node = self._circuit.nodes.find(name)
        if node >= 0 and self._used[node]:
            return node
        return self._pins.get(name.lower(), 0 if name.lower() in GROUND_NAMES else -1)

    def find_inner(self, name: str) -> int:
        """Also as Xyce and LTspice name the nodes of instances: X1:n for X1.n."""
        return node if (node := self.find(name)) >= 0 else self.find(name.replace(":", "."))

    def require(self, name: str, role: str) -> int:
        node = self.find_inner(name)
        if node < 0:
            raise EkmorError(
                f"{self._circuit.files[0]}: the {role} {name} is not a node of the circuit."
                + (suggest(name, self._neighbours(name)) or " Check its spelling.")
            )
        return node

    def _neighbours(self, name: str) -> list[str]:
        """Names that share the longest start or end with this one; comparing with millions takes minutes."""
        names = [self._circuit.nodes.name(node) for node in np.flatnonzero(self._used).tolist()]
        if len(names) <= _SUGGESTION_POOL:
            return names
        pool: list[str] = []
        for side in (1, -1):
            near, wanted = names, name.lower()[::side]
            for length in range(1, len(wanted) + 1):
                near = [other for other in near if other[::side][:length].lower() == wanted[:length]] or near
                if len(near) <= _SUGGESTION_POOL:
                    break
            pool += near[:_SUGGESTION_POOL]
        return pool

    @cached_property
    def sources(self) -> dict[int, int]:
        elements = self._circuit.elements
        indices = np.flatnonzero(of_kind(elements, "v"))
        return dict(zip(elements["label"][indices].tolist(), indices.tolist(), strict=True))


def choose_ports(circuit: Circuit, wanted: Sequence[Any] | None, count: int | None, drive: str | None) -> list[Port]:
    if drive not in (None, "current", "voltage"):
        raise EkmorError(f"drive must be 'current' or 'voltage', not {drive!r}.")
    if wanted is not None:
        finder = NodeFinder(circuit)
        ports = [_named_port(circuit, finder, entry, drive or circuit.pin_drive or "current") for entry in wanted]
    else:
        ports = _default_ports(circuit, drive)
    if drive is None and circuit.current_pins:
        ports = [replace(port, drive="current") if port.plus in circuit.current_pins else port for port in ports]
    return ports if count is None else [ports[index] for index in evenly_spaced(len(ports), count, circuit.files[0])]


def evenly_spaced(available: int, count: int, file: str) -> list[int]:
    if not isinstance(count, int | np.integer) or not 1 <= count <= available:
        raise EkmorError(f"{file} offers {counted(available, 'port')}, so the port count must be 1 to {available}.")
    return np.linspace(0, available - 1, count).round().astype(int).tolist()


def _named_port(circuit: Circuit, finder: NodeFinder, entry: Any, drive: str) -> Port:
    if isinstance(entry, tuple | list):
        if len(entry) != 2:
            raise EkmorError(f"a port is a node or a pair of nodes, not {entry!r}.")
        plus, minus = (finder.require(str(name), "port") for name in entry)
        return Port(f"{entry[0]}:{entry[1]}" if minus else str(entry[0]), plus, minus, drive)
    name = str(entry).strip()
    if finder.find(name) >= 0:
        return Port(name, finder.find(name), 0, drive)
    # Node names may hold colons themselves.
    pairs = [(name[:at], name[at + 1 :]) for at, letter in enumerate(name) if letter == ":"]
    for pair in pairs:
        if min(map(finder.find, pair)) >= 0:
            return _named_port(circuit, finder, pair, drive)
    label = circuit.labels.find(name.encode(errors="replace").decode())
    if label >= 0 and label in finder.sources:
        return _source_port(circuit, finder.sources[label])
    if (inner := finder.find_inner(name)) >= 0:
        return Port(name, inner, 0, drive)
    if len(pairs) == 1 and max(map(finder.find, pairs[0])) > 0:
        return _named_port(circuit, finder, pairs[0], drive)
    return Port(name, finder.require(name, "port"))


def _source_port(circuit: Circuit, index: int) -> Port:
    source = circuit.elements[index]
    return Port(circuit.labels.name(source["label"]), int(source["a"]), int(source["b"]), "voltage", int(index))


def _default_ports(circuit: Circuit, drive: str | None) -> list[Port]:
    elements = circuit.elements
    if circuit.pins:
        return _pin_ports(circuit, drive or circuit.pin_drive)
    loads = elements[of_kind(elements, "i")]
    ends = np.column_stack([loads["a"], loads["b"]]).ravel()
    nodes = ends[np.sort(np.unique(ends, return_index=True)[1])]
    ports = _unshorted(circuit, [Port(circuit.nodes.name(node), node) for node in nodes[nodes > 0].tolist()])
    if ports:
        return ports if drive is None else [replace(port, drive=drive) for port in ports]
    # Sources of 0 V between two nodes are vias and ammeters.
    sources = of_kind(elements, "v") & (elements["label"] >= 0)
    driving = sources & ((elements["value"] != 0) | (elements["c"] >= 0))
    grounded = sources & ((elements["a"] == 0) | (elements["b"] == 0)) & ~_is_ammeter(circuit)
    for chosen in (driving | grounded, sources):
        if chosen.any():
            return [_source_port(circuit, index) for index in np.flatnonzero(chosen).tolist()]
    raise EkmorError(
        f"{circuit.files[0]} has no subcircuit pins and no sources to take as ports. Name the ports with"
        " --ports (ports= in Python)."
    )


def _is_ammeter(circuit: Circuit) -> Array:
    return of_kind(circuit.elements, "v") & ~shorts(circuit)


def _unshorted(circuit: Circuit, ports: list[Port]) -> list[Port]:
    group = merge(circuit, shorts(circuit)).group
    held = [port.name for port in ports if group[port.plus] == 0]
    if held:
        circuit.notes.append(f"Not ports, since they are tied to ground or a supply: {listed(held)}.")
    return [port for port in ports if group[port.plus]]


def _pin_ports(circuit: Circuit, drive: str | None) -> list[Port]:
    ports = [Port(name, node) for name, node in circuit.pins if node]
    if not ports:
        raise EkmorError(f"{circuit.files[0]}: all pins are ground. Name the ports with --ports.")
    if drive is None:
        wires = circuit.elements[~of_kind(circuit.elements, "ik")]
        piece = edge_components(len(circuit.nodes), wires["a"], wires["b"])
        drive = "voltage" if any(piece[port.plus] for port in ports) else "current"
        if drive == "voltage":
            circuit.notes.append("Some pins have no path to ground, so no impedance: the pins are voltage-driven.")
    ports = [replace(port, drive=drive) for port in ports]
    return _one_port_a_node(circuit, ports) if drive == "voltage" else ports


def _one_port_a_node(circuit: Circuit, ports: list[Port]) -> list[Port]:
    """Two voltages cannot drive one node."""
    is_wire = shorts(circuit) & (circuit.elements["value"] == 0)
    group, alike = merge(circuit, is_wire).group, dict[int, list[Port]]()
    for at, port in enumerate(ports):
        alike.setdefault(int(group[port.plus]) or -1 - at, []).append(port)
    if joined := [" = ".join(port.name for port in each) for each in alike.values() if each[1:]]:
        circuit.notes.append(f"Pins that zero ohms join are one port: {listed(joined)}.")
    return [replace(first, twins=tuple(port.name for port in others)) for first, *others in alike.values()]
