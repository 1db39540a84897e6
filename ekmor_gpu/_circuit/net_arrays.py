"""Many RC nets in flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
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


class Remark(IntFlag):
    """What the reader had to say of a net. The bits are those of Remark in kernels/cpu/spef.h."""

    LUMPED = 1
    ONLY_TOTAL = 2
    HAS_LOADS = 4
    TOTAL_DIFFERS = 8
    HANDED_BACK = 16


def offsets_of(counts: Any, xp: Any = np) -> Any:
    return xp.concatenate([xp.zeros(1, np.int64), xp.cumsum(counts)])


def arrays_of(circuits: Sequence[Circuit]) -> NetArrays:
    """A net for each circuit. One that is not made of resistors and capacitors between distinct pins gets no nodes."""
    nodes, drivers, branches = [], [], {kind: list[tuple[Array, Array]]() for kind in "rc"}
    for circuit in circuits:
        elements, pins = circuit.elements, [node for _, node in circuit.pins]
        is_plain = bool(of_kind(elements, "rc").all()) and 0 not in pins and len(set(pins)) == len(pins)
        in_order = list(dict.fromkeys([0, *pins, *elements["a"].tolist(), *elements["b"].tolist()]))
        numbers = np.zeros(max(in_order) + 1, np.int32)
        numbers[in_order] = np.arange(-1, len(in_order) - 1)
        nodes.append(len(in_order) - 1 if is_plain else 0)
        drivers.append(pins.index(circuit.drivers[0]) if circuit.drivers else 0)
        for kind, found in branches.items():
            own = elements[of_kind(elements, kind)]
            found.append((numbers[np.column_stack([own["a"], own["b"]])], own["value"]))
    resistors, capacitors = branches["r"], branches["c"]
    return NetArrays(
        node_offsets=offsets_of(nodes),
        pin_offsets=offsets_of([len(circuit.pins) for circuit in circuits]),
        resistor_offsets=offsets_of([len(values) for _, values in resistors]),
        resistor_nodes=np.concatenate([ends for ends, _ in resistors]),
        resistances=np.concatenate([values for _, values in resistors]),
        capacitor_offsets=offsets_of([len(values) for _, values in capacitors]),
        capacitor_nodes=np.concatenate([ends for ends, _ in capacitors]),
        capacitances=np.concatenate([values for _, values in capacitors]),
        drivers=np.array(drivers, np.int32),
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
