"""A file of extracted nets, of which any can be read alone: SPEF or DSPF."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from ekmor_gpu._circuit.circuit import Circuit
from ekmor_gpu._errors import EkmorError, counted, listed, suggest

IS_EMPTY = "has no pins and no elements."
LOADS_NOTE = "The pin loads belong to the cells, and are not part of the model."


def unescaped(name: str) -> str:
    return re.sub(r"\\(.)", r"\1", name) if "\\" in name else name


def drive_of(direction: str, is_port: bool) -> float:
    """A pin's claim to drive its net. A cell's output drives, and so does an input of the design."""
    return {"I" if is_port else "O": 1.0, "B": 0.5}.get(direction.upper(), 0.0)


def drivers_among(nodes: Sequence[int], drives: Sequence[float]) -> list[int]:
    """Those with the best claim, if any has one."""
    best = max(drives, default=0.0)
    return [node for node, drive in zip(nodes, drives, strict=True) if drive == best > 0]


class Design(ABC):
    def __init__(self, path: str, nets: Sequence[str], aliases: Mapping[str, str]) -> None:
        self.path, self.nets = path, list(nets)
        self._spellings = {**aliases} | {unescaped(name): name for name in nets} | {name: name for name in nets}

    def shown(self, name: str) -> str:
        """Without its escapes, unless another net has that name."""
        return unescaped(name) if self._spellings[unescaped(name)] == name else name

    def resolve(self, name: str) -> str:
        if name not in self._spellings:
            hint = suggest(name, [unescaped(net) for net in self.nets[:20_000]])
            raise EkmorError(f"{self.path} has no net {name}.{hint or ' Check its spelling.'}")
        return self._spellings[name]

    @abstractmethod
    def text_size(self, name: str) -> int:
        """About how many bytes describe a net."""

    @abstractmethod
    def circuit(self, wanted: Sequence[str] | None = None) -> Circuit:
        """Of some nets, or of all."""


def empty_notes(names: Sequence[str]) -> list[str]:
    return [f"Left out, as there is nothing in them: {listed(names)}."] * bool(names)


def net_notes(grounded: int, lumped: Sequence[str], totals: Sequence[str], differing: Sequence[str] = ()) -> list[str]:
    notes = [f"Grounded: {counted(grounded, 'coupling capacitor')} to nets not chosen."] if grounded else []
    if lumped:
        notes.append(f"Nodes that no resistor reaches were joined to their net, in {listed(lumped)}.")
    if totals:
        notes.append(f"Only a total capacitance is given, and was spread evenly, in {listed(totals)}.")
    if differing:
        notes.append(f"The stated total capacitance differs from the entries, which were used, in {listed(differing)}.")
    return notes
