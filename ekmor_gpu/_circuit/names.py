"""Tables that number names in the order met."""

from typing import Protocol

from ekmor_gpu._linalg.native import native

GROUND_NAMES = ("0", "gnd", "gnd!")


class Names(Protocol):
    def add(self, name: str, /) -> int: ...
    def find(self, name: str, /) -> int: ...
    def name(self, index: int, /) -> str: ...
    def __len__(self) -> int: ...


class SpiceNames:
    """Ignores ASCII case and keeps the first spelling, as the native table does."""

    def __init__(self) -> None:
        self._indices: dict[bytes, int] = {}
        self._names: list[str] = []

    def add(self, name: str) -> int:
        index = self._indices.setdefault(name.encode().lower(), len(self._names))
        if index == len(self._names):
            self._names.append(name)
        return index

    def find(self, name: str) -> int:
        return self._indices.get(name.encode().lower(), -1)

    def name(self, index: int) -> str:
        return self._names[index]

    def __len__(self) -> int:
        return len(self._names)


def spice_names() -> Names:
    return native.NameTable() if native else SpiceNames()
