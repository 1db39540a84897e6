"""Many RC nets in flat arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntFlag
from typing import Any

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._types import Array


@dataclass(frozen=True, kw_only=True)
class NetArrays:
    """RC nets as flat NumPy, CuPy or PyTorch arrays.

    Each array of offsets has one entry more than there are nets, and net k has the items from offsets[k] up to
    offsets[k + 1]. A net numbers its own nodes from 0, with its pins first, and -1 is ground. Each resistor and each
    capacitor has a row of two nodes, and a value in ohms or farads. `drivers` has the pin that drives each net, which
    is its first by default.
    """

    node_offsets: Any
    pin_offsets: Any
    resistor_offsets: Any
    resistor_nodes: Any
    resistances: Any
    capacitor_offsets: Any
    capacitor_nodes: Any
    capacitances: Any
    drivers: Any = None

    def _moved(self, move: Callable[[Any], Any]) -> "NetArrays":
        return NetArrays(**{name: None if array is None else move(array) for name, array in vars(self).items()})


class Remark(IntFlag):
    """What the reader had to say of a net. The native scanner sets two of the bits: see kernels/cpu/spef.h."""

    LUMPED = 1
    ONLY_TOTAL = 2
    HAS_LOADS = 4
    TOTAL_DIFFERS = 8
    HANDED_BACK = 16


def offsets_of(counts: Any, xp: Any = np) -> Any:
    return xp.concatenate([xp.zeros(1, np.int64), xp.cumsum(counts)])


def nets_of(offsets: Array) -> Array:
    """The net of each item."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def split_into_nets(elements: Array, net_of: Array, pins: Array, count: int) -> NetArrays:
    """Resistors and capacitors, whose nodes each belong to a net or else to -1. A net keeps its pins in their order."""
    members, place = np.flatnonzero(net_of >= 0), np.full(len(net_of), len(pins))
    place[pins] = np.arange(len(pins))
    members = members[np.lexsort((place[members], net_of[members]))]
    node_offsets, numbers = (
        offsets_of(np.bincount(net_of[members], minlength=count)),
        np.full(len(net_of), -1, np.int32),
    )
    numbers[members] = np.arange(len(members)) - node_offsets[net_of[members]]

    def branches(kind: str) -> tuple[Array, Array, Array]:
        own = elements[of_kind(elements, kind)]
        nets = np.maximum(net_of[own["a"]], net_of[own["b"]])
        order = np.argsort(nets, kind="stable")[(nets < 0).sum() :]
        ends = numbers[np.column_stack([own["a"], own["b"]])[order]]
        return offsets_of(np.bincount(nets[order], minlength=count)), ends, own["value"][order]

    resistor_offsets, resistor_nodes, resistances = branches("r")
    capacitor_offsets, capacitor_nodes, capacitances = branches("c")
    return NetArrays(
        node_offsets=node_offsets,
        pin_offsets=offsets_of(np.bincount(net_of[pins], minlength=count)),
        resistor_offsets=resistor_offsets,
        resistor_nodes=resistor_nodes,
        resistances=resistances,
        capacitor_offsets=capacitor_offsets,
        capacitor_nodes=capacitor_nodes,
        capacitances=capacitances,
        drivers=np.zeros(count, np.int32),
    )


def arrays_of(circuits: Sequence[Circuit]) -> NetArrays:
    """A net for each circuit. One that is not made of resistors and capacitors between distinct pins gets no nodes."""
    tables, net_of, all_pins, drivers, first = [], [], [], [], 0
    for net, circuit in enumerate(circuits):
        elements, pins, used = circuit.elements.copy(), [node for _, node in circuit.pins], circuit.used_nodes()
        is_plain = bool(of_kind(elements, "rc").all()) and 0 not in pins and len(set(pins)) == len(pins)
        used[0] = False
        elements["a"] += first
        elements["b"] += first
        tables.append(elements)
        net_of.append(np.where(used & is_plain, net, -1))
        all_pins += [first + pin for pin in pins if is_plain]
        drivers.append(pins.index(circuit.drivers[0]) if circuit.drivers else 0)
        first += len(used)
    nets = split_into_nets(np.concatenate(tables), np.concatenate(net_of), np.array(all_pins, int), len(circuits))
    return replace(
        nets, pin_offsets=offsets_of([len(each.pins) for each in circuits]), drivers=np.array(drivers, np.int32)
    )


def uniform_wires(sections: Array, ohms: float, farads: float) -> NetArrays:
    """Wires of so many resistors each between their two pins, with a capacitor at each inner node."""
    resistor_offsets = offsets_of(sections)
    along = np.arange(resistor_offsets[-1]) - np.repeat(resistor_offsets[:-1], sections)
    is_last = along == np.repeat(sections - 1, sections)
    inner = (along + 2)[~is_last]
    return NetArrays(
        node_offsets=offsets_of(sections + 1),
        pin_offsets=2 * np.arange(len(sections) + 1),
        resistor_offsets=resistor_offsets,
        resistor_nodes=np.column_stack([np.where(along, along + 1, 0), np.where(is_last, 1, along + 2)]),
        resistances=np.full(len(along), ohms),
        capacitor_offsets=offsets_of(sections - 1),
        capacitor_nodes=np.column_stack([inner, np.full(len(inner), -1)]),
        capacitances=np.full(len(inner), farads),
    )
