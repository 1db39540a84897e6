"""Many RC nets in flat arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntFlag
from typing import Any

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._types import Array


@dataclass(frozen=True, kw_only=True)
class NetArrays:
    """RC nets as flat NumPy, CuPy or PyTorch arrays.

    Each array of offsets has one entry more than there are nets, and net k has the items from offsets[k] up to
    offsets[k + 1]. A net numbers its own nodes from 0, with its pins first, and -1 is ground. Each resistor and each
    capacitor has a row of two nodes, and a value in ohms or farads. `drivers` has the pin that drives each net, which
    is its first by default. `coupling_nodes` has a row of two nodes for each capacitor between two nets, whose farads
    are in `couplings`. There the nodes are numbered through all nets: a net's own number plus its entry of
    `node_offsets`.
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
    coupling_nodes: Any = None
    couplings: Any = None

    def _moved(self, move: Callable[[Any], Any]) -> "NetArrays":
        return NetArrays(**{name: None if array is None else move(array) for name, array in vars(self).items()})


class Remark(IntFlag):
    """What the reader had to say of a net. The native scanner sets four of the bits: see kernels/cpu/spef.h."""

    LUMPED = 1
    ONLY_TOTAL = 2
    HAS_LOADS = 4
    TOTAL_DIFFERS = 8
    HANDED_BACK = 16
    NO_DRIVER = 32
    SEVERAL_DRIVERS = 64


def driver_remark(pins: int, candidates: int) -> int:
    return Remark.SEVERAL_DRIVERS if candidates > 1 else Remark.NO_DRIVER if pins > 1 and not candidates else 0


def offsets_of(counts: Any, xp: Any = np) -> Any:
    return xp.concatenate([xp.zeros(1, np.int64), xp.cumsum(counts)])


def nets_of(offsets: Array) -> Array:
    """The net of each item."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def items_of(firsts: Any, counts: Any) -> Any:
    """The numbers of so many items from each of these on, one run after another. It works on either side."""
    xp = namespace(counts)
    offsets = offsets_of(counts, xp)
    places = xp.arange(int(to_host(offsets[-1])))
    return places + (firsts - offsets[:-1])[xp.searchsorted(offsets, places, "right") - 1]


def chosen_nets(nets: NetArrays, chosen: Any) -> NetArrays:
    """The nets of these numbers, without their drivers and couplings. It works on either side."""
    xp, arrays = namespace(chosen), {}
    for kind, values in (("node", ""), ("pin", ""), ("resistor", "resistances"), ("capacitor", "capacitances")):
        offsets = getattr(nets, f"{kind}_offsets")
        counts = offsets[chosen + 1] - (firsts := offsets[chosen])
        arrays[f"{kind}_offsets"] = offsets_of(counts, xp)
        if values:
            items = items_of(firsts, counts)
            arrays[f"{kind}_nodes"] = getattr(nets, f"{kind}_nodes").reshape(-1, 2)[items].reshape(-1)
            arrays[values] = getattr(nets, values)[items]
    return NetArrays(**arrays)


def marked(flags: Any) -> Any:
    """The numbers of those that are set. Only their count comes to the host."""
    totals = namespace(flags).cumsum(flags)
    return namespace(flags).searchsorted(totals, namespace(flags).arange(int(to_host(totals[-1:].sum()))) + 1)


def sound_nets(nets: NetArrays) -> Array:
    """Marks those whose nodes are their own, and whose values are finite and not negative. It works on the host."""
    sizes = np.diff(nets.node_offsets)
    is_sound = np.diff(nets.pin_offsets) <= sizes
    for offsets, ends, values in (
        (nets.resistor_offsets, nets.resistor_nodes.reshape(-1, 2), nets.resistances),
        (nets.capacitor_offsets, nets.capacitor_nodes.reshape(-1, 2), nets.capacitances),
    ):
        net = nets_of(offsets)
        is_sound[net[~((values >= 0) & (values < 1e30) & ((ends >= -1) & (ends < sizes[net, None])).all(axis=1))]] = (
            False
        )
    return is_sound


def with_couplings_grounded(nets: NetArrays) -> NetArrays:
    """Each becomes a capacitor to ground in both its nets. The arrays are on the host."""
    if nets.coupling_nodes is None:
        return nets
    order = np.argsort(nets.coupling_nodes, kind="stable")
    nodes = nets.coupling_nodes[order]
    owners = nets.node_offsets.searchsorted(nodes, "right") - 1
    ends = np.c_[nodes - nets.node_offsets[owners], np.full(len(nodes), -1)]
    return replace(
        with_added(nets, "capacitor", owners, ends, nets.couplings[order // 2]), coupling_nodes=None, couplings=None
    )


def with_added(nets: NetArrays, kind: str, owners: Array, ends: Array, values: Array) -> NetArrays:
    if not len(owners):
        return nets
    names = f"{kind}_offsets", f"{kind}_nodes", "resistances" if kind == "resistor" else "capacitances"
    offsets, old_ends, old_values = (getattr(nets, name) for name in names)
    places = offsets[owners + 1]
    arrays = (
        offsets + offsets_of(np.bincount(owners, minlength=len(offsets) - 1)),
        np.insert(old_ends.reshape(-1, 2), places, ends, axis=0).ravel(),
        np.insert(old_values, places, values),
    )
    return replace(nets, **dict(zip(names, arrays, strict=True)))


def split_into_nets(
    elements: Array, net_of: Array, pins: Array, count: int, couplings: Array | None = None
) -> NetArrays:
    """Resistors and capacitors, whose nodes each belong to a net or else to -1. A net keeps its pins' order."""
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
    coupled = None if couplings is None else np.column_stack([couplings["a"], couplings["b"]]).ravel()
    return NetArrays(
        coupling_nodes=None if coupled is None else node_offsets[net_of[coupled]] + numbers[coupled],
        couplings=None if couplings is None else couplings["value"].copy(),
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
