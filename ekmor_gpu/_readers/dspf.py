"""DSPF: a SPICE netlist whose comments, `*|NET` and the like, say which elements and pins each net has."""

import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Circuit, of_kind, plain_row
from ekmor_gpu._circuit.names import spice_names
from ekmor_gpu._circuit.values import factor_of, keys_matching, require_positive, with_values
from ekmor_gpu._errors import EkmorError, counted, listed
from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._readers.design import LOADS_NOTE, Design, drive_of, drivers_among, net_notes
from ekmor_gpu._readers.spice.lines import Statement
from ekmor_gpu._readers.spice.netlist import Netlist
from ekmor_gpu._readers.spice.numbers import number
from ekmor_gpu._types import Array

# Subnodes, `*|S`, only give places, and are most of a file.
_DIRECTIVE = re.compile(
    rb"(?im)^[ \t]*\*(?:\|(?!S\b)[ \t]*(\w+)(.*(?:\n\*\|?\+.*)*)|[ \t*]*(instance[ \t]+section))"
    rb"|^[ \t]*\.ends\b"
)
_WITHOUT_EFFECT = {"DSPF", "DESIGN", "DATE", "VENDOR", "PROGRAM", "VERSION", "DIVIDER", "FORMAT", "BUSBIT"}
_WITHOUT_EFFECT |= {"BUS_DELIMITER", "DEVICEFINGERDELIM", "FINGER_DELIM"}
_TEMPERATURES = {"GLOBAL_TEMPERATURE", "OPERATING_TEMPERATURE"}


def is_dspf(text: bytes) -> bool:
    return b"|" in text and bool(re.search(rb"(?im)^[ \t]*\*\|[ \t]*(DSPF|NET|GROUND_NET)\b", text[:1_000_000]))


@dataclass
class Net:
    line: int
    total: float
    pins: list[str] = field(default_factory=list)
    has_loads: bool = False
    drives: dict[str, float] = field(default_factory=dict)


class Directives:
    def __init__(self, text: bytes) -> None:
        self.nets: dict[str, Net] = {}
        self.grounds: list[str] = []
        self.ignored: dict[str, None] = {}
        self.ports: list[str] = []
        self._instance_lines: list[int] = []
        self._ends: list[int] = []  # where a net begins or a subcircuit ends
        self.delimiter, self._net, line, at = ":", Net(0, 0.0), 1, 0
        # A temperature matters only to values that follow it.
        known = _WITHOUT_EFFECT | (set() if b"TC1" in text or b"tc1" in text else _TEMPERATURES)
        for match in _DIRECTIVE.finditer(text):
            line, at = line + text.count(b"\n", at, match.start()), match.start()
            if match[3]:
                self._instance_lines.append(line)
            elif not match[1]:
                self._ends.append(line)
            elif (name := match[1].decode().upper()) not in known:
                self._read(name, re.sub(r"\n\*\|?\+", " ", match[2].decode()), line)

    def instance_sections(self) -> list[range]:
        """Their lines."""
        ends = [*self._ends, 2**31 - 1]
        return [range(line, ends[bisect_right(ends, line)]) for line in self._instance_lines]

    def _read(self, name: str, rest: str, line: int) -> None:
        if name == "NET" and (fields := rest.split()):
            self._ends.append(line)
            self._net = self.nets.setdefault(fields[0], Net(line, number("".join(fields[1:2]), atto=True) or 0.0))
        elif name in ("P", "I"):
            for group in re.split(r"\)\s*\(", rest.strip().removeprefix("(").removesuffix(")")):
                fields, load = group.split(), 2 if name == "P" else 4
                self._net.pins += fields[:1]
                self._net.drives |= dict.fromkeys(fields[:1], drive_of("".join(fields[load - 1 : load]), name == "P"))
                self.ports += fields[: name == "P"]
                self._net.has_loads |= bool(number("".join(fields[load : load + 1]), atto=True))
        elif name == "GROUND_NET":
            self.grounds += rest.split()
        elif name == "DELIMITER":
            self.delimiter = rest.strip() or ":"
        else:
            self.ignored[f"*|{name}"] = None


class Dspf(Design):
    """A file that is linear as it stands is read as the SPICE that it is. Otherwise its instances are left out."""

    def __init__(self, netlist: Netlist, text: bytes, scale: Mapping[str, float]) -> None:
        self._directives = directives = Directives(text)
        deck = netlist.deck
        deck.dialect.pass_over("Ignored directives", *directives.ignored)
        left_out = list[str]()
        try:
            self.whole = netlist.circuit(directives.grounds)
        except EkmorError:
            if not (left_out := _without_instances(netlist, directives)):
                raise
            self.whole = netlist.circuit(directives.grounds)
            count, names = counted(len(left_out), "instance"), listed(left_out)
            self.whole.notes.append(f"The instance section was left out, and its pins are ports: {count} ({names}).")
        self._has_lost_instances = bool(left_out)
        self._scale(scale)
        if set(directives.grounds) - {"0"}:
            self.whole.pin_drive = "voltage"
        grounds = {name.lower() for name in directives.grounds}
        self._nets = {name: net for name, net in directives.nets.items() if name.lower() not in grounds or net.pins[1:]}
        super().__init__(deck.files[0], list(self._nets), {name.lower(): name for name in self._nets})
        self._numbers = {name: at for at, name in enumerate(self._nets)}

    def _scale(self, scale: Mapping[str, float]) -> None:
        """A net's total stands for capacitors that are named C, and these may be all that the file has."""
        of_totals = {key: scale[key] for key in keys_matching("C", scale)}
        require_positive(of_totals)
        if not of_kind(self.whole.elements, "c").any():
            scale = {key: factor for key, factor in scale.items() if key not in of_totals}
        self.whole, factor = with_values(self.whole, {}, scale), factor_of("C", of_totals)
        for net in self._directives.nets.values():
            net.total *= factor

    def text_size(self, name: str) -> int:
        return 40 * len(self._members[self._numbers[self.resolve(name)]])

    def _node(self, name: str) -> int:
        is_ground = name.lower() in map(str.lower, self._directives.grounds)
        return 0 if is_ground else self.whole.nodes.add(name)

    @cached_property
    def _net_of(self) -> Array:
        """For each node, the number of its net, or -1."""
        whole, nets = self.whole, self._nets
        named = [(self._node(node), at) for at, (name, net) in enumerate(nets.items()) for node in (name, *net.pins)]
        wires = whole.elements[
            of_kind(whole.elements, "rl") & (np.minimum(whole.elements["a"], whole.elements["b"]) > 0)
        ]
        piece = edge_components(len(whole.nodes), wires["a"], wires["b"])
        net_of_piece = np.full(len(piece), -1)
        for node, net in reversed(named):
            net_of_piece[piece[node]] = net
        found = net_of_piece[piece]
        for node in np.flatnonzero((found < 0) & whole.used_nodes()).tolist():
            found[node] = self._numbers.get(whole.nodes.name(node).rpartition(self._directives.delimiter)[0], -1)
        for node, net in reversed(named):
            found[node] = net
        found[0] = -1
        return found

    @cached_property
    def _members(self) -> list[Array]:
        """For each net, the elements that touch it."""
        elements = self.whole.elements
        nets = self._net_of[np.r_[elements["a"], elements["b"]]]
        order = np.argsort(nets, kind="stable")
        return np.split(order % len(elements), nets[order].searchsorted(np.arange(len(self._nets))))[1:]

    def circuit(self, wanted: Sequence[str] | None = None) -> Circuit:
        if wanted is None and not (self._has_lost_instances and self._nets):
            return self.whole
        names = self.nets if wanted is None else list(dict.fromkeys(map(self.resolve, wanted)))
        whole, net_of, numbers = self.whole, self._net_of, [self._numbers[name] for name in names]
        elements, grounded = whole.elements.copy() if wanted is None else self._elements_of(numbers), 0
        for side in "ab" if wanted else "":
            is_foreign = ~np.isin(net_of[elements[side]], numbers) & (elements[side] != 0)
            elements[side][is_foreign], grounded = 0, grounded + int(is_foreign.sum())
        pins = [(pin, self._node(pin)) for name in names for pin in dict.fromkeys(self._nets[name].pins)]
        declared = {node for _, node in pins}
        pins += [pin for pin in whole.pins if pin[1] not in declared and net_of[pin[1]] in numbers]
        if not pins:
            raise EkmorError(f"{self.path}, line {self._nets[names[0]].line}: the net {names[0]} has no pins.")
        added = {name: self._implied(name) for name in names}
        elements = np.concatenate([elements, *added.values()], dtype=ELEMENT)
        lumped, totals = ([name for name, rows in added.items() if of_kind(rows, kind).any()] for kind in "rc")
        notes = whole.notes + net_notes(grounded, lumped, totals)
        notes += [LOADS_NOTE] * any(self._nets[name].has_loads for name in names)
        drives = {pin: drive for name in names for pin, drive in self._nets[name].drives.items()}
        drivers = drivers_among([node for _, node in pins], [drives.get(pin, 0.0) for pin, _ in pins])
        circuit = replace(whole, elements=elements, pins=pins, drivers=drivers, pin_drive="voltage", notes=notes)
        return circuit if wanted is None else _renumbered(circuit)

    def parasitics(self) -> tuple[Array, Array, list[tuple[str, int, int, float]], str]:
        """All elements, each node's net, each pin with its node, its net and its claim to drive, and the delimiter."""
        elements = np.concatenate([self.whole.elements, *map(self._implied, self.nets)], dtype=ELEMENT)
        nets = enumerate(self._nets.values())
        pins = [(pin, self._node(pin), at, drive) for at, net in nets for pin, drive in net.drives.items()]
        return elements, self._net_of, pins, self._directives.delimiter

    def _elements_of(self, numbers: list[int]) -> Array:
        elements = self.whole.elements
        own = elements[np.unique(np.concatenate([self._members[at] for at in numbers]))]
        if not of_kind(own, "l").any():
            return own
        couplings = elements[of_kind(elements, "k")]
        is_inside = np.isin(couplings["c"], own["label"]) & np.isin(couplings["d"], own["label"])
        return np.concatenate([own, couplings[is_inside]], dtype=ELEMENT)

    def _implied(self, name: str) -> Array:
        """Shorts among the nodes of a net without resistors, and capacitors for a net that has only a total."""
        net, at = self._nets[name], self._numbers[name]
        own = self.whole.elements[self._members[at]]
        ends = np.r_[own["a"], own["b"], list(map(self._node, net.pins))].astype(int)
        nodes, rows = np.unique(ends[self._net_of[ends] == at]).tolist(), []
        if not of_kind(own, "rl").any():
            rows += [plain_row("r", nodes[0], node, 0.0, net.line) for node in nodes[1:]]
        if net.total and not of_kind(own, "c").any():
            label = self.whole.labels.add("C")
            rows += [plain_row("c", node, 0, net.total / len(nodes), net.line, label) for node in nodes]
        return np.array(rows, ELEMENT)


def _without_instances(netlist: Netlist, directives: Directives) -> list[str]:
    """Takes them out of the root, and gives their names."""
    root = netlist.root
    lines = next((each for each in directives.instance_sections() if each.start > root.statement.line), range(0))
    names, kept = [statement.text.split()[0] for statement in root.body.instances], list[Array | Statement]()
    for item in root.body.elements:
        if not isinstance(item, Statement):
            is_device = (item["line"] > lines.start) & (item["line"] < lines.stop) & (item["file"] == 0)
            names += [f"line {line}" for line in item["line"][is_device].tolist()]
            kept.append(item[~is_device])
        elif item.text[0].lower() in "mdqjz" or (item.file == 0 and item.line in lines):
            names.append(item.text.split()[0])
        else:
            kept.append(item)
    root.body.elements, root.body.instances = kept, []
    return names


def _renumbered(circuit: Circuit) -> Circuit:
    """With a name table of its own, so that one net of a large design is small."""
    elements, nodes = circuit.elements, spice_names()
    is_controlled = of_kind(elements, "eg")
    controls = elements["c"][is_controlled], elements["d"][is_controlled]
    used = np.unique(np.concatenate([[0], elements["a"], elements["b"], *controls, [pin[1] for pin in circuit.pins]]))
    for node in used.tolist():
        nodes.add(circuit.nodes.name(node))
    for side, chosen in (("a", ...), ("b", ...), ("c", is_controlled), ("d", is_controlled)):
        elements[side][chosen] = used.searchsorted(elements[side][chosen])
    pins = [(name, int(used.searchsorted(node))) for name, node in circuit.pins]
    return replace(circuit, nodes=nodes, pins=pins, drivers=used.searchsorted(circuit.drivers).tolist())
