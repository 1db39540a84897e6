"""A file of extracted nets, of which any can be read alone: SPEF or DSPF."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from ekmor_gpu._circuit.circuit import Circuit
from ekmor_gpu._errors import EkmorError, counted, listed, suggest

LOADS_NOTE = "The pin loads belong to the cells, and are not part of the model."


def unescaped(name: str) -> str:
    return re.sub(r"\\(.)", r"\1", name) if "\\" in name else name


class Design(ABC):
    def __init__(self, path: str, nets: Sequence[str], aliases: Mapping[str, str]) -> None:
        self.path, self.nets = path, list(nets)
        self._spellings = {**aliases} | {unescaped(name): name for name in nets} | {name: name for name in nets}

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


def net_notes(grounded: int, lumped: Sequence[str], totals: Sequence[str], differing: Sequence[str] = ()) -> list[str]:
    notes = [f"Grounded: {counted(grounded, 'coupling capacitor')} to nets not chosen."] if grounded else []
    if lumped:
        notes.append(f"Nodes that no resistor reaches were joined to their net, in {listed(lumped)}.")
    if totals:
        notes.append(f"Only a total capacitance is given, and was spread evenly, in {listed(totals)}.")
    if differing:
        notes.append(f"The stated total capacitance differs from the entries, which were used, in {listed(differing)}.")
    return notes
