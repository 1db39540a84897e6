"""Some nets of a SPEF file as one table of entries between numbered nodes, exactly as the file lists them."""

import re
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.native import native
from ekmor_gpu._readers.spef.design import Spef, SpefNet
from ekmor_gpu._readers.spef.stream import Piece, SpefScanner
from ekmor_gpu._types import Array

# The kinds are R, C, L, X for a coupling with the net's own node first, P for a pin and N for its other nodes.
# Node 0 is ground. The layout is that of SpefEntry in kernels/cpu/spef_listing.h.
ENTRY = np.dtype([("value", "f8"), *((name, "i4") for name in ("a", "b", "net", "kind"))])
_TRIPLET = re.compile(r"(?<!\S)[-+.\deE]+\s*:\s*[-+.\deE]+\s*:\s*[-+.\deE]+(?!\S)")


class Listing:
    """A net that the native scanner hands back goes through the full grammar. Give the same `nodes` for each corner."""

    def __init__(self, piece: Piece, scanner: SpefScanner, nodes: Any = None) -> None:
        self.nodes = native.SpefNodes() if nodes is None else nodes
        found = scanner.native.list(piece.text, piece.line, self.nodes)
        self.names, self.lines = found["names"].split(b"\n")[:-1], found["lines"]
        self.has_corners, self.reaches_out, self.reduced = found["has_corners"], found["reaches_out"], 0
        tables, starts = [np.frombuffer(found["entries"], ENTRY)], found["starts"]
        for at in found["handed_back"].tolist():
            text = piece.text[starts[at] : starts[at + 1]].decode()
            if text[1] in "Rr":
                self.reduced += 1
                continue
            if re.search(r"(?i)\s\*SC\s", text):
                raise EkmorError(
                    f"{scanner.header.path} has sensitivities (*SC), which cannot be shrunk. Extract it without them."
                )
            design = Spef(scanner.header, text, int(self.lines[at]))
            tables.append(self._entries(design.listing(design.nets[0]), design.nets[0], at, scanner.header.delimiter))
            self.has_corners |= bool(_TRIPLET.search(text))
        self.entries = np.concatenate(tables) if tables[1:] else tables[0]

    def _entries(self, net: SpefNet, name: str, at: int, delimiter: str) -> Array:
        tokens = {node: token for token, node in net.names.items()}
        rows = [("P" if node in net.pins else "N", node, "", 0.0) for node in sorted(net.nodes)]
        rows += [*net.elements, *(("X", *coupling) for coupling in net.couplings)]
        ends = {node for _, a, b, _ in rows for node in (a, b)} - {"", name, *net.pins}
        self.reaches_out |= any(node.rpartition(delimiter)[0] != name for node in ends)

        def number(node: str) -> int:
            return self.nodes.add(node, tokens.get(node, node))

        return np.array([(value, number(a), number(b), at, ord(kind)) for kind, a, b, value in rows], ENTRY)

    def of_kind(self, kinds: str) -> Array:
        return self.entries[np.isin(self.entries["kind"], list(kinds.encode()), kind="table")]
