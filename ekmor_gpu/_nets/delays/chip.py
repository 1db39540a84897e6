"""A chip's nets as they were extracted: their networks, the couplings between them, and their pins."""

import json
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._nets.arrays import NetArrays, nets_of, sound_nets
from ekmor_gpu._nets.checks import checked_arrays
from ekmor_gpu._types import Array

_PREFIX = "chip_"


@dataclass(frozen=True)
class Chip:
    """The pins' names keep their escapes. A pin's cell is empty where it is not known."""

    nets: NetArrays
    names: list[str]
    pins: list[str]
    drives: Array  # each pin's claim to drive its net
    cells: list[str] = field(default_factory=list)
    delimiter: str = ":"  # between an instance and its pin
    divider: str = "/"  # between the levels of the hierarchy
    design: str = ""
    notes: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of_arrays(cls, nets: NetArrays) -> "Chip":
        """They have been checked, and are on the host."""
        if len(unsound := np.flatnonzero(~sound_nets(nets))):
            raise EkmorError(
                f"the nets numbered {listed(list(map(str, unsound.tolist())))} need node numbers within their own, and"
                " values that are finite and not negative."
            )
        counts, drives = np.diff(nets.pin_offsets).tolist(), np.zeros(nets.pin_offsets[-1])
        drives[nets.pin_offsets[:-1] + nets.drivers] = 1
        return cls(
            nets, list(map(str, range(len(counts)))), [f"p{pin}" for count in counts for pin in range(count)], drives
        )

    @cached_property
    def net_of_pin(self) -> Array:
        return nets_of(self.nets.pin_offsets)

    @cached_property
    def driving_pins(self) -> Array:
        return self.nets.pin_offsets[:-1] + self.nets.drivers

    def saved(self) -> dict[str, Array]:
        texts = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in ("nets", "drives")}
        arrays = vars(self.nets) | {"drives": self.drives, "texts": np.frombuffer(json.dumps(texts).encode(), np.uint8)}
        return {_PREFIX + name: array for name, array in arrays.items()}

    @classmethod
    def of_saved(cls, arrays: dict[str, Any]) -> "Chip | None":
        if not (
            own := {name.removeprefix(_PREFIX): array for name, array in arrays.items() if name.startswith(_PREFIX)}
        ):
            return None
        drives, texts = own.pop("drives"), json.loads(own.pop("texts").tobytes())
        chip = cls(checked_arrays(NetArrays(**own)), drives=drives, **texts)
        counts = len(chip.names), len(chip.pins), len(drives), len(chip.cells or drives)
        if counts != (len(chip.nets.drivers), *[chip.nets.pin_offsets[-1]] * 3) or not sound_nets(chip.nets).all():
            raise ValueError("its couplings are not sound")
        return chip
