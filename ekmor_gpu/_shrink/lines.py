"""Editing a text by its line numbers, which start at 1."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from ekmor_gpu._types import Array


class Lines:
    def __init__(self, text: bytes) -> None:
        self._text = text if text.endswith(b"\n") else text + b"\n"
        self._starts = np.r_[0, 0, np.flatnonzero(np.frombuffer(self._text, np.uint8) == ord("\n")) + 1]
        self.is_kept = np.r_[False, np.ones(len(self._starts) - 2, bool), False]
        self._before: dict[int, list[Iterable[str]]] = defaultdict(list)

    def text(self, first: int, last: int) -> str:
        return self._text[self._starts[first] : self._starts[last + 1] - 1].decode()

    def remove(self, lines: Array | slice) -> None:
        self.is_kept[lines] = False

    def insert(self, before: int, new: Iterable[str]) -> None:
        self._before[before].append(new)

    def replace(self, first: int, last: int, text: str) -> None:
        self.remove(slice(first, last + 1))
        self.insert(first, [text])

    def chunks(self) -> Iterator[bytes]:
        changes = np.flatnonzero(np.diff(self.is_kept)) + 1
        edges = np.union1d(changes, np.array([*self._before, len(self.is_kept) - 1], int)).tolist()
        for first, after in zip(edges, [*edges[1:], edges[-1]], strict=True):
            for new in self._before.get(first, ()):
                yield "".join(f"{line}\n" for line in new).encode()
            if self.is_kept[first]:
                yield self._text[self._starts[first] : self._starts[after]]
