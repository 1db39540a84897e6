"""What a collection knows of its nets beside their numbers: names, notes, and the nets that are not in the arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ekmor_gpu._errors import counted, listed
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._nets.arrays import Remark
from ekmor_gpu._readers.design import LOADS_NOTE, net_notes
from ekmor_gpu._types import Array


@dataclass
class Catalogue:
    """Each name ends with a line feed. Nets from arrays have none, and go by their numbers."""

    names: bytes | None = None
    pin_names: bytes | None = None
    remarks: Array | None = None
    grounded: Array | None = None
    notes: dict[int, list[str]] = field(default_factory=dict)  # of the nets that the full reader read
    general: dict[int, ReducedModel] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    @classmethod
    def joined(cls, parts: Sequence["Catalogue"]) -> "Catalogue":
        whole = cls(b"".join(part.names or b"" for part in parts), b"".join(part.pin_names or b"" for part in parts))
        remarks, grounded, first = [], [], 0
        for part in parts:
            assert part.remarks is not None and part.grounded is not None
            whole.notes |= {first + at: notes for at, notes in part.notes.items()}
            whole.general |= {first + at: model for at, model in part.general.items()}
            whole.failures |= part.failures
            remarks.append(part.remarks)
            grounded.append(part.grounded)
            first += len(part.remarks)
        whole.remarks, whole.grounded = np.concatenate(remarks), np.concatenate(grounded)
        return whole

    @cached_property
    def _pin_starts(self) -> Array:
        return _starts(self.pin_names or b"")

    @cached_property
    def _name_starts(self) -> Array:
        return _starts(self.names or b"")

    def some(self, first: int, end: int, first_pin: int, end_pin: int) -> "Catalogue":
        """The part for the nets from `first` up to `end`, which are all in the flat arrays."""
        assert self.names and self.pin_names is not None and self.remarks is not None and self.grounded is not None
        names = self.names[self._name_starts[first] : self._name_starts[end]]
        pin_names = self.pin_names[self._pin_starts[first_pin] : self._pin_starts[end_pin]]
        notes = {at - first: self.notes[at] for at in range(first, end) if at in self.notes} if self.notes else {}
        return Catalogue(names, pin_names, self.remarks[first:end], self.grounded[first:end], notes)

    def pins(self, first: int, end: int) -> list[str]:
        """The names of one net's pins, which are those from `first` up to `end` among all."""
        if self.pin_names is None:
            return [f"p{at}" for at in range(end - first)]
        return lines_of(self.pin_names[self._pin_starts[first] : self._pin_starts[end]])

    def notes_of(self, net: int, name: str) -> list[str]:
        if self.remarks is None or self.grounded is None or net in self.notes:
            return list(self.notes.get(net, ()))
        return remark_notes(int(self.grounded[net]), [name], self.remarks[net : net + 1])


def remark_notes(grounded: int, names: Sequence[str], remarks: Array) -> list[str]:
    """The reader's notes on these nets."""
    if not grounded and not remarks.any():
        return []
    kinds = Remark.LUMPED, Remark.ONLY_TOTAL, Remark.TOTAL_DIFFERS
    named = ([names[at] for at in np.flatnonzero(remarks & int(kind)).tolist()] for kind in kinds)
    return net_notes(grounded, *named) + [LOADS_NOTE] * bool((remarks & int(Remark.HAS_LOADS)).any())


def doubt_notes(no_driver: Sequence[str], several_drivers: Sequence[str], open_pins: Sequence[str]) -> list[str]:
    kinds = (
        (no_driver, "No pin is marked as the driver, so the first drives,"),
        (several_drivers, "Several pins could drive, so the first of them does,"),
        (open_pins, "No resistor joins some pins to the others, so those have no delay,"),
    )
    return [f"{what} in {counted(len(nets), 'net')}: {listed(nets)}." for nets, what in kinds if nets]


def _starts(names: bytes) -> Array:
    return np.r_[0, np.flatnonzero(np.frombuffer(names, np.uint8) == ord("\n")) + 1]


def lines_of(names: bytes) -> list[str]:
    return names.decode().split("\n")[:-1]


def as_lines(names: Sequence[str]) -> bytes:
    return "".join(f"{name}\n" for name in names).encode()
