"""The full grammar of one net. It reads what the native scanner hands back, and words the refusals."""

import re
from dataclasses import dataclass, field
from math import isfinite

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.design import drive_of
from ekmor_gpu._readers.spef.header import KEYWORD, KNOWN, NUMBER, SpefHeader

_SECTIONS = {"*CAP": "C", "*RES": "R", "*INDUC": "L"}
_VALUE = re.compile(rf"{NUMBER}(?::{NUMBER}:{NUMBER})?")
_NO_INDEX = re.compile(r"\d*[.:eE]")


@dataclass
class SpefNet:
    """A net with only the elements that the file lists. Ground has an empty name."""

    name: str
    line: int
    pins: list[str] = field(default_factory=list)
    drives: dict[str, float] = field(default_factory=dict)
    nodes: set[str] = field(default_factory=set)
    elements: list[tuple[str, str, str, float]] = field(default_factory=list)  # kind, two nodes, value
    couplings: list[tuple[str, str, float]] = field(default_factory=list)  # its own node first
    names: dict[str, str] = field(default_factory=dict)  # of its nodes, by their tokens
    total: float = 0.0
    has_loads: bool = False
    ignored: list[str] = field(default_factory=list)


def parse_net(header: SpefHeader, text: str, line: int) -> SpefNet:
    """`text` is one *D_NET without comments, and begins at that line of its file."""
    tokens = (re.sub(r"(?<=[\d.])\s*:\s*(?=[-+\d.])", ":", text) if re.search(r"\s:|:\s", text) else text).split()
    net, section, at = SpefNet(header.expanded("".join(tokens[1:2]), line), line), "", 2
    try:
        while (token := tokens[at].upper()) != "*END":
            if token in _SECTIONS or token == "*CONN":
                section, at = token, at + 1
            elif section in _SECTIONS:
                at = _entry(header, net, _SECTIONS[section], tokens, at)
            elif token in ("*P", "*I"):
                net.pins.append(header.expanded(tokens[at + 1], line))
                net.drives[net.pins[-1]] = max(
                    net.drives.get(net.pins[-1], 0.0), drive_of(tokens[at + 2], token == "*P")
                )
                at += 2
            else:
                net.has_loads |= token == "*L" and tokens[at + 1].strip("0.:") != ""
                net.ignored += [token] * bool(token not in KNOWN and KEYWORD.match(token))
                at += 1
    except (IndexError, ValueError) as error:
        line += text.count("\n", 0, ([match.start() for match in re.finditer(r"\S+", text)][: at + 1])[-1])
        fault = error if isinstance(error, ValueError) else "the net has no *END"
        raise EkmorError(f"{header.path}, line {line}: {fault}. Check the net {net.name}.") from None
    net.pins = list(dict.fromkeys(net.pins))
    net.nodes = {*net.pins, *(node for _, a, b, _ in net.elements for node in (a, b))} - {""}
    _orient_couplings(net, header.delimiter)
    net.ignored += tokens[at + 1 : at + 2]
    if _VALUE.fullmatch(tokens[2]) and "C" in header.scales:
        net.total = _value(header, tokens[2], "C")
    return net


def _value(header: SpefHeader, token: str, kind: str) -> float:
    return float(token.split(":")[header.corner] if ":" in token else token) * header.scales[kind]


def _entry(header: SpefHeader, net: SpefNet, kind: str, tokens: list[str], at: int) -> int:
    """Adds the entry that begins at this token, and gives the place of the next."""
    # A node may be named by a number too, but a value is never followed by anything but an index.
    is_short = kind == "C" and _VALUE.fullmatch(tokens[at + 2]) and not _NO_INDEX.match(tokens[at + 3])
    end = at + (2 if is_short else 3)
    if not tokens[at].isdigit() or not _VALUE.fullmatch(tokens[end]):
        raise ValueError(f"'{' '.join(tokens[at : at + 4])[:80]}' is not an index, nodes and a finite value")
    if kind not in header.scales:
        raise ValueError(f"the header has no *{kind}_UNIT")
    if not isfinite(value := _value(header, tokens[end], kind)):
        raise ValueError(f"{tokens[end]} is too large")
    a, b = _node(header, net, tokens[at + 1]), "" if is_short else _node(header, net, tokens[at + 2])
    if kind == "C" and a and b:
        net.couplings.append((a, b, value))
    else:
        net.elements.append((kind, a, b, value))
    if tokens[end + 1].upper() == "*SC":
        end += 1
        while ":" in tokens[end + 1]:
            end += 1
    return end + 1


def _node(header: SpefHeader, net: SpefNet, token: str) -> str:
    if (name := net.names.get(token)) is None:
        name = header.expanded(token, net.line)
        name = net.names[token] = "" if name in header.grounds and name != net.name else name
    return name


def _orient_couplings(net: SpefNet, delimiter: str) -> None:
    ends = {node for a, b, _ in net.couplings for node in (a, b)}
    net.nodes |= {node for node in ends if net.name in (node, node.rpartition(delimiter)[0])}
    net.couplings = [(b, a, c) if b in net.nodes and a not in net.nodes else (a, b, c) for a, b, c in net.couplings]
    net.nodes |= {own for own, _, _ in net.couplings}
