"""A SPEF or DSPF file with its couplings. A large file is read a piece at a time, and the pieces share their nodes."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ekmor_gpu._circuit.circuit import of_kind
from ekmor_gpu._errors import EkmorError, counted, listed
from ekmor_gpu._load import Reading, is_streamed, read_source
from ekmor_gpu._nets.arrays import split_into_nets
from ekmor_gpu._nets.delays.chip import Chip
from ekmor_gpu._readers.design import empty_notes, net_notes, unescaped
from ekmor_gpu._readers.dspf import Dspf
from ekmor_gpu._readers.spef.circuit import implied_entries
from ekmor_gpu._readers.spef.listing import ENTRY, Listing, each_once
from ekmor_gpu._readers.spef.stream import described_twice, open_spef
from ekmor_gpu._types import Array

# A pin of an instance, and the cell that follows before the next pin.
_CELL = re.compile(rb"(?i)\*I\s+(\S+)(?:\s+(?!\*(?:[IPDN]|CAP|RES|END)\s)\S+)*\s+\*D\s+(\S+)")
_FROM_LISTING = np.frombuffer(bytes.maketrans(b"RCLX", b"rclc"), np.uint8)


@dataclass
class _Listed:
    """The entries have lower-case kinds. A pin's entry has its node as `a`, and its claim to drive as its value."""

    names: list[str] = field(default_factory=list)
    within: list[Array] = field(default_factory=list)
    couplings: list[Array] = field(default_factory=list)
    pins: list[Array] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)


def read_chip(path: str, reading: Reading, with_cells: bool) -> Chip:
    """A net that cannot be timed is left out, with its couplings grounded, and `failures` has the cause."""
    if is_streamed(path, reading):
        return _of_spef(path, reading, with_cells)
    source = read_source(path, reading)
    if not isinstance(source, Dspf) or not source.nets:
        raise EkmorError(f"{path} is not a SPEF or DSPF file with nets, so it has no delays.")
    elements, net_of, pins, delimiter = source.parasitics()
    entries = np.zeros(len(elements), ENTRY)
    for name in ("a", "b", "value", "kind"):
        entries[name] = elements[name]
    entries["net"] = np.maximum(net_of[entries["a"]], net_of[entries["b"]])
    entries = entries[(entries["net"] >= 0) & ~of_kind(elements, "k")]
    is_between = of_kind(entries, "c") & (entries["a"] > 0) & (entries["b"] > 0)
    pins = [pin for pin in pins if net_of[pin[1]] == pin[2]]
    of_pins = np.array([(drive, node, 0, net, 0) for _, node, net, drive in pins], ENTRY)
    own = _Listed(source.nets, [entries[~is_between]], [entries[is_between]], [of_pins])
    chip = _chip(path, own, net_of.copy(), {node: name for name, node, _, _ in pins}.__getitem__)[0]
    return replace(chip, delimiter=delimiter, notes=source.whole.notes + chip.notes)


def _of_spef(path: str, reading: Reading, with_cells: bool) -> Chip:
    (scanner, pieces), nodes, own = open_spef(path, reading.corner, reading.factors), None, _Listed()
    header, members, cells, seen = scanner.header, list[Array](), dict[str, str](), set[str]()
    noted: tuple[list[int], ...] = [], [], []
    for piece in pieces:
        listing, first = Listing(piece, scanner, nodes), len(own.names)
        nodes, pins, own_nodes = listing.nodes, listing.of_kind("P"), listing.of_kind("PN")
        for token, line in zip(listing.names, listing.lines.tolist(), strict=True):
            own.names.append(name := header.expanded(token.decode(), line))
            if name in seen:
                raise described_twice(path, line, name)
            seen.add(name)
        for at in listing.reduced:
            own.failures[own.names[first + at]] = "is a reduced net (*R_NET). Extract it as a *D_NET"
        joints, spread, differing = implied_entries(listing, pins, own_nodes)
        for nets, found in zip(noted, (joints["net"], spread["net"], differing), strict=True):
            nets += (first + np.unique(found)).tolist()
        within, couplings = np.concatenate([listing.of_kind("RCL"), joints, spread]), listing.of_kind("X")
        for table, entries in (
            (own.within, within),
            (own.couplings, couplings),
            (own.pins, pins),
            (members, own_nodes),
        ):
            entries["net"] += first
            entries["kind"] = _FROM_LISTING[entries["kind"]]
            table.append(entries)
        for pin, cell in _CELL.findall(piece.text) if with_cells else ():
            cells[header.expanded(pin.decode(), piece.line)] = unescaped(header.expanded(cell.decode(), piece.line))
    assert nodes is not None
    net_of = np.full(len(nodes), -1, np.int32)
    for entries in reversed(members):
        net_of[entries["a"][::-1]] = entries["net"][::-1]
    net_of[0], own.couplings = -1, [each_once(np.concatenate(own.couplings))]
    chip, shown = _chip(path, own, net_of, nodes.name)
    quoted = (re.findall(rf'(?i)\*{word}\s+"?([^"\s]+)', header.text) for word in ("DIVIDER", "DESIGN"))
    divider, design = ((found or [default])[0] for found, default in zip(quoted, ("/", ""), strict=True))
    notes = net_notes(0, *([shown[net] for net in nets] for nets in noted)) + chip.notes
    of_pins = [cells.get(pin, "") for pin in chip.pins] if cells else []
    return replace(chip, cells=of_pins, delimiter=header.delimiter, divider=divider, design=design, notes=notes)


def _chip(path: str, own: _Listed, net_of: Array, name_of: Any) -> tuple[Chip, list[str]]:
    """And the names of all nets as they are shown, with those that failed."""
    within, couplings, pins = (np.concatenate(tables) for tables in (own.within, own.couplings, own.pins))
    own.within.clear()
    own.couplings.clear()
    pins = pins[np.sort(np.unique(pins["net"].astype(np.int64) << 32 | pins["a"], return_index=True)[1])]
    escaped = set(own.names)
    shown = [name if (plain := unescaped(name)) != name and plain in escaped else plain for name in own.names]
    is_good = np.bincount(np.r_[pins["net"], within["net"], couplings["net"]], minlength=len(shown)) > 0
    is_good |= [name in own.failures for name in own.names]
    failures, notes = dict[str, str](), empty_notes([shown[net] for net in np.flatnonzero(~is_good)])
    is_foreign = [(net_of[within[end]] != within["net"]) & (within[end] > 0) for end in "ab"]
    for nets, cause in (
        ([at for at, name in enumerate(own.names) if name in own.failures] if own.failures else [], ""),
        (np.flatnonzero(np.bincount(pins["net"], minlength=len(shown)) == 0), "has no pins"),
        (within["net"][~of_kind(within, "rcl")], "has an element that is no resistor, capacitor or inductor"),
        (np.r_[within["net"][within["value"] < 0], couplings["net"][couplings["value"] < 0]], "has a negative value"),
        (
            np.r_[within["net"][is_foreign[0] | is_foreign[1]], pins["net"][net_of[pins["a"]] != pins["net"]]],
            "shares a node with another net, or with ground",
        ),
    ):
        for net in np.unique(nets).astype(int).tolist():
            if is_good[net]:
                failures[shown[net]], is_good[net] = (
                    f"{path}: the net {shown[net]} {cause or own.failures[own.names[net]]}.",
                    False,
                )
    if not is_good.any():
        raise EkmorError(" ".join(list(failures.values())[:3]) or f"{path} has only empty nets.")
    if (is_coil := of_kind(within, "l")).any():
        notes.append(
            f"Inductors count as shorts, in {listed([shown[net] for net in np.unique(within['net'][is_coil])])}."
        )
        within["kind"][is_coil], within["value"][is_coil] = ord("r"), 0.0
    net_of = np.r_[np.where(is_good, np.cumsum(is_good) - 1, -1), -1].astype(np.int32)[net_of]
    within, pins, couplings = (
        within[is_good[within["net"]]],
        pins[is_good[pins["net"]]],
        couplings[couplings["value"] > 0],
    )
    one, other = net_of[couplings["a"]], net_of[couplings["b"]]
    is_between = (one != other) & (np.minimum(one, other) >= 0)
    if grounded := int(((one < 0) != (other < 0)).sum()):
        notes.append(f"Grounded: {counted(grounded, 'coupling capacitor')} to nodes of no net that is timed.")
    nets = split_into_nets(
        np.concatenate([within, couplings[~is_between]]), net_of, pins["a"], int(is_good.sum()), couplings[is_between]
    )
    best = np.lexsort((-pins["value"], pins["net"]))[nets.pin_offsets[:-1]]
    nets = replace(nets, drivers=(best - nets.pin_offsets[:-1]).astype(np.int32))
    names = [name for name, is_kept in zip(shown, is_good.tolist(), strict=True) if is_kept]
    return Chip(
        nets, names, list(map(name_of, pins["a"].tolist())), pins["value"].copy(), notes=notes, failures=failures
    ), shown
