"""The nets of a SPEF file as circuits, each read when it is asked for."""

from collections.abc import Collection, Iterable, Sequence
from copy import copy

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit
from ekmor_gpu._readers.design import Design, unescaped
from ekmor_gpu._readers.spef.circuit import circuit_of
from ekmor_gpu._readers.spef.listing import Listing
from ekmor_gpu._readers.spef.stream import Piece, SpefScanner, described_twice, nets_in


class Spef(Design):
    """The nets of these pieces. If `only` names some, in any spelling, the text of the others is not held."""

    def __init__(self, scanner: SpefScanner, pieces: Iterable[Piece], only: Collection[str] | None = None) -> None:
        header, aliases = scanner.header, dict[str, str]()
        self._sections: dict[str, tuple[int, bytes]] = {}
        for piece in pieces:
            nets = list(nets_in(piece))
            for (token, start, line), end in zip(nets, [*(later[1] for later in nets[1:]), None], strict=False):
                name = aliases[token] = header.expanded(token, line)
                if name in self._sections:
                    raise described_twice(header.path, line, name)
                is_held = only is None or token in only or name in only or unescaped(name) in only
                self._sections[name] = line, piece.text[start:end] if is_held else b""
        super().__init__(header.path, list(self._sections), aliases)
        self._scanner = scanner
        if len(self.nets) > 1 and not header.grounds.isdisjoint(self._sections):
            # A ground net that has parasitics of its own is a net like any other.
            self._scanner = SpefScanner(copy(header))
            self._scanner.header.grounds = header.grounds.difference(self._sections)

    def text_size(self, name: str) -> int:
        return len(self._sections[self.resolve(name)][1])

    def circuit(self, wanted: Sequence[str] | None = None) -> Circuit:
        names = self.nets if wanted is None else list(dict.fromkeys(map(self.resolve, wanted)))
        lines, texts = zip(*map(self._sections.__getitem__, names), strict=True)
        assert all(texts)
        listing = Listing(Piece(b"\n".join(texts), lines[0]), self._scanner, lines=np.array(lines))
        return circuit_of(listing, names, self._scanner.header)
