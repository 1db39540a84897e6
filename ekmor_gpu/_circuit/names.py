"""Tables that number names in the order met."""

import re
from collections.abc import Sequence
from fnmatch import translate
from typing import Protocol

import numpy as np

from ekmor_gpu._linalg.native import native
from ekmor_gpu._types import Array

GROUND_NAMES = ("0", "gnd", "gnd!")
_INSTANCES = re.compile(r"^([xX][^.]*\.)+")


class Names(Protocol):
    def add(self, name: str, /) -> int: ...
    def find(self, name: str, /) -> int: ...
    def name(self, index: int, /) -> str: ...
    def __len__(self) -> int: ...


class SpiceNames:
    """The plain twin of the native table. It ignores ASCII case, and keeps the first spelling."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self._names = list(names)
        self._indices = {name.encode().lower(): index for index, name in enumerate(names)}

    def add(self, name: str) -> int:
        index = self._indices.setdefault(name.encode().lower(), len(self._names))
        return self.append(name) if index == len(self._names) else index

    def append(self, name: str) -> int:
        """Numbers a name that nothing refers to. That takes no search, and `find` does not find it."""
        self._names.append(name)
        return len(self._names) - 1

    def append_within(self, paths: Sequence[str], indices: Sequence[int]) -> int:
        """Appends these names once for each instance's path, and gives the number of the first."""
        first = len(self._names)
        self._names += [f"{path}.{self._names[index]}" for path in paths for index in indices]
        return first

    def find(self, name: str) -> int:
        return self._indices.get(name.encode().lower(), -1)

    def name(self, index: int) -> str:
        return self._names[index]

    def matching(self, pattern: str) -> Array:
        """Marks the names that fit a pattern, as a whole or without the instances that they begin with."""
        fits = pattern_of(pattern).match
        return np.array([bool(fits(name) or fits(_INSTANCES.sub("", name))) for name in self._names], bool)

    def found_in(self, other: "SpiceNames") -> Array:
        """The number that each name has in the other table, or -1."""
        return np.array(list(map(other.find, self._names)), np.int32)

    def __len__(self) -> int:
        return len(self._names)


def spice_names() -> SpiceNames:
    return native.NameTable() if native else SpiceNames()


def is_pattern(text: str) -> bool:
    return "*" in text or "?" in text


def pattern_of(text: str) -> re.Pattern[str]:
    """In a pattern, * and ? are wild, brackets are letters like any other, and case does not count."""
    return re.compile(translate(text.replace("[", "[[]")), re.I)
