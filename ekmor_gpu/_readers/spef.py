"""SPEF (IEEE 1481): the header and name map at once, and each net when it is asked for."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isfinite

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Circuit
from ekmor_gpu._circuit.names import SpiceNames
from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._readers.design import LOADS_NOTE, Design, net_notes, unescaped

_UNITS = {
    "C": {"F": 1.0, "UF": 1e-6, "NF": 1e-9, "PF": 1e-12, "FF": 1e-15, "AF": 1e-18},
    "R": {"OHM": 1.0, "KOHM": 1e3},
    "L": {"HENRY": 1.0, "H": 1.0, "MH": 1e-3, "UH": 1e-6, "NH": 1e-9, "PH": 1e-12},
}
_SECTIONS = {"*CAP": "C", "*RES": "R", "*INDUC": "L"}
_CORNERS = ("min", "typ", "max")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_VALUE = re.compile(rf"{_NUMBER}(?::{_NUMBER}:{_NUMBER})?")
_COMMENT = re.compile(r'"[^"\n]*"|\\.|(//.*|/\*(?s:.*?)(?:\*/|\Z))')
_NET = re.compile(r"\*([DR])_P?NET\s+(\S+)", re.I)
_INDEX = re.compile(r"(?<!\\)\*\d+")
_NO_INDEX = re.compile(r"\d*[.:eE]")
_KEYWORD = re.compile(r"(?<!\S)\*[A-Za-z]\w*")
# Those of the header and of *CONN that are read, or that do not bear on the parasitics.
_KNOWN = {"*SPEF", "*DESIGN", "*DATE", "*VENDOR", "*PROGRAM", "*VERSION", "*DESIGN_FLOW", "*DIVIDER", "*DELIMITER"}
_KNOWN |= {"*BUS_DELIMITER", "*T_UNIT", "*C_UNIT", "*R_UNIT", "*L_UNIT", "*NAME_MAP", "*POWER_NETS", "*GROUND_NETS"}
_KNOWN |= {"*PORTS", "*PHYSICAL_PORTS", "*VARIATION_PARAMETERS", "*C", "*L", "*S", "*D", "*N", "*V"}


def is_spef(text: bytes) -> bool:
    start = re.sub(rb"//.*|/\*(?s:.*?)\*/", b"", text[:20_000])
    return bool(re.match(rb'\s*\*SPEF\s+"', start, re.I) or re.search(rb"(?m)^\s*\*C_UNIT\s+\S+\s+[PF]F", start))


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
    nodes: set[str] = field(default_factory=set)
    elements: list[tuple[str, str, str, float]] = field(default_factory=list)  # kind, two nodes, value
    couplings: list[tuple[str, str, float]] = field(default_factory=list)  # its own node first
    names: dict[str, str] = field(default_factory=dict)  # of its nodes, by their tokens
    total: str = ""
    has_loads: bool = False
    ignored: list[str] = field(default_factory=list)
    is_lumped: bool = False
    has_only_total: bool = False


class Spef(Design):
    def __init__(self, path: str, content: bytes, corner: str | None = None) -> None:
        if corner not in (None, *_CORNERS):
            raise EkmorError(f"corner must be min, typ or max, not {corner!r}.")
        self.path, self.corner = path, _CORNERS.index(corner or "typ")
        text = content.decode()
        if "//" in text or "/*" in text:
            text = _COMMENT.sub(lambda match: " " + "\n" * match[1].count("\n") if match[1] else match[0], text)
        starts = list(_NET.finditer(text))
        if not starts:
            raise EkmorError(f"{path} has no *D_NET section, so no net to reduce. The file may be truncated.")
        self.header = text[: starts[0].start()]
        self._read_header(self.header)
        self.sections: dict[str, tuple[int, str]] = {}
        line, at = 1, 0
        for start, end in zip(starts, [*(later.start() for later in starts[1:]), len(text)], strict=True):
            line, at = line + text.count("\n", at, start.start()), start.start()
            name = self._expanded(start[2], line)
            if name in self.sections:
                raise EkmorError(f"{path}, line {line}: the net {name} is described twice. Remove one.")
            self.sections[name] = (line, text[at:end])
        if not re.search(r"\*END\b", text[at:], re.I):
            raise EkmorError(f"{path}, line {line}: the last net has no *END. The file is truncated; write it again.")
        super().__init__(path, list(self.sections), {i: name for i, name in self._map.items() if name in self.sections})

    def _read_header(self, quoted: str) -> None:
        header, self.scales = re.sub(r'"[^"\n]*"', '""', quoted), {}
        self._ignored = [word for word in dict.fromkeys(_KEYWORD.findall(header)) if word.upper() not in _KNOWN]
        for kind, factor, unit in re.findall(r"(?i)\*([CRL])_UNIT\s+(\S+)\s+(\S+)", header):
            scale = _UNITS[kind.upper()].get(unit.upper())
            if not (scale and re.fullmatch(_NUMBER, factor) and 0 < float(factor) < 1e30):
                raise EkmorError(f"{self.path}: *{kind}_UNIT {factor} {unit} is not a unit of SPEF. Check the header.")
            self.scales[kind.upper()] = float(factor) * scale
        self._delimiter = (re.findall(r"(?i)\*DELIMITER\s+(\S)", header) or [":"])[0]
        mapped = re.search(r"(?is)\*NAME_MAP\s(.*?)(?:\s\*[A-Z]|\Z)", quoted)
        entries = mapped[1].split() if mapped else []
        if mapped and '"' in mapped[1]:
            entries = [inside or bare for inside, bare in re.findall(r'"([^"\n]+)"|(\S+)', mapped[1])]
        self._map = dict(zip(entries[0::2], entries[1::2], strict=False))
        if len(entries) % 2 or not all(map(_INDEX.fullmatch, self._map)):
            raise EkmorError(f"{self.path}: the *NAME_MAP is damaged. Each entry is an index and a name, as in *1 clk.")
        grounds = re.search(r"(?is)\*GROUND_NETS\s(.*?)(?:\s\*[A-Z]|\Z)", header)
        self._grounds = {self._expanded(name, 1) for name in grounds[1].split()} if grounds else set()

    def _expanded(self, name: str, line: int) -> str:
        try:
            return _INDEX.sub(lambda index: self._map[index[0]], name) if "*" in name else name
        except KeyError as error:
            raise EkmorError(f"{self.path}, near line {line}: {error.args[0]} is not in the *NAME_MAP.") from None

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
        circuit.notes = net_notes(len(grounded), lumped, totals) + [LOADS_NOTE] * any(net.has_loads for net in nets)
        if ignored := self._ignored + [word for net in nets for word in net.ignored]:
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
                    net.pins.append(self._expanded(tokens[at + 1], line))
                    at += 2
                else:
                    net.has_loads |= token == "*L" and tokens[at + 1].strip("0.:") != ""
                    net.ignored += [token] * bool(token not in _KNOWN and _KEYWORD.match(token))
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
        has_capacitors = net.couplings or any(kind == "C" for kind, *_ in net.elements)
        has_total = _VALUE.fullmatch(net.total) and "C" in self.scales
        if not has_capacitors and has_total and (farads := self._value(net.total, "C")):
            net.elements += [("C", node, "", farads / len(net.nodes)) for node in sorted(net.nodes)]
            net.has_only_total = True

    def _value(self, token: str, kind: str) -> float:
        return float(token.split(":")[self.corner] if ":" in token else token) * self.scales[kind]

    def _entry(self, net: SpefNet, kind: str, tokens: list[str], at: int) -> int:
        # A node may be named by a number too, but a value is never followed by anything but an index.
        is_short = kind == "C" and _VALUE.fullmatch(tokens[at + 2]) and not _NO_INDEX.match(tokens[at + 3])
        end = at + (2 if is_short else 3)
        if not tokens[at].isdigit() or not _VALUE.fullmatch(tokens[end]):
            raise ValueError(f"'{' '.join(tokens[at : at + 4])[:80]}' is not an index, nodes and a finite value")
        if kind not in self.scales:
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
            name = self._expanded(token, net.line)
            name = net.names[token] = "" if name in self._grounds and name not in self.sections else name
        return name

    def _orient_couplings(self, net: SpefNet, name: str) -> None:
        ends = {node for a, b, _ in net.couplings for node in (a, b)}
        net.nodes |= {node for node in ends if name in (node, node.rpartition(self._delimiter)[0])}
        net.couplings = [(b, a, c) if b in net.nodes and a not in net.nodes else (a, b, c) for a, b, c in net.couplings]
        net.nodes |= {own for own, _, _ in net.couplings}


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
