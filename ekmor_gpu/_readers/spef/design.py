"""The nets of a SPEF file as circuits, each read when it is asked for."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isfinite

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Circuit
from ekmor_gpu._circuit.names import SpiceNames
from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._readers.design import LOADS_NOTE, TOTAL_SLACK, Design, net_notes, unescaped
from ekmor_gpu._readers.spef.header import KEYWORD, KNOWN, NET, NUMBER, SpefHeader, without_comments
from ekmor_gpu._types import Array

_SECTIONS = {"*CAP": "C", "*RES": "R", "*INDUC": "L"}
_VALUE = re.compile(rf"{NUMBER}(?::{NUMBER}:{NUMBER})?")
_NO_INDEX = re.compile(r"\d*[.:eE]")


class _Nodes:
    """Case matters in SPEF, and users may leave out the escapes."""

    def __init__(self) -> None:
        self._indices, self._names = {"": 0}, ["0"]
        self._plain: dict[str, int] = {}

    def add(self, name: str) -> int:
        index = self._indices.setdefault(name, len(self._names))
        if index == len(self._names):
            self._names.append(unescaped(name))
            self._plain.setdefault(self._names[-1], index)
        return index

    def find(self, name: str) -> int:
        return self._indices.get(name, self._plain.get(name, -1))

    def name(self, index: int) -> str:
        return self._names[index]

    def __len__(self) -> int:
        return len(self._names)


@dataclass
class SpefNet:
    line: int
    pins: list[str] = field(default_factory=list)
    drivers: list[str] = field(default_factory=list)
    nodes: set[str] = field(default_factory=set)
    elements: list[tuple[str, str, str, float]] = field(default_factory=list)  # kind, two nodes, value
    couplings: list[tuple[str, str, float]] = field(default_factory=list)  # its own node first
    names: dict[str, str] = field(default_factory=dict)  # of its nodes, by their tokens
    total: str = ""
    has_loads: bool = False
    ignored: list[str] = field(default_factory=list)
    is_lumped: bool = False
    has_only_total: bool = False
    total_differs: bool = False


class Spef(Design):
    """The nets in `text`, which has no comments and begins at that line of its file."""

    def __init__(self, header: SpefHeader, text: str, line: int = 1) -> None:
        self.header, path, at = header, header.path, 0
        self.sections: dict[str, tuple[int, str]] = {}
        starts = list(NET.finditer(text))
        for start, end in zip(starts, [*(later.start() for later in starts[1:]), len(text)], strict=True):
            line, at = line + text.count("\n", at, start.start()), start.start()
            name = header.expanded(start[2], line)
            if name in self.sections:
                raise described_twice(path, line, name)
            self.sections[name] = (line, text[at:end])
        aliases = {start[2]: name for start, name in zip(starts, self.sections, strict=True)}
        super().__init__(path, list(self.sections), aliases)

    @classmethod
    def read(cls, path: str, content: bytes, corner: str | None = None) -> "Spef":
        text = without_comments(content).decode()
        first = NET.search(text)
        if not first:
            raise without_nets(path)
        spef = cls(SpefHeader(path, text[: first.start()], corner), text)
        require_end(path, *spef.sections[spef.nets[-1]])
        return spef

    def text_size(self, name: str) -> int:
        return len(self.sections[self.resolve(name)][1])

    def circuit(self, wanted: Sequence[str] | None = None) -> Circuit:
        names = self.nets if wanted is None else list(dict.fromkeys(map(self.resolve, wanted)))
        nets, nodes = [self._net(name) for name in names], _Nodes()
        pins = [(unescaped(pin), nodes.add(pin)) for net in nets for pin in net.pins]
        if not pins:
            raise EkmorError(f"{self.path}, line {nets[0].line}: the net {names[0]} has no pins in *CONN, so no ports.")
        entries = [(*element, net.line) for net in nets for element in net.elements]
        between, grounded = _couplings(nets)
        rows = [
            (value, nodes.add(a), nodes.add(b), -1, -1, -1, line, 0, ord(kind.lower()))
            for kind, a, b, value, line in entries + between + grounded
        ]
        circuit = Circuit(np.array(rows, ELEMENT), nodes, SpiceNames(), [self.path], pins=pins, pin_drive="voltage")
        lumped = [unescaped(name) for name, net in zip(names, nets, strict=True) if net.is_lumped]
        totals = [unescaped(name) for name, net in zip(names, nets, strict=True) if net.has_only_total]
        differing = [unescaped(name) for name, net in zip(names, nets, strict=True) if net.total_differs]
        circuit.notes = net_notes(len(grounded), lumped, totals, differing)
        circuit.notes += [LOADS_NOTE] * any(net.has_loads for net in nets)
        circuit.drivers = [nodes.add(pin) for net in nets for pin in net.drivers]
        if ignored := self.header.ignored + [word for net in nets for word in net.ignored]:
            circuit.notes.append(f"Ignored sections and fields: {listed(list(dict.fromkeys(ignored)))}.")
        return circuit

    def _net(self, name: str) -> SpefNet:
        net = self.listing(name)
        self._complete(net)
        return net

    def listing(self, name: str) -> SpefNet:
        """With only the elements that the file lists."""
        line, text = self.sections[name]
        if text[1] in "Rr":
            raise EkmorError(f"{self.path}, line {line}: {name} is a reduced net (*R_NET). Extract it as a *D_NET.")
        net, section, at = SpefNet(line), "", 2
        tokens = (re.sub(r"(?<=\d)\s+:\s+(?=[\d.])", ":", text) if " :" in text else text).split()
        try:
            while (token := tokens[at].upper()) != "*END":
                if token in _SECTIONS or token == "*CONN":
                    section, at = token, at + 1
                elif section in _SECTIONS:
                    at = self._entry(net, _SECTIONS[section], tokens, at)
                elif token in ("*P", "*I"):
                    net.pins.append(self.header.expanded(tokens[at + 1], line))
                    # A cell's output drives the net, and so does an input of the design.
                    if tokens[at + 2].upper() == ("I" if token == "*P" else "O"):
                        net.drivers.append(net.pins[-1])
                    at += 2
                else:
                    net.has_loads |= token == "*L" and tokens[at + 1].strip("0.:") != ""
                    net.ignored += [token] * bool(token not in KNOWN and KEYWORD.match(token))
                    at += 1
        except (IndexError, ValueError) as error:
            line += text.count("\n", 0, ([match.start() for match in re.finditer(r"\S+", text)][: at + 1])[-1])
            fault = error if isinstance(error, ValueError) else "the net has no *END"
            raise EkmorError(f"{self.path}, line {line}: {fault}. Check the net {name}.") from None
        net.pins = list(dict.fromkeys(net.pins))
        net.nodes = {*net.pins, *(node for _, a, b, _ in net.elements for node in (a, b))} - {""}
        self._orient_couplings(net, name)
        net.ignored += tokens[at + 1 : at + 2]
        net.total = tokens[2]
        return net

    def _complete(self, net: SpefNet) -> None:
        """A net without resistors is one node, and one without capacitors has its stated total."""
        wired = {node for kind, a, b, _ in net.elements if kind != "C" for node in (a, b)}
        loose = sorted(net.nodes - wired - set(net.pins if wired else net.pins[:1]))
        if net.pins and loose:
            net.elements += [("R", net.pins[0], node, 0.0) for node in loose]
            net.is_lumped = True
        listed_farads = [entry[-1] for entry in net.elements if entry[0] == "C"] + [
            entry[-1] for entry in net.couplings
        ]
        total = self._value(net.total, "C") if _VALUE.fullmatch(net.total) and "C" in self.header.scales else 0.0
        if total and listed_farads:
            net.total_differs = abs(sum(listed_farads) - total) > TOTAL_SLACK * total
        elif total:
            net.elements += [("C", node, "", total / len(net.nodes)) for node in sorted(net.nodes)]
            net.has_only_total = True

    def _value(self, token: str, kind: str) -> float:
        return float(token.split(":")[self.header.corner] if ":" in token else token) * self.header.scales[kind]

    def _entry(self, net: SpefNet, kind: str, tokens: list[str], at: int) -> int:
        # A node may be named by a number too, but a value is never followed by anything but an index.
        is_short = kind == "C" and _VALUE.fullmatch(tokens[at + 2]) and not _NO_INDEX.match(tokens[at + 3])
        end = at + (2 if is_short else 3)
        if not tokens[at].isdigit() or not _VALUE.fullmatch(tokens[end]):
            raise ValueError(f"'{' '.join(tokens[at : at + 4])[:80]}' is not an index, nodes and a finite value")
        if kind not in self.header.scales:
            raise ValueError(f"the header has no *{kind}_UNIT")
        if not isfinite(value := self._value(tokens[end], kind)):
            raise ValueError(f"{tokens[end]} is too large")
        a, b = self._node(tokens[at + 1], net), "" if is_short else self._node(tokens[at + 2], net)
        if kind == "C" and a and b:
            net.couplings.append((a, b, value))
        else:
            net.elements.append((kind, a, b, value))
        if tokens[end + 1].upper() == "*SC":
            end += 1
            while ":" in tokens[end + 1]:
                end += 1
        return end + 1

    def _node(self, token: str, net: SpefNet) -> str:
        if (name := net.names.get(token)) is None:
            name = self.header.expanded(token, net.line)
            name = net.names[token] = "" if name in self.header.grounds and name not in self.sections else name
        return name

    def _orient_couplings(self, net: SpefNet, name: str) -> None:
        ends = {node for a, b, _ in net.couplings for node in (a, b)}
        net.nodes |= {node for node in ends if name in (node, node.rpartition(self.header.delimiter)[0])}
        net.couplings = [(b, a, c) if b in net.nodes and a not in net.nodes else (a, b, c) for a, b, c in net.couplings]
        net.nodes |= {own for own, _, _ in net.couplings}


def described_twice(path: str, line: int, name: str) -> EkmorError:
    return EkmorError(f"{path}, line {line}: the net {name} is described twice. Remove one.")


def refuse_twins(path: str, names: list[bytes], lines: Array, seen: set[bytes]) -> None:
    """Adds the nets of one piece to those that have been `seen`."""
    if len(set(names)) < len(names) or not seen.isdisjoint(names):
        for name, line in zip(names, lines.tolist(), strict=True):
            if name in seen:
                raise described_twice(path, line, name.decode())
            seen.add(name)
    seen.update(names)


def without_nets(path: str) -> EkmorError:
    return EkmorError(f"{path} has no *D_NET section, so no net to reduce. The file may be truncated.")


def require_end(path: str, line: int, last_net: str) -> None:
    if not re.search(r"\*END\b", last_net, re.I):
        raise EkmorError(f"{path}, line {line}: the last net has no *END. The file is truncated; write it again.")


_Entry = tuple[str, str, str, float, int]


def _couplings(nets: list[SpefNet]) -> tuple[list[_Entry], list[_Entry]]:
    """Capacitors between chosen nets, each once though both nets list it, and those to other nets."""
    chosen = set().union(*(net.nodes for net in nets))
    between: dict[frozenset[str], _Entry] = {}
    grounded: list[_Entry] = []
    for net in nets:
        totals: dict[tuple[str, str], float] = defaultdict(float)
        for own, other, farads in net.couplings:
            if other in chosen:
                totals[(own, other) if other not in net.nodes else (min(own, other), max(own, other))] += farads
            else:
                grounded.append(("C", own, "", farads, net.line))
        for (own, other), farads in totals.items():
            between.setdefault(frozenset((own, other)), ("C", own, other, farads, net.line))
    return list(between.values()), grounded
