"""Some nets of a SPEF file as one table of entries between numbered nodes, exactly as the file lists them."""

import re
from typing import Any

import numpy as np

from ekmor_gpu._circuit.circuit import of_kind
from ekmor_gpu._linalg.native import native
from ekmor_gpu._readers.spef.grammar import SpefNet, parse_net
from ekmor_gpu._readers.spef.stream import Piece, SpefScanner, nets_in
from ekmor_gpu._types import Array

# The kinds are R, C, L, and X for a coupling, with the net's own node first. P is a pin, whose value is its claim
# to drive the net, and N another node of the net. T is the stated total capacitance, and O says that pins have loads.
# Node 0 is ground. The layout is that of SpefEntry in kernels/cpu/spef_listing.h.
ENTRY = np.dtype([("value", "f8"), *((name, "i4") for name in ("a", "b", "net", "kind"))])
_TRIPLET = re.compile(r"(?<!\S)[-+.\deE]+\s*:\s*[-+.\deE]+\s*:\s*[-+.\deE]+(?!\S)")


class _PlainNodes:
    """What SpefNodes in kernels/cpu/spef_listing.h does, for an install without the kernels."""

    def __init__(self) -> None:
        self._numbers, self._names = {"": 0}, [""]

    def add(self, name: str, token: str) -> int:
        if (number := self._numbers.setdefault(name, len(self._names))) == len(self._names):
            self._names.append(name)
        return number

    def find(self, name: str) -> int:
        return self._numbers.get(name, -1)

    def name(self, number: int) -> str:
        return self._names[number]

    def __len__(self) -> int:
        return len(self._names)


class Listing:
    """A net that the native scanner hands back goes through the full grammar. Give the same `nodes` for each corner.

    `lines` says where each net begins, if the piece was put together from several places of its file.
    """

    def __init__(self, piece: Piece, scanner: SpefScanner, nodes: Any = None, lines: Array | None = None) -> None:
        self.nodes = nodes or (native.SpefNodes() if native else _PlainNodes())
        found = scanner.native.list(piece.text, piece.line, self.nodes) if native else _all_handed_back(piece)
        self.names, self.lines = found["names"].split(b"\n")[:-1], found["lines"] if lines is None else lines
        self.has_corners, self.reaches_out = found["has_corners"], found["reaches_out"]
        self.reduced: list[int] = []  # the nets that are an *R_NET, and have no entries
        self.ignored: list[str] = []
        tables, starts = [np.frombuffer(found["entries"], ENTRY)], found["starts"]
        for at in found["handed_back"].tolist():
            text = piece.text[starts[at] : starts[at + 1]].decode()
            if text[1] in "Rr":
                self.reduced.append(at)
                continue
            net = parse_net(scanner.header, text, int(self.lines[at]))
            tables.append(self._entries(net, at, scanner.header.delimiter))
            self.has_corners |= bool(_TRIPLET.search(text))
            self.ignored += net.ignored
        self.entries = tables[0]
        if tables[1:]:
            entries = np.concatenate(tables)
            self.entries = entries[np.argsort(entries["net"], kind="stable")]

    def _entries(self, net: SpefNet, at: int, delimiter: str) -> Array:
        tokens = {node: token for token, node in net.names.items()}
        rows = [("P", pin, "", net.drives[pin]) for pin in net.pins]
        rows += [("N", node, "", 0.0) for node in sorted(net.nodes.difference(net.pins))]
        rows += [*net.elements, *(("X", *coupling) for coupling in net.couplings)]
        rows += [("T", "", "", net.total), *[("O", "", "", 0.0)] * net.has_loads]
        ends = {node for _, a, b, _ in rows for node in (a, b)} - {"", net.name, *net.pins}
        self.reaches_out |= any(node.rpartition(delimiter)[0] != net.name for node in ends)

        def number(node: str) -> int:
            return self.nodes.add(node, tokens.get(node, node))

        return np.array([(value, number(a), number(b), at, ord(kind)) for kind, a, b, value in rows], ENTRY)

    def of_kind(self, kinds: str) -> Array:
        return self.entries[of_kind(self.entries, kinds)]


def _all_handed_back(piece: Piece) -> dict[str, Any]:
    tokens, starts, lines = zip(*nets_in(piece), strict=True)
    return {
        "names": "".join(f"{token}\n" for token in tokens).encode(),
        "starts": [*starts, len(piece.text)],
        "lines": np.array(lines),
        "handed_back": np.arange(len(starts)),
        "entries": b"",
        "has_corners": False,
        "reaches_out": False,
    }


def node_pairs(elements: Array) -> Array:
    """One number for each element's two nodes, whichever comes first."""
    return np.maximum(elements["a"], elements["b"]).astype(np.int64) << 32 | np.minimum(elements["a"], elements["b"])


def each_once(couplings: Array) -> Array:
    """One entry for each pair of nodes. Both nets may list a coupling, and then the first one's entries count."""
    _, first, slots = np.unique(node_pairs(couplings), return_index=True, return_inverse=True)
    farads = couplings["value"] * (couplings["net"] == couplings["net"][first][slots])
    summed = couplings[first]
    summed["value"] = np.bincount(slots, farads, len(first))
    return summed[np.argsort(first)]
