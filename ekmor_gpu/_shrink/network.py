"""Parasitic resistors and capacitors, and what is attached to them. Node 0 is ground."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ekmor_gpu._types import Array

BRANCH = np.dtype([("a", "i4"), ("b", "i4"), ("value", "f8")])
# A device's terminal. `siemens` and `farads` are rough upper bounds unless it `is_unknown`, `seconds` is the delay of
# the quickest stage that the device could be in, and `fingers` is equal for the like terminals of devices in parallel.
# `sensitivity` is the share of a drop that shows in a delay, which is 1 but for a bulk.
# It `carries` direct current if it is the end of a resistor, or of a channel outside static logic.
_FIGURES = [(name, "f8") for name in ("width", "siemens", "farads", "seconds", "sensitivity")]
TERMINAL = np.dtype([("node", "i4"), ("fingers", "i4"), *_FIGURES, ("is_unknown", "?"), ("carries", "?")])


def branches(a: Array, b: Array, values: Array) -> Array:
    found = np.empty(len(values), BRANCH)
    found["a"], found["b"], found["value"] = a, b, values
    return found


@dataclass
class Network:
    resistors: Array  # in ohms, none negative, and none to ground
    capacitors: Array
    is_fixed: Array  # for each node: it stays, as a node of its own
    name: Callable[[int], str]  # of a node's net, for the report
    terminals: Array = field(default_factory=lambda: np.zeros(0, TERMINAL))
    is_loaded: Array | None = None  # for each node: something of unknown strength is there. Default: the fixed ones.
    is_pin: Array | None = None  # for each node: its current comes from outside
    adds_loops: bool = True

    @property
    def size(self) -> int:
        return len(self.is_fixed)


@dataclass(frozen=True)
class Shrunk:
    """In the network's own numbers."""

    resistors: Array
    capacitors: Array
    home: Array  # for each node, the one that stands for it
    net: Array  # and its net

    @cached_property
    def stays(self) -> Array:
        return self.home == np.arange(len(self.home))
