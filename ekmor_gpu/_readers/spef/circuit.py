"""From the listed entries of some nets to one circuit, with what the file leaves to its reader filled in."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Circuit
from ekmor_gpu._circuit.names import SpiceNames
from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._readers.completion import loose_nodes, spread_totals
from ekmor_gpu._readers.design import IS_EMPTY, LOADS_NOTE, drivers_among, net_notes, unescaped
from ekmor_gpu._readers.spef.header import SpefHeader
from ekmor_gpu._readers.spef.listing import Listing, each_once
from ekmor_gpu._types import Array

# SPEF only numbers its elements, so each is named by the letter of its kind.
_LETTERS = "RCL"


class _Nodes:
    """The listed nodes that are `used`, numbered as they come. Case matters, and users may leave out the escapes."""

    def __init__(self, listed_nodes: Any, used: Array) -> None:
        distinct, first = np.unique(np.r_[0, used], return_index=True)
        self._listed, self._order = listed_nodes, distinct[np.argsort(first)]
        self.numbers = np.full(len(listed_nodes), -1)
        self.numbers[self._order] = np.arange(len(self._order))

    def add(self, name: str) -> int:
        if (found := self.find(name)) >= 0:
            return found
        self._order = np.r_[self._order, self._listed.add(name, name)]
        self.numbers = np.r_[self.numbers, np.full(len(self._listed) - len(self.numbers), -1)]
        self.numbers[self._order[-1]] = len(self) - 1
        return len(self) - 1

    @cached_property
    def _without_escapes(self) -> dict[str, int]:
        return {self.name(index): index for index in range(len(self) - 1, 0, -1)}

    def find(self, name: str) -> int:
        listed_node = self._listed.find(name.encode(errors="replace").decode())
        is_used = listed_node >= 0 and self.numbers[listed_node] >= 0
        return int(self.numbers[listed_node]) if is_used else self._without_escapes.get(name, -1)

    def name(self, index: int) -> str:
        return unescaped(self._listed.name(int(self._order[index]))) if index else "0"

    def __len__(self) -> int:
        return len(self._order)

    def __reduce__(self) -> tuple[Any, ...]:
        return SpiceNames, (list(map(self.name, range(len(self)))),)


def circuit_of(listing: Listing, names: Sequence[str], header: SpefHeader) -> Circuit:
    """`names` are those of the listing's nets. Couplings to any other net are grounded."""
    if listing.reduced:
        at = listing.reduced[0]
        raise EkmorError(
            f"{header.path}, line {listing.lines[at]}: {names[at]} is a reduced net (*R_NET). Extract it as a *D_NET."
        )
    pins, own, couplings = listing.of_kind("P"), listing.of_kind("PN"), listing.of_kind("X")
    if not len(listing.of_kind("PRCLX")):
        raise EkmorError(f"{header.path}, line {listing.lines[0]}: the net {names[0]} {IS_EMPTY}")
    if not len(pins):
        raise EkmorError(
            f"{header.path}, line {listing.lines[0]}: the net {names[0]} has no pins in *CONN, so no ports."
        )
    joints, spread, differing = implied_entries(listing, pins, own)
    within = np.concatenate([listing.of_kind("RCL"), joints, spread])
    is_between = np.isin(couplings["b"], own["a"])
    grounded = couplings[~is_between]
    grounded["b"] = 0
    between = _turned_by_name(listing, each_once(couplings[is_between]), own)
    entries = np.concatenate([within[np.argsort(within["net"], kind="stable")], between, grounded])
    nodes = _Nodes(listing.nodes, np.r_[pins["a"], np.column_stack([entries["a"], entries["b"]]).ravel()])
    numbers = nodes.numbers[pins["a"]]
    elements = _elements(entries, nodes, listing.lines)
    circuit = Circuit(elements, nodes, SpiceNames(_LETTERS), [header.path], pin_drive="voltage")
    circuit.pins = [(nodes.name(node), node) for node in numbers.tolist()]
    circuit.drivers = drivers_among(numbers.tolist(), pins["value"].tolist())
    noted = ([unescaped(names[at]) for at in np.unique(nets)] for nets in (joints["net"], spread["net"], differing))
    circuit.notes = net_notes(len(grounded), *noted) + [LOADS_NOTE] * bool(len(listing.of_kind("O")))
    if ignored := header.ignored + listing.ignored:
        circuit.notes.append(f"Ignored sections and fields: {listed(list(dict.fromkeys(ignored)))}.")
    return circuit


def _elements(entries: Array, nodes: _Nodes, lines: Array) -> Array:
    elements = np.zeros(len(entries), ELEMENT)
    elements["value"], elements["line"] = entries["value"], lines[entries["net"]]
    elements["a"], elements["b"] = nodes.numbers[entries["a"]], nodes.numbers[entries["b"]]
    elements["c"] = elements["d"] = -1
    elements["kind"] = np.where(entries["kind"] == ord("X"), ord("c"), entries["kind"] + (ord("r") - ord("R")))
    for label, letter in enumerate(_LETTERS.lower()):
        elements["label"][elements["kind"] == ord(letter)] = label
    return elements


def implied_entries(listing: Listing, pins: Array, own: Array) -> tuple[Array, Array, Array]:
    """The shorts and the capacitors that the file leaves to its reader, and the nets whose stated total differs."""
    return _joints(listing, pins, own), *_spread_totals(listing, own)


def _joints(listing: Listing, pins: Array, own: Array) -> Array:
    """Zero ohms from a net's first pin to each of its loose nodes."""
    wires, first_pins = listing.of_kind("RL"), np.zeros(len(listing.lines), np.int32)
    nets, first = np.unique(pins["net"], return_index=True)
    first_pins[nets] = pins["a"][first]
    is_wired = np.isin(_in_its_net(own, "a"), np.r_[_in_its_net(wires, "a"), _in_its_net(wires, "b")])
    first_pin = first_pins[own["net"]]
    is_loose = loose_nodes(own["net"], own["kind"] == ord("P"), own["a"] == first_pin, is_wired)
    joints = _by_name(listing, own[is_loose & (first_pin > 0)])
    joints["b"], joints["value"], joints["kind"] = joints["a"], 0.0, ord("R")
    joints["a"] = first_pins[joints["net"]]
    return joints


def _spread_totals(listing: Listing, own: Array) -> tuple[Array, Array]:
    """Equal capacitors for the nets that list none, and the nets whose stated total differs from their entries."""
    capacitors, stated, count = listing.of_kind("CX"), listing.of_kind("T"), len(listing.lines)
    totals, node_counts = np.bincount(stated["net"], stated["value"], count), np.bincount(own["net"], minlength=count)
    farads, differs = spread_totals(totals, node_counts, capacitors["net"], capacitors["value"])
    spread = _by_name(listing, own[farads[own["net"]] != 0])
    spread["value"], spread["kind"] = farads[spread["net"]], ord("C")
    return spread, np.flatnonzero(differs)


def _turned_by_name(listing: Listing, couplings: Array, own: Array) -> Array:
    """A coupling within one net has the lesser name first. Saved checkpoints rely on that rounding."""
    name, is_within = listing.nodes.name, np.isin(_in_its_net(couplings, "b"), _in_its_net(own, "a"))
    for at in np.flatnonzero(is_within).tolist():
        couplings["a"][at], couplings["b"][at] = sorted(couplings[["a", "b"]][at].tolist(), key=name)
    return couplings


def _in_its_net(entries: Array, end: str) -> Array:
    return entries["net"].astype(np.int64) << 32 | entries[end]


def _by_name(listing: Listing, nodes: Array) -> Array:
    names = list(map(listing.nodes.name, nodes["a"].tolist()))
    return nodes[sorted(range(len(names)), key=names.__getitem__)]
