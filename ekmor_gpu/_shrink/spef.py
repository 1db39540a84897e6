"""A SPEF file as a network, and the same file again with the shrunk *CAP and *RES sections."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import translate

import numpy as np

from ekmor_gpu._errors import EkmorError, counted, suggest
from ekmor_gpu._readers.design import unescaped
from ekmor_gpu._readers.spef.design import Spef, SpefNet
from ekmor_gpu._shrink.method import eliminate_all_but_fixed
from ekmor_gpu._shrink.network import BRANCH, Network, Shrunk

_SECTION = re.compile(r"(?i)(?<!\S)\*(CAP|RES|INDUC|END)\b")
_INNER_PLACE = re.compile(r"(?i)[ \t]*\*N\s+(\S+)\s+\*C\s+\S+\s+\S+[ \t]*\n?")
_TRIPLET = re.compile(r"(?<!\S)[-+.\deE]+:[-+.\deE]+:[-+.\deE]+(?!\S)")

Entry = tuple[int, int, float]


class SpefFile:
    """Pins all stay, and a tree stays a tree, as timing tools expect.

    With min:typ:max values, the nodes that the typical corner keeps are kept in all three."""

    def __init__(self, path: str, text: bytes, keep: Sequence[str]) -> None:
        self.files, self.notes, self._spef, self._keep = [path], list[str](), Spef.read(path, text), keep
        spef = self._spef
        self._detailed = [name for name in spef.nets if spef.sections[name][1][1] in "Dd"]
        if reduced := len(spef.nets) - len(self._detailed):
            self.notes.append(f"Kept as they are: {counted(reduced, 'reduced net')} (*R_NET).")
        if re.search(rb"(?i)\s\*SC\s", text):
            raise EkmorError(f"{path} has sensitivities (*SC), which cannot be shrunk. Extract it without them.")
        # The header keeps its comments, unless the first net begins on its last line.
        lines = spef.header.text.count("\n")
        self._header = b"\n".join([*text.split(b"\n", lines)[:lines], spef.header.text.rpartition("\n")[2].encode()])
        self._numbers, self._owner = {"": 0}, {0: -1}
        self._tokens: dict[str, str] = {}
        self._listed: set[tuple[int, int]] = set()  # a net, and another whose couplings it lists
        self.network = self._network(1)

    def _network(self, corner: int) -> Network:
        self._spef.header.corner = corner
        nets, number = [self._spef.listing(name) for name in self._detailed], self._number
        for at, net in enumerate(nets):
            self._owner |= {number(node): at for node in sorted(net.nodes)}
            self._tokens |= {name: token for token, name in net.names.items()}
        resistors, capacitors, fixed = [], self._couplings(nets), [0]
        self._others: dict[int, list[Entry]] = defaultdict(list)  # resistors that stay as they are
        for at, net in enumerate(nets):
            fixed += map(number, net.pins)
            for kind, a, b, value in net.elements:
                if kind == "C":
                    capacitors.append((number(a), number(b), value))
                elif kind == "R" and a and b and value >= 0:
                    resistors.append((number(a), number(b), value))
                else:
                    fixed += number(a), number(b)
                    self._others[at] += [(number(a), number(b), value)] * (kind == "R")
        is_fixed = np.array([node not in self._owner for node in range(len(self._numbers))])
        is_fixed[fixed + self._kept_nodes()] = True
        return Network(
            np.array(resistors, BRANCH), np.array(capacitors, BRANCH), is_fixed, self._net_name, adds_loops=False
        )

    def _number(self, name: str) -> int:
        return self._numbers.setdefault(name, len(self._numbers))

    def _couplings(self, nets: list[SpefNet]) -> list[Entry]:
        """Each once, though both its nets may list it."""
        found: dict[frozenset[int], Entry] = {}
        for at, net in enumerate(nets):
            totals: dict[tuple[int, ...], float] = defaultdict(float)
            for own, other, farads in net.couplings:
                totals[tuple(sorted((self._number(own), self._number(other))))] += farads
                self._listed.add((at, self._owner.get(self._number(other), -1)))
            for (a, b), farads in totals.items():
                found.setdefault(frozenset((a, b)), (a, b, farads))
        return list(found.values())

    def _kept_nodes(self) -> list[int]:
        found = []
        for name in self._keep:
            pattern = re.compile(translate(name.replace("[", "[[]")))
            matches = [
                at for node, at in self._numbers.items() if pattern.match(node) or pattern.match(unescaped(node))
            ]
            if not matches:
                hint = suggest(name, list(self._numbers)[:20_000]) or " Check its spelling."
                raise EkmorError(f"{self.files[0]} has no node {name} to keep.{hint}")
            found += matches
        return found

    def _net_name(self, node: int) -> str:
        return unescaped(self._detailed[self._owner[node]]) if self._owner.get(node, -1) >= 0 else ""

    def chunks(self, shrunk: Shrunk) -> Iterator[bytes]:
        spef, corners, others = self._spef, [shrunk], [self._others]
        if any(_TRIPLET.search(text) for _, text in spef.sections.values()):
            corners, others = [], []
            for corner in range(3):
                corners.append(eliminate_all_but_fixed(replace(self._network(corner), is_fixed=shrunk.stays)))
                others.append(self._others)
        tokens = [self._tokens.get(name, name) for name in self._numbers]
        gone = {tokens[node] for node in np.flatnonzero(~corners[0].stays).tolist()}
        capacitors = self._by_net([each.capacitors.tolist() for each in corners], "C", tokens)
        kept = ([entry for entries in each.values() for entry in entries] for each in others)
        resistors = self._by_net(
            [each.resistors.tolist() + more for each, more in zip(corners, kept, strict=True)], "R", tokens
        )
        yield self._header
        places = {name: at for at, name in enumerate(self._detailed)}
        for name, (_, text) in spef.sections.items():
            at = places.get(name)
            yield (text if at is None else _rewritten(text, capacitors[at], resistors[at], gone)).encode()

    def _by_net(self, corners: list[list[Entry]], kind: str, tokens: list[str]) -> dict[int, list[str]]:
        """The entries of a section, without their numbers. A coupling is listed by the nets that listed such."""
        values: dict[tuple[int, int], list[float]] = defaultdict(lambda: [0.0] * len(corners))
        for corner, entries in enumerate(corners):
            for a, b, value in entries:
                values[max(a, b), min(a, b)][corner] += value / self._spef.header.scales[kind]
        found = defaultdict(list)
        for (a, b), each in values.items():
            text, nets = ":".join(f"{value:.10g}" for value in each), [self._owner.get(node, -1) for node in (a, b)]
            if kind == "R" or not b or nets[0] == nets[1]:
                found[nets[0]].append(
                    f"{tokens[a]} {text}" if kind == "C" and not b else f"{tokens[a]} {tokens[b]} {text}"
                )
                continue
            for own, other, pair in ((a, b, nets), (b, a, nets[::-1])):
                if tuple(pair) in self._listed:
                    found[pair[0]].append(f"{tokens[own]} {tokens[other]} {text}")
        return found


def _rewritten(text: str, capacitors: list[str], resistors: list[str], gone: set[str]) -> str:
    """One net. Its pins and its inductors stay as they are."""
    head, *rest = _SECTION.split(text)
    head = _INNER_PLACE.sub(lambda match: "" if match[1] in gone else match[0], head) if "*N" in head else head
    for name, entries in (("CAP", capacitors), ("RES", resistors)):
        if entries:
            head += f"*{name}\n" + "".join(f"{number} {entry}\n" for number, entry in enumerate(entries, 1))
    kept = (
        f"*{name}{body}" for name, body in zip(rest[::2], rest[1::2], strict=True) if name.upper() in ("INDUC", "END")
    )
    return head + "".join(kept)
